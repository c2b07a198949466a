"""Rating junctions before one is built: each is put on simulated benches, calibrated, and used to measure."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np

from sixport_daq.benches.assumptions import Assumptions, SomeEffects
from sixport_daq.benches.candidates import Candidate, candidates, grids, grouped
from sixport_daq.benches.opening import make_engine
from sixport_daq.calibration import Kit
from sixport_daq.calibration.judging.notes import USELESS
from sixport_daq.calibration.known.junction_files import JunctionSource
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import CalibrationRejected, InputError, SixportWarning
from sixport_daq.core.flags import Flag
from sixport_daq.core.readings import from_rows
from sixport_daq.core.units import Quantity
from sixport_daq.files.storage import PathLike
from sixport_daq.loop.engine import Engine
from sixport_daq.loop.plan import frequency_grid, whole_number
from sixport_daq.loop.rig import Rig
from sixport_daq.loop.routine import CalibrationPlan, Progress, check_callbacks
from sixport_daq.results.adjusting import in_reference
from sixport_daq.results.rating import CLEARLY, LOADS, Build, Comparison, Rating, Remedy, clearly_better, rms
from sixport_daq.results.solving import solved
from sixport_daq.sim.bench import SimulatedBench
from sixport_daq.sim.devices import Reflection
from sixport_daq.sim.junctions import Wired

_POINTS, _MOST_POINTS, _MOST_BUILDS = 5, 201, 100


def _load(number: int, centre: float) -> Reflection:
    """Behind up to a wavelength of line, so that the source's harmonics meet another Γ."""
    turns = 2 * (0.37 * number % 1)
    return lambda hertz: LOADS[number] * np.exp(-2j * np.pi * turns * (hertz / centre - 1))


def _measured(engine: Engine, bench: SimulatedBench, grid: Array, averages: int, seed: int) -> Build:
    rig, calibration, truth = engine.rig, engine.required_calibration(), []
    with rig.switching_off():
        rows = rig.dark("0", grid[0], averages)
        for number in range(len(LOADS)):
            bench.connect(_load(number, float(grid.mean())))
            rows += [row for hertz in grid.tolist() for row in rig.read(str(number), hertz, engine.level, averages)]
            truth.append(bench.truth(grid))
    sweep = solved(from_rows(rows, rig.detectors.unit, {}), calibration)
    sweep = in_reference(sweep, 50.0, 0.0)  # the simulator's
    order = np.lexsort((sweep.frequency, np.array(sweep.load, dtype=int))).reshape(len(LOADS), -1)
    # A result with no value is as far off as a guess.
    errors = np.nan_to_num(np.abs(sweep.gamma[order] - truth), nan=1.0)
    stated = np.nan_to_num(sweep.uncertainty[order], nan=1.0, posinf=1.0)
    flags, flagged = int(np.bitwise_or.reduce(sweep.flag_bits)), float(np.mean(sweep.flag_bits != 0))
    failure = ""
    if (worst := rms(errors, 0).max()) >= USELESS:
        failure = f"the results are off by {worst:.2g}, which is too much to measure with."
    steady = record_of(calibration).correction.source is not None
    return Build(seed, errors, stated, flagged, bool(flags & Flag.SATURATED), steady, failure)


def simulate(junction: str | Wired, assumed: Assumptions, grid: Array, seed: int) -> Build:
    """The routine, the fit and the sweeps of a real bench. The fit knows the kit, and nothing of the junction."""
    bench = assumed.build(junction, seed)
    engine = make_engine(Rig(bench.generator, bench.detectors, assumed.level), assumed.level)
    problems: list[str] = []
    engine.open()
    try:
        kit = assumed.kit_for(float(grid.mean()))
        plan = CalibrationPlan(kit, grid, engine.calibration_levels(), assumed.averages)
        engine.rig.check(grid[[0, -1]], plan.levels)
        try:
            plan.standards(engine.rig)
        except InputError as problem:  # the kit's fault, whatever the junction
            raise InputError(f"a junction is rated with the kit's standards alone, and {problem}") from problem
        with warnings.catch_warnings(action="ignore", category=SixportWarning):
            try:
                engine.calibrate(plan, on_doubt=lambda _, problem: problems.append(problem))
                build = _measured(engine, bench, grid, assumed.averages, seed)
            except (CalibrationRejected, InputError) as problem:
                build = Build(seed, np.zeros(0), np.zeros(0), failure=" ".join(str(problem).split()))
    finally:
        engine.close()
    return replace(build, saturated=build.saturated or any("saturated" in problem for problem in problems))


