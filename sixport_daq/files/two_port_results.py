"""A two-port's results as CSV and as Touchstone. Both keep each point's flags and its whole 8x8 covariance."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag, flag_bits, flag_names
from sixport_daq.core.intervals import rms_distance
from sixport_daq.core.results import BUDGET
from sixport_daq.core.transmission import group_delay
from sixport_daq.core.two_ports import (
    PARAMETERS,
    RECIPROCAL,
    TRANSMISSIONS,
    TwoPortPoints,
    as_columns,
    from_columns,
    parameter,
    two_port_subset,
)
from sixport_daq.files.analysers import hertz
from sixport_daq.files.metadata import metadata_entry, metadata_lines, users_metadata
from sixport_daq.files.names import text_cell
from sixport_daq.files.results import (
    ALIASES,
    ESSENTIAL,
    TWO_PORT_FORMAT,
    check_plain_numbers,
    check_result_path,
    result_columns,
    stated_reference,
    table_text,
    trace_order,
    warn_of_gaps,
)
from sixport_daq.files.storage import PathLike, atomic_write, check_version
from sixport_daq.files.table import Batch, Table, heading_key
from sixport_daq.files.touchstone import read_touchstone

VERSION = 1
_BATCH = 500
_PARTS = ("re", "im")
# A row's two lines of the correlation matrix: of its own Re and Im with those of each parameter.
_CORRELATIONS = [f"corr_{own}_{name}_{other}" for own in _PARTS for name in PARAMETERS for other in _PARTS]
_READ = ("load", "parameter", *ESSENTIAL, "u_re", "u_im", "corr", "flags", "z0", "disagreement", "unix time")
_ALIASES = {key: name for key, name in ALIASES.items() if name in _READ}
_ALIASES |= {heading_key(name): name for name in ("parameter", *_CORRELATIONS)}
_RE, _IM = np.arange(0, 8, 2), np.arange(1, 8, 2)
_ROW, _COLUMN = np.nonzero(np.arange(8)[:, None] // 2 < np.arange(8) // 2)  # the 24 entries that join two parameters
_OWN_COMMENT = re.compile(r"! u((?: \S+){12})(?: flags ([a-z -]+))?")
_BETWEEN_COMMENT = re.compile(r"! corr((?: \S+){24})")
_GAP_COMMENT = re.compile(r"! no value at (\S+) Hz(?: flags (.*))?")
_NEGATIVE = -1e-4  # an eigenvalue of a correlation matrix below this does not come from rounding its entries


def _split(covariance: Array) -> tuple[Array, Array]:
    """Standard uncertainties (points, 8) and correlations (points, 8, 8)."""
    with np.errstate(all="ignore"):
        u = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        return u, np.nan_to_num(covariance / (u[:, :, None] * u[:, None, :]), posinf=0, neginf=0)


def _joined(path: PathLike, u: Array, own: Array, between: Array) -> Array:
    """The covariance, from `u`, each parameter's own correlation (points, 4) and those between them (points, 24)."""
    upper = np.zeros((len(u), 8, 8))
    upper[:, _RE, _IM], upper[:, _ROW, _COLUMN] = own, between
    correlation = np.nan_to_num(upper + upper.mT, posinf=0, neginf=0) + np.eye(8)
    if (np.linalg.eigvalsh(correlation)[:, 0] < _NEGATIVE).any():
        warn(f"{path}: its correlations contradict each other, as if rounded or edited. Use the file as it was saved.")
    with np.errstate(all="ignore"):
        return np.asarray(correlation * u[:, :, None] * u[:, None, :])


def _stamp(points: TwoPortPoints, mark: str, **more: str) -> str:
    own = {"format": TWO_PORT_FORMAT, "version": VERSION, "z0": float(points.z0), "reciprocal": bool(points.reciprocal)}
    return metadata_lines(own | more, points.metadata, mark) + f"{mark} {RECIPROCAL}\n" * bool(points.reciprocal)


def _csv_rows(points: TwoPortPoints, delays: Array) -> Iterator[str]:
    """`delays` is (points, 4, 2): each parameter's group delay and its uncertainty."""
    u, correlation = _split(points.covariance)
    unknown, rows = np.full((len(points), 2, 2), np.nan), []
    layout = "%s,%.15g,%s,%.10g,%.10g,%.5g,%.5g,%.7f,%s,%.6g,%.6g,%.6g" + ",%.3g" * (len(BUDGET) + 2) + ",%.3f"
    layout += ",%.7f" * len(_CORRELATIONS) + "\n"
    loads, flags = [text_cell(load) for load in points.load], [" ".join(names) for names in points.flags]
    for place, name in enumerate(PARAMETERS):
        one, own = parameter(points, name), slice(2 * place, 2 * place + 2)
        with np.errstate(all="ignore"):
            shares = [rms_distance(one.budget.get(source, unknown)) for source in BUDGET]
        measured = [one.gamma.real, one.gamma.imag, *u[:, own].T, correlation[:, _RE[place], _IM[place]]]
        derived = [-one.return_loss, one.phase, *delays[:, place].T, *shares, one.disagreement, one.time]
        columns = [loads, one.frequency, [name] * len(one), *measured, flags, *derived]
        rows.append(map(layout.__mod__, zip(*columns, *correlation[:, own].reshape(len(one), -1).T, strict=True)))
    return map("".join, zip(*rows, strict=True))


