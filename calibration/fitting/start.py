"""First guesses of the detector laws, from the readings alone."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.fitting.search import cell_powers, search
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.model.laws import NEPERS_PER_DB, Law
from sixport_daq.core.arrays import Array, evenly

_TYPICAL_KNEE = 0.1  # V, for a Schottky diode with no amplifier
_TYPICAL_LOG_SLOPE = 0.025 / NEPERS_PER_DB  # 25 mV/dB
_INTERVAL = {"diode": 0.3, "log": 1.5 * NEPERS_PER_DB, "power": 1.5}  # in `Law.position`
_MAX_INTERVALS = 40
START_FRACTION = 3e-3


def has_level_steps(problem: Problem) -> bool:
    """Whether the level moved by a dB or more while a standard was connected, going by the readings."""
    values = problem.values
    if problem.kind == "log":
        size = values / _TYPICAL_LOG_SLOPE
    else:
        size = np.log(np.abs(values - _dark_level(problem)).sum(axis=1, keepdims=True) + 1e-300)
    return bool(np.sqrt((_within_cells(problem, size) ** 2).mean()) > 0.4 * NEPERS_PER_DB)


def _within_cells(problem: Problem, rows: Array) -> Array:
    means = problem.per_cell(rows) / np.maximum(problem.rows_in_cell, 1)[..., None]
    return np.asarray(rows - problem.per_row(means))


def _dark_level(problem: Problem) -> Array:
    return np.asarray(problem.dark.mean(axis=0) if len(problem.dark) else np.zeros(4))


def _laws(problem: Problem, scale: float) -> tuple[Law, ...]:
    """Laws with no correction yet. `scale` is a diode's knee, or a log amplifier's volts per neper."""
    laws = []
    for values, dark, least in zip(problem.values.T, _dark_level(problem), problem.least_noise, strict=True):
        signal = values - dark
        peak = float(np.copysign(np.abs(signal).max(), np.median(signal) or signal.sum()))
        fitted = (float(values.min()), float(values.max()))
        if problem.kind == "log":
            origin, unit, start = float(np.median(values)), scale, [0.0, 1.0]
            floor, fraction = abs(scale) * START_FRACTION, START_FRACTION / 30
        else:
            size = min(scale / 5, abs(peak) / 3) if problem.kind == "diode" else abs(peak) / 30
            origin, unit, start = float(dark), float(np.copysign(size, peak)), [dark, np.log(scale)]
            floor, fraction = max(1e-4 * abs(peak), least), START_FRACTION
        law = Law(problem.kind, origin, unit, (0, 1), np.array(start), fitted, floor, fraction)
        low, high = np.sort(law.position(np.array(fitted)))
        laws.append(replace(law, knots=(float(low - 0.5 if problem.kind == "log" else 0), float(high + 0.4))))
    span = max(law.knots[1] - law.knots[0] for law in laws)
    intervals = int(np.clip(np.ceil(span / _INTERVAL[problem.kind]), 3, _MAX_INTERVALS))
    return tuple(replace(law, parameters=np.append(law.parameters, np.zeros(intervals + 3))) for law in laws)


def _log_slopes(problem: Problem) -> Array:
    """Candidates around what the nominal levels suggest. They may be far off, as with the marks on a knob."""
    steps = _within_cells(problem, problem.level[:, None]) * NEPERS_PER_DB
    if has_level_steps(problem) and (steps**2).sum() > 1e-6:
        slope = (steps * _within_cells(problem, problem.values)).sum() / (4 * (steps**2).sum())
        return np.asarray(slope * np.array([1, 0.6, 1.7, 0.3, 3.5, -1, -0.3]))
    return np.outer([1, 0.6, 1.7, 3, 5, 0.3], [-_TYPICAL_LOG_SLOPE, _TYPICAL_LOG_SLOPE]).ravel()


def first_laws(problem: Problem) -> tuple[Law, ...]:
    if problem.kind == "power":
        return _laws(problem, 1.0)
    if problem.kind == "diode" and has_level_steps(problem):
        # The right knee is the one that keeps the ratios fixed while the level changes.
        some = problem.at(evenly(len(problem.frequency), 8))
        knees = np.abs(problem.values - _dark_level(problem)).max() * np.geomspace(0.01, 30, 19)
        return min(
            (_laws(problem, knee) for knee in knees), key=lambda laws: np.log1p(cell_powers(some, laws)[2]).sum()
        )
    scales = _log_slopes(problem) if problem.kind == "log" else _TYPICAL_KNEE * np.array([1, 0.4, 3, 10, 100])
    some = problem.at(evenly(len(problem.frequency), 3))
    candidates = [_laws(problem, scale) for scale in scales]
    costs = np.array([search(some, laws).cost.sum() for laws in candidates])
    if problem.kind == "log":
        costs *= (scales / scales[0]) ** 2  # in volts, or a flatter law would always seem to fit better
    # Later candidates are less usual, so they must fit clearly better.
    costs = (costs + 20) * np.where(np.arange(len(costs)), 1.5, 1)
    return candidates[int(np.argmin(costs))]