class _Change(NamedTuple):
    words: str
    junction: str | Wired
    assumed: Assumptions


_Run = Callable[[str | Wired, Assumptions, Array, int], Build]


def _helpful(rating: Rating, changes: list[_Change], run: _Run) -> Remedy | None:
    """Each change is tried on one build: a failed one, or else the middle one. The likeliest are then tried on all."""
    order = np.argsort(rating.errors)
    probe = rating.builds[order[-1 if rating.failures else len(order) // 2]]

    def again(change: _Change, old: Build) -> Build:
        return run(change.junction, change.assumed, rating.frequency, old.seed)

    tried = sorted(((again(change, probe), change) for change in changes), key=lambda pair: pair[0].error)
    for first, change in tried[:2]:
        if first.error * CLEARLY < probe.error:
            changed = replace(
                rating, builds=tuple(first if old is probe else again(change, old) for old in rating.builds)
            )
            if clearly_better(changed, rating):
                return Remedy(change.words, changed)
    return None


def _remedy(one: Candidate, rating: Rating, assumed: Assumptions, first: bool, run: _Run) -> Remedy | None:
    """Other orders of the ports for any junction; changes to the bench only for the `first`."""
    singly = [_Change(f"connect it as --ports {ports}", wired, assumed) for ports, wired in one.orders]
    if not first:
        return _helpful(rating, singly, run)
    saturated = any(build.saturated for build in rating.builds)
    singly += [_Change(words, one.junction, bench) for words, bench in assumed.changes(saturated)]
    together = [_Change(words, one.junction, bench) for words, bench in assumed.all_upgrades()]
    return _helpful(rating, singly, run) or _helpful(rating, together, run)


def rate_junctions(
    *junctions: JunctionSource,
    frequency: Quantity | None = None,
    start: Quantity | None = None,
    stop: Quantity | None = None,
    points: int = _POINTS,
    ports: str | None = None,
    bench: PathLike | None = None,
    detector: str | None = None,
    adc_bits: int | None = None,
    adc_range: Quantity | None = None,
    level: Quantity | None = None,
    averages: int = 1,
    kit: Kit | PathLike | None = None,
    effects: SomeEffects | None = None,
    builds: int = 5,
    seed: int = 0,
    advice: bool = True,
    progress: Progress | None = None,
) -> Comparison:
    """Simulate each junction's calibration and measurement on `builds` benches, whose seeds count up from `seed`.

    A junction is anything that `calibrate` takes as one, or "correlator". A `bench` file gives detectors, ADC and
    source, and is never connected to; the other options replace what it says. `effects` is a preset's name, a bench
    file or a table's keys. With `advice`, changes to the bench are simulated too. `progress` is called with the
    benches done and their total so far.
    """
    if not junctions:
        raise InputError("name a junction to rate, like 'ring'.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0 up, not {seed!r}.")
    if points != _POINTS and start is None:
        raise InputError("the points lie from a start to a stop. Give both, or leave the points out.")
    check_callbacks(progress=progress)
    seeds = range(seed, seed + whole_number(builds, "builds", _MOST_BUILDS))
    assumed = Assumptions.of(bench, detector, effects, kit, level, averages, (adc_bits, adc_range))
    listed = candidates(grouped(junctions), ports)
    wanted = None if assumed.fixed_frequency is None else np.array([assumed.fixed_frequency])
    if (frequency, start, stop) != (None, None, None):
        count = whole_number(points, "points", _MOST_POINTS)
        wanted = frequency_grid(start, stop, count, frequencies=None if frequency is None else [frequency])
    done = 0

    def run(junction: str | Wired, bench: Assumptions, grid: Array, seed: int) -> Build:
        nonlocal done
        if progress:
            progress(done, max(done + 1, len(listed) * len(seeds)))
        done += 1
        return simulate(junction, bench, grid, seed)

    rated = [
        (one, Rating(one.name, grid, tuple(run(one.junction, assumed, grid, seed) for seed in seeds)))
        for one, grid in zip(listed, grids(listed, wanted), strict=True)
    ]
    rated.sort(key=lambda pair: (len(pair[1].failures), pair[1].error))
    remedies = [_remedy(*pair, assumed, not place, run) for place, pair in enumerate(rated) if advice]
    return Comparison(tuple(rating for _, rating in rated), assumed.words(), tuple(filter(None, remedies)), advice)
