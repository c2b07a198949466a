"""The emulator's stand-in for the operator's hands: a loopback port on which standards are connected."""

import json
import socket
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sixport_daq.core.arrays import Array, nearest
from sixport_daq.core.errors import InstrumentError
from sixport_daq.sim.bench import SimulatedBench, physics_of
from sixport_daq.sim.emulators.wire import LOOPBACK, POLL, Instrument, Wire


class LocalHandler:
    def __init__(self, bench: SimulatedBench) -> None:
        self._physics = physics_of(bench)

    def attach(self, frequency: Array, gamma: Array, sensor_on: Sequence[int] = ()) -> None:
        self._physics.attach(lambda hertz: gamma[nearest(frequency, hertz)], sensor_on)

    def release(self) -> None:
        self._physics.attach(None)


class EmulatedHandler(Instrument):
    """Each line is a standard's [frequencies, real parts, imaginary parts], and then any ports with the power sensor.

    The DUT returns when the client is gone.
    """

    def __init__(self, bench: SimulatedBench) -> None:
        super().__init__()
        self._handler = LocalHandler(bench)
        self._holder: Wire | None = None

    def serve(self, wire: Wire) -> None:
        pending = b""
        try:
            while True:
                *lines, pending = (pending + wire.receive(POLL)).split(b"\n")
                for line in lines:
                    self._holder = wire
                    with suppress(ValueError, TypeError):
                        frequency, real, imaginary, *ports = (np.array(part, dtype=float) for part in json.loads(line))
                        self._handler.attach(frequency, real + 1j * imaginary, [int(port) for port in ports])
                        wire.send(b"\n")
        finally:
            if self._holder is wire:
                self._handler.release()


class RemoteHandler:
    def __init__(self, port: int) -> None:
        self._port = port
        self._connection: socket.socket | None = None

    def attach(self, frequency: Array, gamma: Array, sensor_on: Sequence[int] = ()) -> None:
        try:
            self._connection = self._connection or socket.create_connection((LOOPBACK, self._port), timeout=5)
            line = json.dumps([part.tolist() for part in (frequency, gamma.real, gamma.imag)] + [*sensor_on]) + "\n"
            self._connection.sendall(line.encode())
            if not self._connection.recv(1):
                raise ConnectionError("it hung up")
        except OSError as problem:
            raise InstrumentError(
                f"emulator at port {self._port}: cannot connect a standard ({problem}). "
                "Start `sixport emulate` and use its new bench file. With real instruments, remove [emulator]."
            ) from problem

    def release(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            with connection, suppress(OSError):
                connection.shutdown(socket.SHUT_WR)
                connection.recv(1)  # ends once the DUT is back
