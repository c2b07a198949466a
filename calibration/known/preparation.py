"""From readings and a kit to a problem for the fit, refusing what no fit could settle."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.fitting.conditions import LEAST_RANGE
from sixport_daq.calibration.fitting.search import best_circle
from sixport_daq.calibration.fitting.wild import wild_dark, wild_note
from sixport_daq.calibration.known.kit import Kit, names_to_fit
from sixport_daq.calibration.known.problem import UNKNOWN_SPREAD, Problem
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.readings import DETECTORS, LawKind, Readings, number_names
from sixport_daq.core.solver import RIVAL_MARGIN
from sixport_daq.core.units import format_bands

MAX_FREQUENCIES = 10_001
_MAX_ROWS = 1_000_000
_SAME_GAMMA = 0.01
_WEAK = 20.0  # signal, in standard deviations of the dark readings, below which a reading is of no use
STRONG = 70.0  # and below which a misfit is put down to the signal, not to a standard
MIRROR_REMEDY = (
    "Add a standard well off that circle, even a roughly known one: a load if all are shorts and opens, "
    "otherwise an offset short of about an eighth of a wavelength."
)


def _clipped(readings: Readings) -> Array:
    """Rows stuck at the end of a detector's range: the same extreme reading at different levels of one cell."""
    stuck = np.zeros(len(readings), dtype=bool)
    for column in readings.values.T:
        rows = np.flatnonzero(np.abs(column) == np.abs(column).max())
        cells = set(zip(readings.load[rows], readings.frequency[rows], strict=True))
        levels = set(
            zip(readings.load[rows], readings.frequency[rows], np.nan_to_num(readings.level[rows]), strict=True)
        )
        # With a coarse ADC many readings share the top code anyway, but then the codes below are as common.
        below = np.unique(np.abs(column), return_counts=True)[1][-4:-1].sum()
        stuck[rows] |= (len(levels) > len(cells) or len(cells) > 5) and len(rows) > below
    return stuck


def _usable_rows(readings: Readings, kit: Kit, wanted: list[str], notes: list[str]) -> Readings:
    lit = readings[~readings.dark]
    measured, number = number_names(lit.load)
    for name in measured:
        if name not in kit.standards:
            raise InputError(
                f"the readings have a load {name!r} that is not in the kit. {suggest(name, kit.standards)}"
            )
    lit = lit[np.array([name in wanted for name in measured], dtype=bool)[number]]
    doubtful = (lit.flags != 0) | ~np.isfinite(lit.values).all(axis=1)
    if doubtful.all():
        raise InputError("there are no sound readings of the kit's standards with RF on. Run `sixport check`.")
    for detector, column in zip(DETECTORS, lit.values[~doubtful].T, strict=True):
        if len(column) > 1 and np.ptp(column) == 0:
            raise InputError(
                f"{detector} reads {column[0]:g} {lit.unit} in every row. Check its cable and its channel."
            )
    doubtful[~doubtful] = _clipped(lit[~doubtful])
    if doubtful.any():
        notes.append(
            f"{doubtful.sum()} readings of {', '.join(dict.fromkeys(lit.load[doubtful]))} were saturated or otherwise "
            "flagged, and are not in the fit. Lower the highest level."
        )
    return lit[~doubtful]


def empty_problem(kit: Kit, names: list[str], frequency: Array, kind: LawKind, zero_c: bool) -> Problem:
    """A problem with one blank row in each cell: enough to check a kit before anything is measured."""
    if len(frequency) > MAX_FREQUENCIES:
        raise InputError(f"a calibration can have {MAX_FREQUENCIES:,} frequencies, not {len(frequency):,}. Use fewer.")
    if not names:
        raise InputError("no standard is left to calibrate with. Exclude fewer.")
    standards = [kit.standards[name] for name in names]
    defined = np.nan_to_num(np.column_stack([kit.gamma(name, frequency) for name in names]))
    uncertainty = np.array([UNKNOWN_SPREAD if s.kind == "unknown" else s.uncertainty for s in standards])
    blank = np.zeros((defined.size, 4))
    cell = np.arange(defined.size)
    return Problem(
        kind,
        frequency,
        tuple(names),
        defined,
        uncertainty,
        kit.repeatability,
        cell,
        blank,
        blank[:, 0],
        blank[:, 0],
        cell,
        blank[:0],
        zero_c,
    )


