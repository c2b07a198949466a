"""From readings and a kit to the fit's problem. The fit sees the readings through this alone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sixport_daq.calibration.known.kit import Kit, names_to_fit, on_each_port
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
    standards = [kit.standards[name] for name in names]
    defined = np.nan_to_num(np.column_stack([kit.gamma(name, frequency) for name in names]))
    uncertainty = np.array([UNKNOWN if one.kind == "unknown" else one.uncertainty for one in standards])
    blank = blank_problem(model, law, frequency, tuple(names), defined, uncertainty, len(DETECTORS))
    lengths = Lengths.in_front_of([one.behind for one in standards], kit.lengths, frequency)
    return replace(blank, repeatability=kit.repeatability, lengths=lengths)


def _lit_readings(readings: Readings) -> Readings:
    """Those with RF on. Their `line` is their place in all the readings."""
    if len(readings) > _MAX_ROWS:
        raise InputError(f"a calibration can have {_MAX_ROWS:,} readings, not {len(readings):,}. Use fewer.")
    lit = replace(readings, line=np.arange(len(readings)))[~readings.dark]
    if np.isnan(lit.frequency).any():
        raise InputError(
            "the readings state no frequency. Add a column such as `frequency (MHz)`, or give --frequency."
        )
    return lit


def _standards_in(load: str, kit: Kit, dual: bool) -> tuple[str, ...]:
    if load not in kit.standards and not (dual and "/" in load):
        raise InputError(f"the readings have a load {load!r} that is not in the kit. {suggest(load, kit.standards)}")
    return on_each_port(kit, load)


def _steady(temperature: Array) -> Array:
    """One value for all rows, if the thermometer hardly moved."""
    known = np.unique(temperature[np.isfinite(temperature)])
    return np.full(len(temperature), known.mean()) if known.size and np.ptp(known) < LEAST_RANGE else temperature


def _filled(empty: Problem, readings: Readings, lit: Readings, column: Array, notes: list[str]) -> Problem:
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
    blank: Callable[[list[str], list[str], Array], Problem],
    readings: Readings,
    kit: Kit,
    exclude: tuple[str, ...],
    notes: list[str],
) -> Problem:
    """With one group for each connection in each state of the feed, if there is one.

    `blank` makes the blank problem from the connections, the states and the frequencies.
    """
    dual = readings.values.shape[1] > len(DETECTORS)
    wanted, lit = names_to_fit(kit, exclude, dual), _lit_readings(readings)
    loads, load = number_names(lit.load)
    is_wanted = np.array([set(_standards_in(name, kit, dual)) <= set(wanted) for name in loads], dtype=bool)
    lit = without_doubtful(lit[is_wanted[load]], notes)
    (loads, load), (states, state) = number_names(lit.load), number_names(lit.state) if dual else ([], 0)
    connections = sorted(loads, key=lambda name: wanted.index(on_each_port(kit, name)[0]))
    empty = blank(connections, states, np.unique(readings.frequency[~readings.dark]))
    column = np.array([connections.index(name) for name in loads])[load] * max(len(states), 1) + state
    return _filled(empty, readings, lit, column, notes)