def two_port_csv_text(points: TwoPortPoints, header: bool = True) -> Iterator[str]:
    """In pieces, so that many points need little memory."""
    if header:
        columns = ["load", "frequency (Hz)", "parameter", "re", "im", "u_re", "u_im", "corr", "flags", "magnitude (dB)"]
        columns += ["phase (deg)", "group delay (s)", "u_group_delay (s)", *(f"u_{source}" for source in BUDGET)]
        yield _stamp(points, "#") + ",".join([*columns, "disagreement", "unix time (s)", *_CORRELATIONS]) + "\n"
    delays = np.full((len(points), 4, 2), np.nan)
    for name in TRANSMISSIONS:
        found = group_delay(parameter(points, name))
        sound = found.flag_bits == 0
        delays[sound, PARAMETERS.index(name)] = np.column_stack([found.delay, found.uncertainty])[sound]
    for start in range(0, len(points), _BATCH):
        rows = slice(start, start + _BATCH)
        yield "".join(_csv_rows(two_port_subset(points, rows), delays[rows]))


def _touchstone_text(points: TwoPortPoints) -> Iterator[str]:
    yield _stamp(points, "!", load=str(points.load[0]))
    yield "! After each row: for each parameter the standard uncertainty of Re and Im and their correlation; flags\n"
    yield f"! Below each row: the correlations between the parameters\n# Hz S RI R {points.z0:.10g}\n"
    u, correlation = _split(points.covariance)
    stated = np.stack([u[:, _RE], u[:, _IM], correlation[:, _RE, _IM]], axis=-1)  # (points, 4, 3)
    rows = zip(
        points.frequency, as_columns(points.s), stated, correlation[:, _ROW, _COLUMN], points.flag_bits, strict=True
    )
    for frequency, s, own, between, bits in rows:
        flags = f" flags {' '.join(flag_names(int(bits)))}" if bits else ""
        if not np.isfinite(s).all():
            yield f"! no value at {frequency:.15g} Hz{flags}\n"
            continue
        values = " ".join(f"{value.real!r} {value.imag!r}" for value in s.tolist())
        sizes = " ".join(f"{u_re:.5g} {u_im:.5g} {mixed:.7f}" for u_re, u_im, mixed in own)
        yield f"{frequency:.15g} {values} ! u {sizes}{flags}\n! corr {' '.join(f'{r:.7f}' for r in between)}\n"


def write_two_port_results(path: PathLike, points: TwoPortPoints) -> None:
    check_result_path(path, ports=2)
    if not len(points):
        raise InputError(f"{path}: there are no points to save.")
    missing = np.asarray(~np.isfinite(points.s).all(axis=(1, 2)))
    points = replace(
        points, flag_bits=points.flag_bits.astype(int) | Flag.NO_VALUE * (missing & (points.flag_bits == 0))
    )
    if as_touchstone := Path(path).suffix.lower() == ".s2p":
        points = two_port_subset(points, trace_order(points, "a Touchstone file"))
        warn_of_gaps(path, missing)
    with atomic_write(path) as file:
        file.writelines(text.encode() for text in (_touchstone_text if as_touchstone else two_port_csv_text)(points))


def _reciprocal(path: PathLike, entries: dict[str, Any]) -> bool:
    """Takes that entry out, as it is not the user's."""
    if not isinstance(stated := entries.pop("reciprocal", False), bool):
        raise InputError(f"{path}: its line 'reciprocal:' must say true or false, not {stated!r}. Correct it.")
    return stated


def _columns(table: Table, batch: Batch) -> dict[str, Array]:
    names = [name.upper() for name in table.texts(batch, "parameter")]
    for line, name in zip(batch.lines, names, strict=True):
        if name not in PARAMETERS:
            raise table.error(line, f"the parameter is {name[:40]!r}. Write one of {', '.join(PARAMETERS)}.")
    rest = replace(batch, cells={name: cells for name, cells in batch.cells.items() if name != "parameter"})
    return result_columns(table, rest) | {
        "parameter": np.array([*map(PARAMETERS.index, names)]),
        "line": np.array(batch.lines),
    }


