"""Readings that no fit should see: flagged, clipped, too weak, or outliers among the dark ones."""

import numpy as np

from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.hum import dark_noise
from sixport_daq.core.notes import Note
from sixport_daq.core.readings import Readings, detector_names
from sixport_daq.core.units import format_bands, with_prefix

_WEAK = 20.0  # signal, in standard deviations of the dark readings, below which a reading is of no use
STRONG = 70.0  # and below which a misfit is put down to the signal, not to a standard
_OF_HUM = 0.2  # the share of it that counts as such noise, as the fit takes most of it out
_GROUPS_BY_CHANCE = 5  # that may share a detector's extreme reading with no clipping
_CODES_BELOW = 3  # next to the extreme, whose counts tell how common a code is
_STEADY_CODES = 10  # steps of the ADC, within which a detector's readings are steady and not clipped
_FEWEST_DARK = 5  # among which an outlier can be told
_OUTLYING_DARK, _OUTLYING_IF_FEW = 10, 100  # upper quartiles from the median: the first, plus the second / count
_MOST_NAMED = 40  # outliers in one note


def _clipped(readings: Readings) -> Array:
    """Rows stuck at the end of a detector's range: the same extreme reading at different levels of one group."""
    stuck = np.zeros(len(readings), dtype=bool)
    for column in readings.values.T:
        rows = np.flatnonzero(np.abs(column) == np.abs(column).max())
        groups = set(zip(readings.load[rows], readings.frequency[rows], strict=True))
        levels = set(
            zip(readings.load[rows], readings.frequency[rows], np.nan_to_num(readings.level[rows]), strict=True)
        )
        # With a coarse ADC many readings share the top code anyway, but then the codes below are as common.
        below = np.unique(np.abs(column), return_counts=True)[1][-_CODES_BELOW - 1 : -1].sum()
        # At one level a reference reads much the same with every standard.
        codes = np.unique(column)
        varies = len(codes) > 1 and np.ptp(codes) > _STEADY_CODES * np.diff(codes).min()
        stuck[rows] |= (len(levels) > len(groups) or (len(groups) > _GROUPS_BY_CHANCE and varies)) and len(rows) > below
    return stuck


def without_doubtful(lit: Readings, notes: list[str]) -> Readings:
    doubtful = (lit.flags != 0) | ~np.isfinite(lit.values).all(axis=1)
    if doubtful.all():
        raise InputError("there are no sound readings of the kit's standards with RF on. Run `sixport check`.")
    for detector, column in zip(detector_names(lit.values.shape[1]), lit.values[~doubtful].T, strict=True):
        if len(column) > 1 and np.ptp(column) == 0:
            raise InputError(
                f"{detector} reads {column[0]:g} {lit.unit} in every row. Check its cable and its channel."
            )
    doubtful[~doubtful] = _clipped(lit[~doubtful])
    if doubtful.any():
        count, loads = doubtful.sum(), ", ".join(dict.fromkeys(lit.load[doubtful]))
        text = f"{count} readings of {loads} were saturated or otherwise flagged, and are not in the fit."
        notes.append(Note(f"{text} Lower the highest level.", f"{count} saturated or flagged readings are left out."))
    return lit[~doubtful]


def _signal(problem: Problem) -> Array:
    """(rows,) all signals together, in standard deviations of the dark readings; infinite if that is unknown."""
    if not problem.law.has_offset or len(problem.dark) < 2 or not problem.least_noise.all():
        return np.full(len(problem.values), np.inf)
    noise, (hum, own) = problem.least_noise, dark_noise(problem.dark)
    if hum:
        noise = np.maximum(np.hypot(own, _OF_HUM * hum), problem.resolution / np.sqrt(12))
    return np.asarray(np.linalg.norm((problem.values - problem.dark_mean) / noise, axis=1))


def refuse_weak(problem: Problem, least: float) -> None:
    """Each standard needs one reading with this much signal."""
    if (lost := problem.present & (problem.per_group(_signal(problem) >= least) == 0)).any():
        raise InputError(
            f"the readings at {format_bands(problem.frequency, lost.any(axis=1))} hardly rise above the dark ones. "
            "Raise the level, and run `sixport check`."
        )


def without_weak_rows(problem: Problem, notes: list[str]) -> Problem:
    """A reading that is all noise has no incident power to fit, and would get a sound standard blamed."""
    refuse_weak(problem, STRONG if problem.strict else _WEAK)
    if (weak := _signal(problem) < _WEAK).any():
        text = f"{weak.sum()} readings were too weak, and are not in the fit. Raise the lowest level."
        notes.append(Note(text, f"{weak.sum()} weak readings are left out."))
    return problem.with_rows(~weak)


def dark_outliers(dark: Array, step: Array) -> Array:
    """(rows,) which of the (rows, detectors) dark readings are far from the others. `step` is the ADC's."""
    if len(dark) < _FEWEST_DARK:
        return np.zeros(len(dark), dtype=bool)
    distance = np.abs(dark - np.median(dark, axis=0))
    scatter = np.maximum(np.quantile(distance, 0.75, axis=0, method="lower"), step)
    return np.asarray(
        ((distance > (_OUTLYING_DARK + _OUTLYING_IF_FEW / len(dark)) * scatter) & (scatter > 0)).any(axis=1)
    )


def outlier_note(readings: Readings, rows: Array) -> str:
    rows = np.sort(rows)
    if readings.line[rows].all():
        several_files = len(np.unique(readings.line)) < len(readings)
        places = [
            f"line {readings.line[row]}" + f" of {readings.load[row]!r}" * several_files for row in rows[:_MOST_NAMED]
        ]
    else:
        places = [
            f"reading {row + 1} ({readings.load[row]!r} at {with_prefix(readings.frequency[row], 'Hz')})"
            for row in rows[:_MOST_NAMED]
        ]
    more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    dark = "dark " * bool(readings.dark[rows].all())
    return Note(
        f"outlying {dark}readings, far from all the others, are not in the fit: {', '.join(places)}{more}. "
        "Look for typing slips, interference or a poor contact.",
        f"Some outlying {dark}readings are left out."
        if len(rows) > 1
        else f"An outlying {dark}reading is left out: {places[0]}.",
    )
