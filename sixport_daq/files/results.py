"""Writing results of one port or two, as CSV and as Touchstone.

Both keep each point's flags and its whole covariance, and say how it was measured. A CSV has a row per parameter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array, as_xy
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.intervals import correlations, rms_distance
from sixport_daq.core.positions import count_spots, stated_axes
from sixport_daq.core.power import RELATIVE, power_columns
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.results import (
    BUDGET,
    PARAMETERS,
    RECIPROCAL,
    TRANSMISSIONS,
    P,
    Points,
    as_columns,
    has_value,
    is_by_level,
    levels_of,
    parameter,
    subset,
)
from sixport_daq.core.transmission import group_delay
from sixport_daq.files.cells import number_rows, text_cell, to_digits
from sixport_daq.files.metadata import metadata_lines
from sixport_daq.files.positions import position_cells, position_headings
from sixport_daq.files.storage import PathLike, atomic_write, check_writable


class _Format(NamedTuple):
    name: str
    version: int


FORMATS = {1: _Format("sixport-results", 2), 2: _Format("sixport-two-port-results", 1)}  # by the number of ports
MAP_VERSION = 3  # only for one port's table with positions, which a reader of version 2 would lose
POWER_VERSIONS = {1: 4, 2: 2}  # by the number of ports; likewise only for a table with levels or power
POWER_COLUMNS = ("incident power", "u_incident", "absorbed power", "u_absorbed")
RELATIVE_UNIT = "dB relative"  # in the headings, which outlast the comments
PICK_A_LEVEL = "Keep them as .csv, or pick one: with `select(level=)` in Python, or with --level."
# A two-port's row has two lines of the correlation matrix: of its own Re and Im with those of each parameter.
CORRELATIONS = [f"corr_{own}_{name}_{other}" for own in ("re", "im") for name in PARAMETERS for other in ("re", "im")]
_BATCH = 2000  # rows


def between_parameters(size: int) -> Array:
    """Which of a covariance's entries above its diagonal join two parameters: 24 of an 8x8, and none of a 2x2."""
    return np.arange(size)[:, None] // 2 < np.arange(size) // 2


def check_result_path(path: PathLike, ports: int = 1) -> None:
    if Path(path).suffix.lower() not in (f".s{ports}p", ".csv"):
        what = "results" if ports == 1 else "a two-port's results"
        raise InputError(f"{path}: {what} are saved as .s{ports}p (Touchstone) or .csv. End the name in one of these.")
    check_writable(path)


def _correlations(points: Points) -> tuple[Array, Array]:
    """An unknown correlation is written as nan for one port, and as 0 for two."""
    u, correlation = correlations(points.covariance)
    return u, correlation if points.ports == 1 else np.nan_to_num(correlation, posinf=0, neginf=0)


def _stamp(points: Points, mark: str, **more: Any) -> str:
    name, version = FORMATS[points.ports]
    own = {"format": name, "version": version, "z0": float(points.z0)}
    own |= {"reciprocal": bool(points.reciprocal)} if points.ports > 1 else {}
    return metadata_lines(own | more, points.metadata, mark) + f"{mark} {RECIPROCAL}\n" * bool(points.reciprocal)


def has_power(points: Points) -> bool:
    return points.level is not None or points.power is not None


def _power_columns(points: Points) -> dict[str, Array]:
    """By their headings."""
    columns = {} if points.level is None else {"level (dBm)": points.level}
    if points.power:
        units = ["dBm" if points.power.absolute else RELATIVE_UNIT, "dB"] * 2
        for name, unit, values in zip(POWER_COLUMNS, units, power_columns(points.power), strict=True):
            columns[f"{name} ({unit})"] = to_digits(values, np.array(4 if name.startswith("u_") else 8))
    return columns


