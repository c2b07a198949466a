"""From readings and a kit to the fit's problem. The fit sees the readings through this alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.known.kit import Kit, names_to_fit, on_each_port
from sixport_daq.calibration.known.lengths import Lengths
from sixport_daq.calibration.known.problem import UNKNOWN, MeasurementModel, Problem
from sixport_daq.calibration.known.screening import dark_outliers, outlier_note, without_doubtful, without_weak_rows
from sixport_daq.calibration.known.standard import Standard
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array
from sixport_daq.core.effects.temperature import LEAST_RANGE
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.history import History
from sixport_daq.core.law import Law
from sixport_daq.core.notes import Note
from sixport_daq.core.readings import DETECTORS, Readings, number_names

MAX_FREQUENCIES = 10_001
_MAX_ROWS = 1_000_000
_REMEMBERED = 2  # dark rows that may still show the lit one before them


def check_frequency_count(frequency: Array) -> None:
    if not 0 < len(frequency) <= MAX_FREQUENCIES:
        raise InputError(f"a calibration can have {MAX_FREQUENCIES:,} frequencies, not {len(frequency):,}. Use fewer.")


class Load(NamedTuple):
    """One of the complex numbers that the responses depend on, as the kit defines it."""

    defined: Array | complex = 0.0  # at each frequency, or at all
    uncertainty: float = 0.0
    behind: tuple[str, ...] = ()  # the kit's lengths

    @classmethod
    def of(cls, standard: Standard, gamma: Array) -> "Load":
        return cls(0.0, UNKNOWN) if standard.kind == "unknown" else cls(gamma, standard.uncertainty, standard.behind)


def blank_problem(
    model: MeasurementModel, law: type[Law], kit: Kit, frequency: Array, groups: Sequence[str], loads: Sequence[Load]
) -> Problem:
    """With one blank row in each group: enough to check a kit before anything is measured."""
    check_frequency_count(frequency)
    defined = np.column_stack([load.defined + 0j * frequency for load in loads])
    standards = tuple(groups), defined, np.array([load.uncertainty for load in loads]), kit.repeatability
    group, lengths = np.arange(len(frequency) * len(groups)), _lengths(kit, loads, frequency)
    values, blank = np.zeros((len(group), len(model.free) // tangent.EACH)), np.zeros(len(group))
    rows, shared = (group, values, blank, blank, group, values[:0]), kit.shared_uncertainty
    return Problem(model, law, frequency, *standards, *rows, lengths=lengths, shared_uncertainty=shared)


def _lengths(kit: Kit, loads: Sequence[Load], frequency: Array) -> Lengths | None:
    """Those that any of these loads lies behind."""
    if not (used := [name for name in kit.lengths if any(name in load.behind for load in loads)]):
        return None
    slopes = np.hstack([kit.lengths[name].slopes(frequency) for name in used])
    passes = np.repeat([[load.behind.count(name) for name in used] for load in loads], 2, axis=1)
    return Lengths(tuple(used), slopes[:, None] * passes, np.zeros(2 * len(used)))


def empty_problem(model: MeasurementModel, law: type[Law], kit: Kit, names: list[str], frequency: Array) -> Problem:
    """A blank problem with one group for each standard."""
    loads = [Load.of(kit.standards[name], kit.gamma(name, frequency)) for name in names]
    return blank_problem(model, law, kit, frequency, names, loads)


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
        history=History.of(readings)[lit.line[order]],
    )
    problem = replace(problem, step=problem.resolution)
    if not problem.strict and (outliers := dark_outliers(problem.dark, problem.resolution)).any():
        after_lit = np.convolve(~readings.dark, np.ones(_REMEMBERED + 1))[dark_rows[outliers]] > 0
        note = outlier_note(readings, dark_rows[outliers])
        # no slip, but a slow filter's or multiplexer's memory
        notes.append(Note(note, "") if after_lit.all() else note)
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
