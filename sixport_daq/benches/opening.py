"""From a bench file, or the word "sim", to an engine with its drivers."""

from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from sixport_daq.benches.scaled_kit import KIT_CENTRE
from sixport_daq.benches.simulated import SimulatedOperator
from sixport_daq.config.bench import Bench
from sixport_daq.config.simulator import PRESETS, Effects, SimulatorSettings
from sixport_daq.core.designs import CORRELATOR, named_design
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.drivers import Detectors, Generator, Sensor, Switch
from sixport_daq.drivers.own_calls import follow
from sixport_daq.drivers.pair import DetectorPair
from sixport_daq.drivers.registry import drivers_of, make_driver
from sixport_daq.drivers.tap import Tap, session
from sixport_daq.drivers.tracing import Player
from sixport_daq.files.storage import MEGABYTE, PathLike, read_text
from sixport_daq.files.toml import Section, read_toml
from sixport_daq.files.trace import is_trace
from sixport_daq.loop.engine import Engine
from sixport_daq.loop.plan import HEADROOM, calibration_levels, frequency_grid
from sixport_daq.loop.probing import readers_of
from sixport_daq.loop.rig import Rig
from sixport_daq.loop.routine import CalibrationPlan
from sixport_daq.loop.switchboard import Feed, Switchboard
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.bench import LEVEL, physics_of, simulator_of
from sixport_daq.sim.emulators.control import LocalHandler, RemoteHandler

_OUR_DRIVERS = "sixport_daq.drivers"
_BANDS = {"ring": (1.6e9, 3.2e9), "correlator": (2e9, 2.8e9)}  # else all of the junction's
_SIMULATED_POINTS = 65
_DUAL_POINTS = 33  # fewer, as each is read in every state and the user waits


class _Harmless(Section):
    """What a replay cannot stand in for: the simulator, and in a trace of version 1 a user's own driver."""

    generator: dict[str, Any] = {}  # noqa: RUF012
    detectors: dict[str, Any] = {}  # noqa: RUF012
    switch: dict[str, Any] = {}  # noqa: RUF012
    detectors2: dict[str, Any] = {}  # noqa: RUF012
    feed: dict[str, Any] = {}  # noqa: RUF012
    sensor: dict[str, Any] = {}  # noqa: RUF012
    lab: Any = None
    emulator: Any = None
    simulator: Any = None

    @model_validator(mode="after")
    def _only_our_drivers(self) -> Self:
        if self.simulator is not None:
            raise ValueError("it is the simulator, which has no wires to replay. Use that bench file itself.")
        more = ((Detectors, self.detectors2), (Switch, self.feed), (Sensor, self.sensor))
        for kind, table in ((Generator, self.generator), (Detectors, self.detectors), (Switch, self.switch), *more):
            ours = [name for name, one in drivers_of(kind).items() if one.driver.__module__.startswith(_OUR_DRIVERS)]
            if table and table.get("driver") not in ours and not session().holds_calls:
                raise ValueError(
                    f"the driver {table.get('driver')!r} is not built in, and a replay runs no code that a trace "
                    "names. This trace can only be read."
                )
        return self


def read_bench(path: PathLike) -> Bench:
    """A bench file's text goes into the trace, and comes out of it in a replay."""
    player = session()
    if isinstance(player, Player):
        if not player.next_is("bench", ("<", "refused")):
            raise InputError(f"{player.path}: no bench file is opened at this point of it, so it cannot be replayed.")
        path = f"{player.path} (its bench file)"
    elif is_trace(path):
        raise InputError(f"{path} is a trace. Open it inside `with sixport_daq.replaying(...)`.")
    text = Tap("bench").text(lambda: read_text(path, MEGABYTE))
    if player.replays:
        read_toml(path, _Harmless, text)
    return read_toml(path, Bench, text)


def make_engine(rig: Rig, level: float) -> Engine:
    """If the drivers are a simulated bench's, it connects standards by itself and keeps its own time."""
    engine, switches = Engine(rig, level), [one.switch for one in (rig.feed, rig.board) if one]
    follow([rig.generator, *readers_of(rig.detectors), *switches, *([rig.sensor.sensor] if rig.sensor else [])])
    if simulator := simulator_of(rig.generator):
        hands = LocalHandler(simulator)
        engine.handler = SimulatedOperator(hands, bool(rig.feed), stands_aside=True, sensor=bool(rig.sensor))
        engine.bench_time = lambda: physics_of(simulator).climate.elapsed
    return engine