def _csv_header(points: Points, more: Sequence[str]) -> str:
    places, measured = position_headings(stated_axes(points.position)), ["re", "im", "u_re", "u_im", "corr", "flags"]
    shares = [*(f"u_{source}" for source in BUDGET), "disagreement"]
    if points.ports == 1:
        unit = "W" if str(points.metadata.get("unit")) == "W" else "V"
        columns = [*measured, "return loss (dB)", "vswr", "resistance (ohm)", "reactance (ohm)", *shares]
        columns += [*(f"{detector} ({unit})" for detector in DETECTORS), "unix time (s)"]
    else:
        columns = ["parameter", *measured, "magnitude (dB)", "phase (deg)", "group delay (s)", "u_group_delay (s)"]
        columns += [*shares, "unix time (s)", *CORRELATIONS]
    version = MAP_VERSION if places else FORMATS[points.ports].version
    stamp = _stamp(points, "#", version=POWER_VERSIONS[points.ports] if has_power(points) else version)
    stamp += f"# {RELATIVE}\n" if points.power and not points.power.absolute else ""
    return stamp + ",".join(["load", *places, "frequency (Hz)", *columns, *more]) + "\n"


def _shares(points: Points) -> list[Array]:
    """The size of each part of one parameter's budget, and then the disagreement."""
    unknown = np.full((len(points), 2, 2), np.nan)
    with np.errstate(all="ignore"):
        return [*(rms_distance(points.budget.get(source, unknown)) for source in BUDGET), points.disagreement]


def _one_port_rows(points: Points, axes: Sequence[int], more: Array) -> str:
    quoted = {load: text_cell(load) for load in set(points.load)}
    ohms, (u, correlation) = points.impedance, _correlations(points)
    measured = [(points.frequency, 15), (points.gamma.real, 10), (points.gamma.imag, 10), (u[:, 0], 5), (u[:, 1], 5)]
    derived = [(column, 6) for column in (points.return_loss, points.vswr, ohms.real, ohms.imag)]
    derived += [(column, 3) for column in _shares(points)]
    derived += [*((column, 8) for column in points.detectors.T), (np.round(points.time, 3), 15)]
    starts = [quoted[load] + "," for load in points.load]
    if points.position is not None:
        starts = [start + position_cells(at, axes) for start, at in zip(starts, points.position.tolist(), strict=True)]
    before = number_rows([*measured, (correlation[:, 0, 1].round(7), 7)])
    after = number_rows([*derived, *((column, 10) for column in more)])
    rows = zip(starts, before, map(" ".join, points.flags), after, strict=True)
    return "".join([f"{start}{first},{flags},{rest}\n" for start, first, flags, rest in rows])


def _delays(points: Points) -> Array:
    """(parameters, 2, points): each one's group delay and its uncertainty, where it has a sound one."""
    delays = np.full((len(PARAMETERS), 2, len(points)), np.nan)
    for name in TRANSMISSIONS:
        each = group_delay(parameter(points, name))
        delays[PARAMETERS.index(name)] = np.where(each.flag_bits, np.nan, [each.delay, each.uncertainty])
    return delays


def _two_port_rows(points: Points, delays: Array, more: Array) -> str:
    (u, correlation), rows = _correlations(points), []
    layout = "%s,%.15g,%s,%.10g,%.10g,%.5g,%.5g,%.7f,%s,%.6g,%.6g,%.6g" + ",%.3g" * (len(BUDGET) + 2) + ",%.3f"
    layout += ",%.7f" * len(CORRELATIONS) + ",%.10g" * len(more) + "\n"
    loads, flags = [text_cell(load) for load in points.load], [" ".join(names) for names in points.flags]
    for place, name in enumerate(PARAMETERS):
        one, own = parameter(points, name), slice(2 * place, 2 * place + 2)
        measured = [one.gamma.real, one.gamma.imag, *u[:, own].T, correlation[:, own, own][:, 0, 1]]
        derived = [-one.return_loss, one.phase, *delays[place], *_shares(one), one.time]
        derived += [*correlation[:, own].reshape(len(one), -1).T, *more]
        columns = zip(loads, one.frequency, [name] * len(one), *measured, flags, *derived, strict=True)
        rows.append(map(layout.__mod__, columns))
    return "".join(map("".join, zip(*rows, strict=True)))


