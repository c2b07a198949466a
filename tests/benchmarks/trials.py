"""One calibration of a drawn bench, sound or with a wrong standard, and how it did against the truth."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from sixport_daq import CalibrationRejected, SixportError, SixportWarning, calibrate, solve
from sixport_daq.core.intervals import distance_squared
from tests.benches import random_devices, read_kit, read_loads, standards_of, wait
from tests.benchmarks.drawing import Draw, displaced, excess_variance

ELLIPSE = 5.991  # χ² with two degrees of freedom, at 95 %
WRONG_BY = 10  # times the bench's roughness
_DEVICES, _POINTS = 6, 16  # for each way of averaging


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2))) if len(values) else np.nan


@dataclass(frozen=True)
class Errors:
    """Of the unflagged points of some sweeps. `flags` and `every_error` have those of every point."""

    real: np.ndarray
    stated: np.ndarray
    inside: np.ndarray
    budget: dict
    flags: list
    every_error: np.ndarray

    @property
    def ratio(self):
        return rms(self.stated) / rms(self.real)


def errors_of(bench, calibration, devices, frequency, averages=1):
    """Each device is connected once, and its sweep is solved alone, as a user's is."""
    readings = read_loads(bench, devices, frequency, averages=averages)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SixportWarning)
        sweeps = [solve(readings[readings.load == name], calibration) for name in devices]
    error = np.concatenate([sweep.gamma - devices[sweep.load[0]](sweep.frequency) for sweep in sweeps])
    flags = [names for sweep in sweeps for names in sweep.flags]
    kept = np.array([not names for names in flags])
    budget = {part: np.concatenate([sweep.budget[part] for sweep in sweeps])[kept] for part in sweeps[0].budget}
    sizes = {part: np.sqrt(np.abs(np.trace(matrices, axis1=1, axis2=2))) for part, matrices in budget.items()}
    covariance, stated = sum(budget.values()), np.concatenate([sweep.uncertainty for sweep in sweeps])[kept]
    inside = distance_squared(error[kept], covariance) <= ELLIPSE
    typical = {part: rms(size) for part, size in sizes.items()}
    return Errors(np.abs(error[kept]), stated, inside, typical, flags, np.abs(error))


@dataclass(frozen=True)
class Sound:
    drawn: Draw
    refusal: str = ""
    notes: tuple = ()
    errors: dict = field(default_factory=dict)  # "single" and "averaged"; empty after a refusal

    @property
    def inside(self):
        """Of each unflagged point."""
        return np.concatenate([[], *(errors.inside for errors in self.errors.values())])


def sound_trial(drawn):
    random, bench = np.random.default_rng([drawn.seed, 5]), drawn.bench()
    try:
        calibration = calibrate(read_kit(bench, drawn.kit, drawn.frequency), drawn.kit, detector=bench.detectors.law)
    except SixportError as problem:
        return Sound(drawn, str(problem))
    wait(bench, drawn.pause)
    between = np.sort(random.uniform(*drawn.frequency[[0, -1]], _POINTS)).round()
    errors = {
        way: errors_of(bench, calibration, random_devices(random, _DEVICES), between, averages)
        for way, averages in (("single", 1), ("averaged", drawn.averages))
    }
    return Sound(drawn, "", calibration.notes, errors)


@dataclass(frozen=True)
class Wrong:
    drawn: Draw
    standard: str
    distance: float
    outcome: str  # named, accepted, misnamed (an innocent one is among the suspects), unnamed, or impossible
    message: str = ""


def wrong_trial(drawn):
    random, bench, standards = np.random.default_rng([drawn.seed, 8]), drawn.bench(), standards_of(drawn.kit)
    name, distance = str(random.choice(list(standards))), WRONG_BY * excess_variance(drawn)
    if distance > 1:
        return Wrong(drawn, name, distance, "impossible", "no passive load is that far from a matched one")
    instead = {name: displaced(random, standards[name], distance, drawn.frequency)}
    try:
        readings = read_kit(bench, drawn.kit, drawn.frequency, instead=instead)
        notes = calibrate(readings, drawn.kit, detector=bench.detectors.law).notes
    except SixportError as problem:
        suspects = problem.suspects if isinstance(problem, CalibrationRejected) else ()
        outcome = "named" if suspects == (name,) else "misnamed" if suspects else "unnamed"
        return Wrong(drawn, name, distance, outcome, str(problem))
    return Wrong(drawn, name, distance, "accepted", "\n".join(notes))
