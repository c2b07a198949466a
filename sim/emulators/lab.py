"""A whole bench of emulated instruments, and the bench file that reaches it."""

import json
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.readings import DETECTORS
from sixport_daq.drivers.serial_adc import ADC_RANGES
from sixport_daq.sim.bench import LEVEL, SimulatedBench, physics_of
from sixport_daq.sim.emulators.boards import (
    SWITCH_WIRING,
    SYNTH_ATTENUATION,
    SYNTH_REFERENCE,
    EmulatedAdc,
    EmulatedStream,
    switch_on_pins,
)
from sixport_daq.sim.emulators.control import EmulatedHandler
from sixport_daq.sim.emulators.generators import MODELS, RELATIVES, EmulatedScpiGenerator, EmulatedSynthHD
from sixport_daq.sim.emulators.librecal import EmulatedLibreCal
from sixport_daq.sim.emulators.meters import METERS, THERMISTOR_INPUT, EmulatedPowerMeter, EmulatedScanner
from sixport_daq.sim.emulators.minicircuits import cascaded_box
from sixport_daq.sim.emulators.wire import LOOPBACK, Instrument, Server
from sixport_daq.sim.switch import SimulatedSwitch

BENCH_FILE_TITLE = "# Emulated instruments on this computer. The addresses hold while the emulator runs."
GENERATORS = (*MODELS, "synthhd", "adf4351")
READERS = ("serial-adc", "text-stream", "scanner", *METERS)
SWITCHES = ("librecal", "mini-circuits", "board-pins")