def load_bench(bench: PathLike) -> Engine:
    """Not connected yet."""
    tables = Bench(simulator=SimulatorSettings()) if bench == "sim" else read_bench(bench)
    engine = _simulated(tables.simulator, Path(bench).parent) if tables.simulator else _of_instruments(tables)
    engine.lab = tables.lab.model_dump(exclude_defaults=True) if tables.lab else {}
    engine.lab |= {"simulated": True} if tables.emulator else {}  # the simulator's own instruments say so by name
    return engine


def _of_instruments(tables: Bench) -> Engine:
    assert tables.generator and tables.detectors
    generator, detectors = make_driver(Generator, tables.generator), make_driver(Detectors, tables.detectors)
    if tables.detectors2:
        detectors = DetectorPair([detectors, make_driver(Detectors, tables.detectors2)])
    wired, dual = tables.switch, bool(tables.feed)
    board = Switchboard(make_driver(Switch, wired), wired.standards, wired.duts, dual) if wired else None
    feed = Feed(make_driver(Switch, tables.feed), tables.feed.duts) if tables.feed else None
    level = tables.generator.level
    max_level = level if tables.generator.max_level is None else tables.generator.max_level
    sensor = make_driver(Sensor, tables.sensor) if tables.sensor else None
    engine = make_engine(Rig(generator, detectors, max_level, board, feed, sensor), level)
    if tables.emulator:
        hands = None if session().replays else RemoteHandler(tables.emulator.control)
        engine.handler = SimulatedOperator(hands, dual, sensor=bool(sensor))
    return engine


def _simulated(wanted: SimulatorSettings, folder: Path) -> Engine:
    """It calibrates itself. The band of that, and the centre of its kit, move with a design's centre."""
    junction, dut = (
        str(folder / name) if Path(name).suffix and not named_design(name) else name
        for name in (wanted.junction, wanted.dut)
    )
    if (switched := dut == "switch") or "dut" not in wanted.model_fields_set:
        dut = "filter" if wanted.dual else "antenna"
    parts = junction, wanted.detector, dut, wanted.seed, wanted.effects
    bench = SimulatedDualBench(*parts, wanted.states, switched) if wanted.dual else SimulatedBench(*parts, switched)
    board = Switchboard(**bench.switching, dual=wanted.dual) if switched else None
    feed, sensor = Feed(bench.feed) if bench.feed else None, bench.sensor if wanted.sensor else None
    rig = Rig(bench.generator, bench.detectors, LEVEL + 13, board, feed, sensor)
    name, scale = named_design(junction) or (junction, 1.0)
    low, high = scale * np.array(_BANDS[name]) if name in _BANDS else bench.generator.frequency_range
    grid = frequency_grid(low, high, _DUAL_POINTS if wanted.dual else _SIMULATED_POINTS)
    steady = named_design(junction) and name == CORRELATOR and not wanted.dual
    headroom = 0 if steady else HEADROOM  # a correlator must know the very level that it measures at
    engine = make_engine(rig, LEVEL)
    engine.handler = operator = SimulatedOperator(
        LocalHandler(bench), wanted.dual, scale * KIT_CENTRE, sensor=wanted.sensor
    )
    engine.own_plan = lambda: CalibrationPlan(
        operator.kit(), grid, calibration_levels(rig, LEVEL, headroom), by_hand=True
    )
    return engine


def load_effects(name: str) -> Effects:
    """A preset, or the [simulator.effects] table of a bench file."""
    if name in PRESETS:
        return Effects.of(name)
    if not (Path(name).suffix or Path(name).exists()):
        raise InputError(f"there is no preset of effects {name!r}. {suggest(name, PRESETS)} A bench file will do too.")
    simulator = read_toml(name, Bench).simulator
    if not simulator or "effects" not in simulator.model_fields_set:
        raise InputError(f'{name} has no [simulator.effects] table. Add one, with preset = "lab" for a start.')
    return simulator.effects