def _rows_of_points(table: Table, read: dict[str, Array]) -> Array:
    """(points, 4): each parameter's row, however the rows were sorted. Repeats of a point pair up in their order."""
    found: dict[tuple[str, float], list[list[int]]] = {}
    for row, (load, frequency, place) in enumerate(
        zip(read["load"], read["frequency"], read["parameter"], strict=True)
    ):
        found.setdefault((load, frequency), [[] for _ in PARAMETERS])[place].append(row)
    for rows in found.values():
        if len(fewest := min(rows, key=len)) < len(most := max(rows, key=len)):
            name = PARAMETERS[rows.index(fewest)]
            raise table.error(
                read["line"][most[-1]],
                f"no {name} goes with this row of {read['load'][most[-1]]!r}. Each load and frequency needs all four "
                "parameters.",
            )
    points = np.concatenate([np.transpose(rows) for rows in found.values()])
    return np.asarray(points[points.min(axis=1).argsort()])


def _read_csv(path: PathLike, text: str) -> TwoPortPoints:
    table = Table(path, text, _ALIASES, ESSENTIAL)
    reciprocal = _reciprocal(path, table.entries)
    metadata = table.metadata(TWO_PORT_FORMAT, VERSION)
    if "parameter" not in table.units:
        raise InputError(f"{path}: a two-port's table needs the column parameter. Read a reflection with Sweep.read.")
    check_plain_numbers(table)
    if not (read := table.gather(_columns)):
        raise InputError(f"{path}: there are no rows below the header. Check that this is the right file.")
    rows = _rows_of_points(table, read)
    read = dict.fromkeys((*_READ, *_CORRELATIONS), np.full(len(read["re"]), np.nan)) | read
    first, u = rows[:, 0], np.column_stack([read["u_re"], read["u_im"]])[rows].reshape(-1, 8)
    between = np.column_stack([read[name] for name in _CORRELATIONS])[rows].reshape(-1, 8, 8)[:, _ROW, _COLUMN]
    return TwoPortPoints(
        hertz(table, read["frequency"])[first],
        from_columns((read["re"] + 1j * read["im"])[rows]),
        {"total": _joined(path, u, read["corr"][rows], between)},
        np.bitwise_or.reduce(read["flags"][rows], axis=1),
        read["load"][first],
        read["unix time"][first],
        read["disagreement"][first],
        reciprocal,
        stated_reference(table, {name: read[name] for name in table.units}) or 50.0,
        metadata,
    )


def _read_s2p(path: PathLike) -> TwoPortPoints:
    data = read_touchstone(path, ports=2, z0=None, keeps_flags=True)
    entries = {key: value for line in data.comments.get(0, ()) for key, value in metadata_entry(line).items()}
    if ours := entries.get("format") == TWO_PORT_FORMAT:
        check_version(path, entries.get("version"), VERSION)
    entries, count = entries if ours else {}, len(data.frequency)
    own, between = np.full((count, 4, 3), np.nan), np.zeros((count, 24))
    frequency, bits = data.frequency.tolist(), [0] * count
    for row, comment in ((n - 1, line.strip()) for n, lines in data.comments.items() for line in lines if ours):
        try:
            if stated := _OWN_COMMENT.fullmatch(comment):
                own[row] = np.array(stated[1].split(), dtype=float).reshape(4, 3)
                bits[row] |= flag_bits((stated[2] or "").split())  # the row may be a repeat
            elif stated := _BETWEEN_COMMENT.fullmatch(comment):
                between[row] = np.array(stated[1].split(), dtype=float)
            elif gap := _GAP_COMMENT.fullmatch(comment):
                frequency.append(float(gap[1]))
                bits.append(flag_bits((gap[2] or "").split()))
            elif re.match(r"! (u|corr) (nan|-?\d)", comment):
                raise ValueError(comment)
        except ValueError as problem:
            raise InputError(f"{path}: the comment {comment[:80]!r} is damaged. Correct or remove it.") from problem
    order, unknown = np.argsort(frequency), np.full(len(frequency), np.nan)
    s, covariance = (
        np.concatenate([values, np.full((len(frequency) - count, *values.shape[1:]), np.nan)])[order]
        for values in (data.s, _joined(path, own[..., :2].reshape(-1, 8), own[..., 2], between))
    )
    load = np.full(len(s), str(entries.get("load", Path(path).stem.removesuffix(".s2p"))), dtype=object)
    described = (_reciprocal(path, entries), data.z0, users_metadata(entries))
    return TwoPortPoints(
        np.array(frequency)[order], s, {"total": covariance}, np.array(bits)[order], load, unknown, unknown, *described
    )


def read_two_port_results(path: PathLike) -> TwoPortPoints:
    return _read_s2p(path) if (text := table_text(path)) is None else _read_csv(path, text)
