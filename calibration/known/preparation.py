"""From readings and a kit to the fit's problem. The fit sees the readings through this alone."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.known.kit import Kit, names_to_fit
from sixport_daq.calibration.known.lengths import Lengths
from sixport_daq.calibration.known.problem import UNKNOWN, MeasurementModel, Problem
from sixport_daq.calibration.known.screening import dark_outliers, outlier_note, without_doubtful, without_weak_rows
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.law import Law
from sixport_daq.core.readings import DETECTORS, Readings, number_names

MAX_FREQUENCIES = 10_001
_MAX_ROWS = 1_000_000
LEAST_RANGE = 1.0  # kelvin; within less, a thermometer shows mostly its own noise


def check_frequency_count(frequency: Array) -> None:
    if not 0 < len(frequency) <= MAX_FREQUENCIES:
        raise InputError(f"a calibration can have {MAX_FREQUENCIES:,} frequencies, not {len(frequency):,}. Use fewer.")


def _lengths(kit: Kit, names: list[str], frequency: Array) -> Lengths | None:
    """Those that any of these standards lies behind."""
    ways = [kit.standards[name].behind for name in names]
    if not (used := [length for length in kit.lengths if any(length in way for way in ways)]):
        return None
    slopes = np.hstack([kit.lengths[length].slopes(frequency) for length in used])
    passes = np.repeat([[way.count(length) for length in used] for way in ways], 2, axis=1)
    return Lengths(tuple(used), slopes[:, None] * passes, np.zeros(2 * len(used)))


def blank_problem(
    model: MeasurementModel,
    law: type[Law],
    frequency: Array,
    names: tuple[str, ...],
    defined: Array,
    uncertainty: Array,
    detectors: int,
) -> Problem:
    """With one blank row in each group: enough to check a kit before anything is measured."""
    group = np.arange(len(frequency) * len(names))
    values, blank = np.zeros((len(group), detectors)), np.zeros(len(group))
    return Problem(
        model, law, frequency, names, defined, uncertainty, 0.0, group, values, blank, blank, group, values[:0]
    )


def empty_problem(model: MeasurementModel, law: type[Law], kit: Kit, names: list[str], frequency: Array) -> Problem:
    """A blank problem with one group for each standard."""
    check_frequency_count(frequency)
    if not names:
        raise InputError("no standard is left to calibrate with. Exclude fewer.")
    defined = np.nan_to_num(np.column_stack([kit.gamma(name, frequency) for name in names]))
    uncertainty = np.array(
        [UNKNOWN if s.kind == "unknown" else s.uncertainty for s in map(kit.standards.__getitem__, names)]
    )
    blank = blank_problem(model, law, frequency, tuple(names), defined, uncertainty, len(DETECTORS))
    return replace(blank, repeatability=kit.repeatability, lengths=_lengths(kit, names, frequency))


def lit_readings(readings: Readings) -> Readings:
    """Those with RF on. Their `line` is their place in all the readings."""
    if len(readings) > _MAX_ROWS:
        raise InputError(f"a calibration can have {_MAX_ROWS:,} readings, not {len(readings):,}. Use fewer.")
    lit = replace(readings, line=np.arange(len(readings)))[~readings.dark]
    if np.isnan(lit.frequency).any():
        raise InputError(
            "the readings state no frequency. Add a column such as `frequency (MHz)`, or give --frequency."
        )
    return lit


def _wanted_rows(lit: Readings, kit: Kit, wanted: list[str], notes: list[str]) -> Readings:
    measured, number = number_names(lit.load)
    for name in measured:
        if name not in kit.standards:
            raise InputError(
                f"the readings have a load {name!r} that is not in the kit. {suggest(name, kit.standards)}"
            )
    return without_doubtful(lit[np.array([name in wanted for name in measured], dtype=bool)[number]], notes)


def _steady(temperature: Array) -> Array:
    """One value for all rows, if the thermometer hardly moved."""
    known = np.unique(temperature[np.isfinite(temperature)])
    return np.full(len(temperature), known.mean()) if known.size and np.ptp(known) < LEAST_RANGE else temperature


def filled(empty: Problem, readings: Readings, lit: Readings, column: Array, notes: list[str]) -> Problem:
    """With the dark rows of `readings`, and the rows of `lit`, each in the group `column` of its frequency."""
    group = np.searchsorted(empty.frequency, lit.frequency) * len(empty.names) + column
    order = np.lexsort((lit.level, group))
    dark_rows = np.flatnonzero(readings.dark & np.isfinite(readings.values).all(axis=1))
    problem = replace(
        empty,
        group=group[order],
        values=lit.values[order],
        level=lit.level[order],
        temperature=_steady(lit.temperature[order]),
        row=lit.line[order],
        dark=readings.values[dark_rows],
    )
    problem = replace(problem, step=problem.resolution)
    if not problem.strict and (outliers := dark_outliers(problem.dark, problem.resolution)).any():
        notes.append(outlier_note(readings, dark_rows[outliers]))
        problem = replace(problem, dark=problem.dark[~outliers])
    return without_weak_rows(problem, notes)


def make_problem(
    model: MeasurementModel,
    law: type[Law],
    readings: Readings,
    kit: Kit,
    exclude: tuple[str, ...],
    strict: bool,
    notes: list[str],
) -> Problem:
    """With one group for each standard."""
    wanted = names_to_fit(kit, exclude)
    lit = _wanted_rows(lit_readings(readings), kit, wanted, notes)
    measured, number = number_names(lit.load)
    names = [name for name in wanted if name in measured]
    empty = empty_problem(model, law, kit, names, np.unique(readings.frequency[~readings.dark]))
    column = np.array([names.index(name) for name in measured])[number]
    return filled(replace(empty, strict=strict), readings, lit, column, notes)
