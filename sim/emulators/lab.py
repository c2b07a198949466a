"""A whole bench of emulated instruments, and the bench file that reaches it."""

import json
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.readings import DETECTORS, DUAL_DETECTORS
from sixport_daq.sim.bench import LEVEL, SimulatedBench, physics_of
from sixport_daq.sim.emulators.board_parts import CONVERTERS, SYNTH_ATTENUATION, SYNTH_REFERENCE
from sixport_daq.sim.emulators.boards import EmulatedAdc
from sixport_daq.sim.emulators.control import EmulatedHandler
from sixport_daq.sim.emulators.generators import MODELS, RELATIVES, EmulatedScpiGenerator, EmulatedSynthHD
from sixport_daq.sim.emulators.meters import (
    METERS,
    THERMISTOR_INPUT,
    EmulatedPowerMeter,
    EmulatedScanner,
    EmulatedSensor,
)
from sixport_daq.sim.emulators.stream import EmulatedStream
from sixport_daq.sim.emulators.switches import EmulatedLibreCal, cascaded_box
from sixport_daq.sim.emulators.wire import LOOPBACK, Instrument, Server
from sixport_daq.sim.switch import FeedSwitch, SimulatedSwitch

BENCH_FILE_TITLE = "# Emulated instruments on this computer. The addresses hold while the emulator runs."
GENERATORS = (*MODELS, "synthhd", "adf4351")
READERS = ("serial-adc", "text-stream", "scanner", *METERS)
SWITCHES = ("librecal", "mini-circuits", "board-pins")
_FIRST_FEED_PIN = 2
_SWITCH_PINS = {1: [4, 5, 6], 2: [7, 8, 9]}  # by the number of ports, highest bit first; a feed may need 2 to 5