def make_problem(
    readings: Readings,
    kit: Kit,
    kind: LawKind,
    exclude: tuple[str, ...],
    zero_c: bool,
    notes: list[str],
    strict: bool = False,
) -> Problem:
    if len(readings) > _MAX_ROWS:
        raise InputError(f"a calibration can have {_MAX_ROWS:,} readings, not {len(readings):,}. Use fewer.")
    if np.isnan(readings.frequency[~readings.dark]).any():
        raise InputError(
            "the readings state no frequency. Add a column such as `frequency (MHz)`, or give --frequency."
        )
    wanted = names_to_fit(kit, exclude)
    lit = _usable_rows(replace(readings, line=np.arange(len(readings))), kit, wanted, notes)
    measured, number = number_names(lit.load)
    names = [name for name in wanted if name in measured]
    frequency = np.unique(readings.frequency[~readings.dark])
    problem = empty_problem(kit, names, frequency, kind, zero_c)
    standard = np.array([names.index(name) for name in measured])[number]
    cell = np.searchsorted(frequency, lit.frequency) * len(names) + standard
    order = np.lexsort((lit.level, cell))
    dark_rows = np.flatnonzero(readings.dark & np.isfinite(readings.values).all(axis=1))
    dark = readings.values[dark_rows]
    rows = {name: getattr(lit, name)[order] for name in ("values", "level", "temperature")}
    if (
        np.isfinite(rows["temperature"]).any()
        and np.ptp(known := np.unique(lit.temperature[np.isfinite(lit.temperature)])) < LEAST_RANGE
    ):
        rows["temperature"] = np.full(len(lit), known.mean())
    problem = replace(problem, cell=cell[order], row=lit.line[order], dark=dark, **rows)
    problem = replace(problem, step=problem.resolution, strict=strict)
    if not strict and (wild := wild_dark(dark, problem.resolution)).any():
        notes.append(wild_note(readings, dark_rows[wild]))
        problem = replace(problem, dark=dark[~wild])
    return _without_weak_rows(problem, notes)


def _signal(problem: Problem) -> Array:
    """(rows,) the four signals together, in standard deviations of the dark readings; infinite if that is unknown."""
    if problem.kind == "log" or len(problem.dark) < 2 or not problem.least_noise.all():
        return np.full(len(problem.values), np.inf)
    return np.asarray(np.linalg.norm((problem.values - problem.dark.mean(axis=0)) / problem.least_noise, axis=1))


def refuse_weak(problem: Problem, least: float) -> None:
    """Each standard needs one reading with this much signal."""
    if (lost := (problem.rows_in_cell > 0) & (problem.per_cell(_signal(problem) >= least) == 0)).any():
        raise InputError(
            f"the readings at {format_bands(problem.frequency, lost.any(axis=1))} hardly rise above the dark ones. "
            "Raise the level, and run `sixport check`."
        )


def _without_weak_rows(problem: Problem, notes: list[str]) -> Problem:
    """A reading that is all noise has no level to fit, and would get a sound standard blamed."""
    refuse_weak(problem, STRONG if problem.strict else _WEAK)
    if (weak := _signal(problem) < _WEAK).any():
        notes.append(f"{weak.sum()} readings were too weak, and are not in the fit. Raise the lowest level.")
    return problem.with_rows(~weak, problem.cell)


def distinct_standards(problem: Problem) -> tuple[Array, Array]:
    """At each frequency, the number of different known standards, and of unknown loads."""
    present = problem.rows_in_cell > 0
    known = present & problem.known
    close = np.abs(problem.defined[:, :, None] - problem.defined[:, None, :]) < _SAME_GAMMA
    repeats_earlier = np.tril(close & known[:, None, :], -1).any(axis=2)
    return (known & ~repeats_earlier).sum(axis=1), (present & ~problem.known).sum(axis=1)


def check_standards(problem: Problem) -> None:
    known, unknown = distinct_standards(problem)
    needed = 4 if problem.zero_c else 5
    if (few := (known + unknown < needed) | (known < 3)).any():
        other_way = "" if problem.zero_c else " Four known ones do if the junction has C = 0 (--assume-c-zero)."
        raise InputError(
            f"too few different standards at {format_bands(problem.frequency, few)}: {known[few].min()} known and "
            f"{unknown[few].min()} unknown. It takes {needed} loads with different Γ, at least four of them known. "
            f"Add an offset short or a mismatch whose Γ differs from the others' there.{other_way}"
        )
    if (mirror := best_circle(problem)[1] < RIVAL_MARGIN).any():
        raise InputError(
            f"the known standards lie on one circle at {format_bands(problem.frequency, mirror)}, within their "
            f"uncertainty, so Γ cannot be told from its mirror image in that circle. {MIRROR_REMEDY}"
        )