class EmulatedLab:
    """`settling` and `conversion` are the generator's and the reader's times, in seconds."""

    def __init__(
        self,
        bench: SimulatedBench,
        generator: str = "mxg",
        reader: str = "serial-adc",
        *,
        switch: str | None = None,
        channels: Sequence[str] = DETECTORS,
        settling: float = 0.001,
        conversion: float = 0.001,
        pty: bool = False,
    ) -> None:
        for name, known in ((generator, (*GENERATORS, *RELATIVES)), (reader, READERS), (switch, SWITCHES)):
            if name is not None and name not in known:
                raise InputError(f"there is no emulated instrument {name!r}. {suggest(name, known)}")
        if (reader in METERS) != (bench.detectors.unit == "W"):
            raise InputError(
                f"power meters ({', '.join(METERS)}) go with power detectors, and the others with voltages."
            )
        self.bench, self._pty = bench, pty
        physics = physics_of(bench)
        physics.settling = settling
        self._servers: list[Server] = []
        self._arduino: tuple[EmulatedAdc, str] | None = None
        self.generator: Instrument
        self.readers: list[Instrument] = []
        detectors = self._reader(reader, [DETECTORS.index(name) for name in channels], conversion)
        self.tables: dict[str, dict[str, Any]] = {
            "generator": self._generator(generator),
            "detectors": detectors,
            "emulator": {"control": self._serve(EmulatedHandler(bench), False)},
        }
        self.tables["generator"] |= {
            "level": f"{LEVEL:g} dBm",
            "max_level": "0 dBm",
            "settling": f"{1000 * settling:g} ms",
        }
        self.tables["detectors"] |= {"channels": list(channels), "law": bench.detectors.law}
        self.switches: list[Instrument] = []  # one at most
        self.relays: SimulatedSwitch | None = None
        if switch:
            table, self.relays = self._switch(switch)
            self.tables["switch"] = table | {"settling": f"{1000 * settling:g} ms"}
            self.tables |= {"switch.standards": dict(self.relays.standards), "switch.duts": dict(self.relays.duts)}

    def misconfigure(self) -> None:
        """Leave every instrument in the worst state that its last user could have."""
        for instrument in (self.generator, *self.readers, *self.switches):
            instrument.misconfigure()

    def _serve(self, instrument: Instrument, pty: bool) -> int | str:
        self._servers.append(Server(instrument, pty))
        return self._servers[-1].address

    def _port(self, instrument: Instrument) -> str:
        address = self._serve(instrument, self._pty)
        return str(address) if self._pty else f"socket://{LOOPBACK}:{address}"

    def _resource(self, instrument: Instrument, pty: bool = False) -> str:
        address = self._serve(instrument, pty)
        return f"ASRL{address}::INSTR" if pty else f"TCPIP::{LOOPBACK}::{address}::SOCKET"

    def _switch(self, name: str) -> tuple[dict[str, Any], SimulatedSwitch]:
        """Its table of the bench file, and the simulated switch that it moves."""
        if name == "mini-circuits":
            box, relays = cascaded_box(physics_of(self.bench))
            self.switches = [box]
            return {"driver": name, "port": f"socket://{LOOPBACK}:{self._serve(box, False)}"}, relays
        if name == "board-pins":
            board, port = self._board()
            self.switches = [board]
            relays = switch_on_pins(board, physics_of(self.bench))
            return {"driver": name, "port": port, "pins": list(SWITCH_WIRING)}, relays
        self.switches = [unit := EmulatedLibreCal(physics_of(self.bench))]
        return {"driver": name, "port": self._port(unit)}, unit.relays

    def _board(self) -> tuple[EmulatedAdc, str]:
        """The one board with our firmware, and its port."""
        if not self._arduino:
            board = EmulatedAdc(physics_of(self.bench), range(len(DETECTORS)), 0)
            self._arduino = board, self._port(board)
        return self._arduino

    def _generator(self, name: str) -> dict[str, Any]:
        physics = physics_of(self.bench)
        if name == "adf4351":
            board, port = self._board()
            self.generator, board.source = board, True
            wiring = {"reference": f"{SYNTH_REFERENCE / 1e6:g} MHz", "attenuation": f"{SYNTH_ATTENUATION:g} dB"}
            return {"driver": name, "port": port, **wiring}
        if name == "synthhd":
            self.generator = EmulatedSynthHD(physics)
            return {"driver": name, "port": self._port(self.generator)}
        self.generator = EmulatedScpiGenerator(physics, (MODELS | RELATIVES)[name])
        return {"driver": "scpi", "resource": self._resource(self.generator), "visa_library": "@py"}

    def _reader(self, name: str, wiring: list[int], conversion: float) -> dict[str, Any]:
        bench, full_scale = self.bench, f"{self.bench.detectors.full_scale:g} V"
        physics = physics_of(bench)
        thermometer = physics.effects.thermometer
        if name == "serial-adc":
            self.readers = [board := EmulatedAdc(physics, wiring, conversion)]
            self._arduino = board, (port := self._port(board))
            table: dict[str, Any] = {"driver": name, "port": port, "range": full_scale}
            table |= {"adc": "internal"} if round(1000 * bench.detectors.full_scale) in ADC_RANGES["internal"] else {}
            return table | ({"thermometer": True} if thermometer else {})
        if name == "text-stream":
            self.readers = [EmulatedStream(physics, wiring, max(conversion, 0.004))]
            port = self._port(self.readers[0])
            return {"driver": name, "port": port, "baud": 115_200, "unit": "mV", "full_scale": full_scale}
        if name == "scanner":
            self.readers = [EmulatedScanner(physics, wiring, conversion / 4)]
            volts = "10 V" if bench.detectors.law == "log" else "1 V"
            resource = self._resource(self.readers[0], self._pty)
            table = {"driver": name, "resource": resource, "visa_library": "@py", "range": volts}
            return table | ({"thermometer": THERMISTOR_INPUT} if thermometer else {})
        groups = np.reshape(wiring, (-1, METERS[name][1])).tolist()
        self.readers = [EmulatedPowerMeter(physics, name, group, conversion / 4) for group in groups]
        resources = [self._resource(meter) for meter in self.readers]
        return {"driver": "power-meters", "resources": resources, "visa_library": "@py", "averages": 4}

    def bench_file(self) -> str:
        lines = [BENCH_FILE_TITLE, "version = 1"]
        for name, table in self.tables.items():
            lines += ["", f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
        return "\n".join([*lines, ""])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for server in self._servers:
            server.stop()
        for server in self._servers:
            server.join()
