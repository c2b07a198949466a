"""An emulated board that streams its readings as text."""

import time
from collections.abc import Sequence

from sixport_daq.sim.emulators.wire import INSTRUMENT_FAULTS, POLL, Instrument, Wire
from sixport_daq.sim.physics import Physics


class EmulatedStream(Instrument):
    """Prints millivolts. Each line is the mean over the `period` before it, whatever the generator did meanwhile."""

    serial = True

    def __init__(self, physics: Physics, detectors: Sequence[int], period: float) -> None:
        super().__init__()
        self._physics, self._detectors, self._period = physics, list(detectors), period
        self.boot_time = 0.05

    def _boot(self, wire: Wire) -> None:
        wire.send(b"3.1,20.4\r\n\xf8\x00")
        time.sleep(self.boot_time)
        wire.send(b"Six-port board 1.0, 4 channels\r\nP4,P3,P5,P6\r\n")

    def _line(self, started: float) -> bytes:
        volts = self._physics.digitised(self._physics.sample(started, started + self._period, self._detectors))
        fields = [f"{1000 * value:.3f}" for value in volts[self._detectors]]
        if (celsius := self._physics.thermometer()) is not None:
            fields.append(f"T:{celsius:.2f} °C")
        return (",".join(fields) + "\r\n").encode()

    def serve(self, wire: Wire) -> None:
        self._boot(wire)
        held: list[bytes] = []
        release = 0.0
        while True:
            started = time.perf_counter()
            while (left := started + self._period - time.perf_counter()) > 0:
                wire.receive(min(left, POLL))
            fault, line = self._due(("late", *INSTRUMENT_FAULTS)), self._line(started)
            if fault == "reset":
                self._boot(wire)
            elif fault == "error":
                wire.send(b"ADC error 3\r\n")
            elif fault == "late":  # the board goes on sampling while its lines are held up
                release = started + self.lateness
            if started < release:
                held.append(line)
            elif not (self.unplugged or fault):
                self._reply(wire, b"".join([*held, line]))
                held.clear()