class EmulatedLab:
    """`settling` and `conversion` are the generator's and the reader's times, in seconds.

    A dual bench has a reader for each six-port; or with `one_reader` a scanner for all eight detectors, the two ports'
    by turns. Its feed is on the pins of the first serial ADC, or else of a board of its own. `sensor` is the
    model of a power meter whose sensor is one of the standards.
    """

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
        one_reader: bool = False,
        sensor: str | None = None,
    ) -> None:
        for name, known in (
            (generator, (*GENERATORS, *RELATIVES)),
            (reader, READERS),
            (switch, SWITCHES),
            (sensor, METERS),
        ):
            if name is not None and name not in known:
                raise InputError(f"there is no emulated instrument {name!r}. {suggest(name, known)}")
        if (reader in METERS) != (bench.detectors.unit == "W"):
            raise InputError(
                f"power meters ({', '.join(METERS)}) go with power detectors, and the others with voltages."
            )
        self.bench, self._physics, self._pty = bench, physics_of(bench), pty
        if switch == "librecal" and bench.feed:
            raise InputError("the emulated LibreCAL serves one six-port. Use the switch mini-circuits or board-pins.")
        self._physics.settling, self._physics.real_time = settling, True
        self._servers: list[Server] = []
        self._arduino: tuple[EmulatedAdc, str] | None = None
        self.generator: Instrument
        self.readers: list[Instrument] = []
        self.switches: list[Instrument] = []  # one at most
        self.relays: SimulatedSwitch | None = None

        wait = {"settling": f"{1000 * settling:g} ms"}
        ports = [[len(DETECTORS) * port + DETECTORS.index(name) for name in channels] for port in (0, 1)]
        wirings = [np.ravel(ports, order="F").tolist()] if one_reader else ports[: self._physics.ports]
        readers = {}
        for name, wiring in zip(("detectors", "detectors2"), wirings, strict=False):
            names = [DUAL_DETECTORS[place] for place in wiring] if one_reader else list(channels)
            readers[name] = self._reader(reader, wiring, conversion) | {"channels": names, "law": bench.detectors.law}
        source = self._generator(generator) | {"level": f"{LEVEL:g} dBm", "max_level": "0 dBm"}
        boards = [board for board in self.readers if isinstance(board, EmulatedAdc)]  # wired, whatever the tables say
        if boards and isinstance(scpi := self.generator, EmulatedScpiGenerator):
            boards[0].on_pulse = lambda pin: scpi.pulse()
        if len(boards) == 2:
            boards[1].partner, boards[0].partner = boards
        self.tables: dict[str, dict[str, Any]] = {"generator": source | wait, **readers}
        if bench.feed:
            table, states = self._feed(bench.feed.relays)
            self.tables |= {"feed": table | wait, "feed.states": states}
        self.sensors = [EmulatedSensor(self._physics, sensor, conversion / 4)] if sensor else []
        for meter in self.sensors:
            self.tables["sensor"] = {"driver": "power-meter", "resource": self._resource(meter), "visa_library": "@py"}
        self.tables["emulator"] = {"control": self._serve(EmulatedHandler(bench), False)}
        if switch:
            table, self.relays = self._switch(switch)
            self.tables["switch"] = table | wait
            self.tables |= {"switch.standards": dict(self.relays.standards), "switch.duts": dict(self.relays.duts)}

    @property
    def moves_with_rf(self) -> int:
        """Of the feed."""
        return self.bench.feed.relays.moves_with_rf if self.bench.feed else 0

    def misconfigure(self) -> None:
        """Leave every instrument in the worst state that its last user could have."""
        for instrument in (self.generator, *self.readers, *self.switches, *self.sensors):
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
            box, relays = cascaded_box(self._physics)
            self.switches = [box]
            return {"driver": name, "port": f"socket://{LOOPBACK}:{self._serve(box, False)}"}, relays
        if name == "board-pins":
            (board, port), pins = self._board(), _SWITCH_PINS[self._physics.ports]
            self.switches, relays = [board], SimulatedSwitch(self._physics, [f"{way:03b}" for way in range(8)])
            board.wire(pins, relays.move)
            return {"driver": name, "port": port, "pins": pins}, relays
        self.switches = [unit := EmulatedLibreCal(self._physics)]
        return {"driver": name, "port": self._port(unit)}, unit.relays

    def _feed(self, feed: FeedSwitch | SimulatedSwitch) -> tuple[dict[str, Any], dict[str, str]]:
        """Its table, and the pins' levels for each state."""
        (board, port), states = self._board(), feed.positions
        width = max((len(states) - 1).bit_length(), 1)
        pins = [_FIRST_FEED_PIN + bit for bit in reversed(range(width))]
        board.wire(pins, lambda levels, driven: feed.move(states[min(int(levels, 2), len(states) - 1)], driven))
        levels = {name: f"{place:0{width}b}" for place, name in enumerate(states)}
        return {"driver": "board-pins", "port": port, "pins": pins}, levels

    def _board(self) -> tuple[EmulatedAdc, str]:
        """The first board with our firmware, and its port."""
        if not self._arduino:
            board = EmulatedAdc(self._physics, range(len(DETECTORS)), 0)
            self._arduino = board, self._port(board)
        return self._arduino

    def _generator(self, name: str) -> dict[str, Any]:
        if name == "adf4351":
            board, port = self._board()
            self.generator, board.source = board, True
            wiring = {"reference": f"{SYNTH_REFERENCE / 1e6:g} MHz", "attenuation": f"{SYNTH_ATTENUATION:g} dB"}
            return {"driver": name, "port": port, **wiring}
        if name == "synthhd":
            self.generator = EmulatedSynthHD(self._physics)
            return {"driver": name, "port": self._port(self.generator)}
        self.generator = EmulatedScpiGenerator(self._physics, (MODELS | RELATIVES)[name])
        return {"driver": "scpi", "resource": self._resource(self.generator), "visa_library": "@py"}

    def _reader(self, name: str, wiring: list[int], conversion: float) -> dict[str, Any]:
        physics, full_scale = self._physics, f"{self._physics.full_scale:g} V"
        if name == "serial-adc":
            self.readers.append(board := EmulatedAdc(physics, wiring, conversion))
            table: dict[str, Any] = {"driver": name, "port": self._port(board), "range": full_scale}
            self._arduino = self._arduino or (board, table["port"])
            table |= {"adc": "internal"} if round(1000 * physics.full_scale) in CONVERTERS["internal"][0] else {}
            return table | ({"thermometer": True} if physics.effects.thermometer else {})
        if name == "text-stream":
            self.readers.append(stream := EmulatedStream(physics, wiring, max(conversion, 0.004)))
            return {"driver": name, "port": self._port(stream), "baud": 115_200, "unit": "mV", "full_scale": full_scale}
        if name == "scanner":
            self.readers.append(scanner := EmulatedScanner(physics, wiring, conversion / len(wiring)))
            volts = "10 V" if self.bench.detectors.law == "log" else "1 V"
            table = {"driver": name, "resource": self._resource(scanner, self._pty), "visa_library": "@py"}
            table |= {"range": volts} | ({"inputs": [*range(101, 109)]} if len(wiring) > len(DETECTORS) else {})
            return table | ({"thermometer": THERMISTOR_INPUT} if physics.effects.thermometer else {})
        groups = np.reshape(wiring, (-1, METERS[name][1])).tolist()
        self.readers += (meters := [EmulatedPowerMeter(physics, name, group, conversion / 4) for group in groups])
        resources = [self._resource(meter) for meter in meters]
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