def csv_text(points: Points, header: bool = True, more: dict[str, Any] | None = None) -> Iterator[str]:
    """In pieces, so that a million points need little memory. `more` are further columns, by their headings."""
    more = _power_columns(points) | {heading: np.ravel(values) for heading, values in (more or {}).items()}
    if header:
        yield _csv_header(points, list(more))
    further, axes = np.array(list(more.values())).reshape(len(more), len(points)), stated_axes(points.position)
    delays, step = _delays(points) if points.ports > 1 else None, _BATCH // points.ports**2
    for rows in (slice(start, start + step) for start in range(0, len(points), step)):
        if delays is None:
            yield _one_port_rows(subset(points, rows), axes, further[:, rows])
        else:
            yield _two_port_rows(subset(points, rows), delays[..., rows], further[:, rows])


def _touchstone_text(points: Points) -> Iterator[str]:
    yield _stamp(points, "!", load=str(points.load[0]))
    if points.ports == 1:
        yield "! After each row: standard uncertainty of Re and Im, their correlation, and any flags\n"
    else:
        yield "! After each row: for each parameter the standard uncertainty of Re and Im and their correlation; "
        yield "flags\n! Below each row: the correlations between the parameters\n"
    yield f"# Hz S RI R {points.z0:.10g}\n"
    (u, correlation), count = _correlations(points), points.ports**2
    real, between = np.arange(0, 2 * count, 2), correlation[:, between_parameters(2 * count)]
    own = np.dstack([u[:, real], u[:, real + 1], correlation[:, real, real + 1]]).reshape(len(u), -1)
    numbers = np.column_stack([points.frequency, as_xy(as_columns(points.s_matrix)).reshape(len(u), -1), own])
    row = "%.15g" + " %r %r" * count + " ! u" + " %.5g %.5g %.7f" * count + "%s\n"
    row += ("! corr" + " %.7f" * between.shape[1] + "\n") * (count > 1)
    for values, below, names, known in zip(numbers, between, points.flags, has_value(points), strict=True):
        flags = f" flags {' '.join(names)}" if names else ""
        yield (
            row % (*values.tolist(), flags, *below.tolist()) if known else f"! no value at {values[0]:.15g} Hz{flags}\n"
        )


def refuse_levels(points: Points, purpose: str) -> None:
    if is_by_level(points):
        raise InputError(f"{purpose} takes one level, and these results have {len(levels_of(points))}. {PICK_A_LEVEL}")


def trace_order(points: Points, purpose: str) -> Array:
    """The indices by rising frequency, if the points are one load's."""
    if len(loads := dict.fromkeys(points.load)) > 1:
        names = ", ".join(map(repr, list(loads)[:8]))
        raise InputError(f"{purpose} takes one load, and there are {len(loads)}: {names}. Pick one with --load.")
    if (spots := count_spots(points.position)) > 1:
        raise InputError(
            f"{purpose} takes one spot, and this is a map of {spots}. Keep the map as .csv, or pick a spot: with "
            "`select(x=, y=)` in Python, or with --x and --y of `plot`."
        )
    refuse_levels(points, purpose)
    if len(np.unique(points.frequency)) < len(points):
        raise InputError(f"{purpose} takes each frequency once, and these results repeat some.")
    return np.argsort(points.frequency)


def one_trace(points: P, purpose: str) -> P:
    return subset(points, trace_order(points, purpose))


def write_results(path: PathLike, points: Points) -> None:
    check_result_path(path, points.ports)
    if not len(points):
        raise InputError(f"{path}: there are no points to save.")
    missing = ~has_value(points)
    points = replace(
        points, flag_bits=points.flag_bits.astype(int) | Flag.NO_VALUE * (missing & (points.flag_bits == 0))
    )
    if as_touchstone := Path(path).suffix.lower() != ".csv":
        points = one_trace(points, "a Touchstone file")
        if missing.all():
            raise InputError(
                f"{path}: no point has a value, so Touchstone cannot hold these results. Save them as .csv."
            )
        if count := np.count_nonzero(missing):
            warn(f"{path}: {count} points have no value, which Touchstone can hold only as comments. CSV keeps them.")
    with atomic_write(path) as file:
        file.writelines(text.encode() for text in (_touchstone_text if as_touchstone else csv_text)(points))
