"""Reading results of one port or two: our own CSV and Touchstone, anybody's Touchstone, and analysers' tables."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array, outer
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import flag_bits
from sixport_daq.core.positions import AXES
from sixport_daq.core.power import Power
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.results import BUDGET, PARAMETERS, Points, from_columns, subset
from sixport_daq.core.units import parse
from sixport_daq.files.analysers import (
    check_traces,
    hertz,
    names_traces,
    read_analyser_table,
    warn_of_remarks,
)
from sixport_daq.files.metadata import metadata_entry, users_metadata
from sixport_daq.files.positions import VISIT, PositionColumns
from sixport_daq.files.results import (
    CORRELATIONS,
    FORMATS,
    POWER_COLUMNS,
    POWER_VERSIONS,
    RELATIVE_UNIT,
    between_parameters,
)
from sixport_daq.files.storage import MEGABYTE, PathLike, check_version, read_text
from sixport_daq.files.table import HEADER_WITHIN, MAX_BYTES, Batch, Table, heading_key
from sixport_daq.files.touchstone import looks_like_touchstone, ports_by_name, read_touchstone

_LONGEST = 2000  # characters of a header that are looked at
_SINCE_VERSION_2 = ("u_readout", "u_model", "u_drift")
ESSENTIAL = ("frequency", "re", "im")
_OPTIONAL = ("u_re", "u_im", "corr", *(f"u_{source}" for source in BUDGET), "disagreement", *DETECTORS, "unix time")
_IMPEDANCE = ("resistance", "reactance")
_COLUMNS = ("load", *ESSENTIAL, *_OPTIONAL, *_IMPEDANCE, "flags", "z0")
ALIASES = {re.sub("[ _]", "", name.lower()): name for name in _COLUMNS}
ALIASES |= {"freq": "frequency", "f": "frequency", "frecuencia": "frequency", "carga": "load", "dut": "load"}
ALIASES |= {"real": "re", "imag": "im"}
_OF_TWO_PORTS = ("load", *ESSENTIAL, "u_re", "u_im", "corr", "flags", "z0", "disagreement", "unix time")
_TWO_PORT_ALIASES = {key: name for key, name in ALIASES.items() if name in _OF_TWO_PORTS}
_TWO_PORT_ALIASES |= {heading_key(name): name for name in ("parameter", *CORRELATIONS)}
_OUR_HEADINGS = [
    re.compile(rf'(?:^|[,;\t|])[ "]*{name} *(?:[(\[][^()]*[)\]])?[ "]*(?:$|[,;\t|])', re.IGNORECASE)
    for name in ("(?:frequency|freq|f|frecuencia)(?:[ _/][ a-z]*hz)?", "re(?:al)?", "im(?:ag)?")
]
_NOT_FINITE = {"nan": np.nan, "": np.nan, "inf": np.inf, "-inf": -np.inf}
_NOT_GAMMA = re.compile(r"k?(?:ohms?|Ω)|z|y|ms|dbm?|%|mu", re.IGNORECASE)  # in brackets after re or im
_INFORMATIVE = 0.1  # distance of Γ from a short or an open, from which a rounded impedance still shows its reference
_SAME_OHMS = 0.02  # relative; allows for a spreadsheet that saved only the digits it showed
_GAP_COMMENT = re.compile(r"! no value at (\S+) Hz(?: flags (.*))?")
_NEGATIVE = -1e-4  # an eigenvalue of a correlation matrix below this does not come from rounding its entries
_TRANSMISSION_CELL = re.compile(r'(?:^|[,;\t|])[ "]*S21[ "]*(?:$|[,;\t|])', re.IGNORECASE | re.MULTILINE)


class HoldsTwoPort(InputError):
    """A file that was to give a reflection has a two-port's results."""

    def __init__(self, path: PathLike) -> None:
        super().__init__(
            f"{path}: this is a 2-port file, and one reflection is needed here. In Python, read it with "
            "TwoPortSweep.read; its `s11` and `s22` are Sweeps, which can be saved as .s1p."
        )


def _covariance(path: PathLike, own: Array, between: Array | float = 0.0) -> Array:
    """From each parameter's u_re, u_im and correlation (points, parameters, 3), and the correlations `between` them."""
    size = 2 * own.shape[1]
    upper, real = np.zeros((len(own), size, size)), np.arange(0, size, 2)
    upper[:, real, real + 1], upper[:, between_parameters(size)] = own[..., 2], between
    correlation = np.nan_to_num(upper + upper.mT, posinf=0, neginf=0) + np.eye(size)
    if size > 2 and (np.linalg.eigvalsh(correlation)[:, 0] < _NEGATIVE).any():
        warn(f"{path}: its correlations contradict each other, as if rounded or edited. Use the file as it was saved.")
    with np.errstate(all="ignore"):
        return np.where(correlation == 0, 0, correlation * outer(own[..., :2].reshape(-1, size)))


def result_columns(table: Table, batch: Batch) -> dict[str, Array]:
    others = {"load", "flags", "frequency", "parameter", *AXES, VISIT, *(_IMPEDANCE if "z0" in table.entries else ())}
    names = [name for name in batch.cells if name not in others]
    numbers = {name: table.numbers(batch, name, _NOT_FINITE) for name in names}
    numbers["frequency"] = table.numbers(batch, "frequency")
    flags = table.flags(batch) if "flags" in batch.cells else np.zeros(len(batch.lines), dtype=int)
    if (unexplained := ~np.isfinite([numbers["re"], numbers["im"]]).all(axis=0) & (flags == 0)).any():
        raise table.error(batch.lines[unexplained.argmax()], "Γ is not finite, and no flag says why. Correct this row.")
    if (negative := numbers["frequency"] < 0).any():
        raise table.error(batch.lines[negative.argmax()], "the frequency is negative. Correct or remove this row.")
    unnamed = np.full(len(flags), Path(table.path).stem, dtype=object)
    return numbers | {"load": table.texts(batch, "load") if "load" in batch.cells else unnamed, "flags": flags}


def _stated_reference(path: PathLike, lines: dict[int, Any], column: Array | tuple[()] = ()) -> float | None:
    """The one reference impedance that `# z0:` lines or a column state."""
    places = {}
    for line, stated in lines.items():
        ohms = 0.0
        with suppress(InputError):
            ohms = parse(stated, "ohm")
        if ohms <= 0:
            raise InputError(f"{path}, line {line}: this '# z0:' line is damaged. Write it like '# z0: 75'.")
        places[ohms] = f"line {line}"
    if not np.all(np.greater(column, 0) & np.isfinite(column)):
        raise InputError(f"{path}: the column z0 needs a resistance above zero in each row. Fill it in.")
    places |= dict.fromkeys(np.unique(column).tolist(), "the column z0")
    if len(places) > 1:
        both = " and ".join(f"{ohms:g} Ω in {where}" for ohms, where in list(places.items())[:2])
        raise InputError(f"{path}: the reference impedance is {both}. Keep one file for each.")
    return next(iter(places), None)


def _in_ohms(table: Table, read: dict[str, Array], name: str) -> Array:
    return table.in_unit(name, read[name], ("ohm",))[0] if table.units[name] else read[name]


def _reference(table: Table, read: dict[str, Array]) -> float:
    """The stated one. Where a program dropped the `# z0:` line, the impedance columns give Z (1 - Γ) / (1 + Γ)."""
    if stated := _stated_reference(table.path, table.stated_z0(), _in_ohms(table, read, "z0") if "z0" in read else ()):
        return stated
    if not read.keys() >= set(_IMPEDANCE):
        return 50.0
    gamma = read["re"] + 1j * read["im"]
    real, imaginary = (_in_ohms(table, read, name) for name in _IMPEDANCE)
    with np.errstate(all="ignore"):
        implied = np.abs((real + 1j * imaginary) * (1 - gamma) / (1 + gamma))
    usable = np.isfinite(implied) & (implied > 0) & (np.minimum(np.abs(1 - gamma), np.abs(1 + gamma)) > _INFORMATIVE)
    if not usable.any() or abs((ohms := float(f"{np.median(implied[usable]):.4g}")) / 50 - 1) < _SAME_OHMS:
        return 50.0
    warn(f"{table.path} has no '# z0:' line. Going by its impedance columns, Γ is referred to {ohms:g} Ω.")
    return ohms


def _own(read: dict[str, Array]) -> Array:
    return np.column_stack([read["u_re"], read["u_im"], read["corr"]])


def _budget(path: PathLike, read: dict[str, Array]) -> dict[str, Array]:
    """The file has each source's size, and the shape of their sum."""
    total = _covariance(path, _own(read)[:, None])
    shares = np.array([read[f"u_{source}"] ** 2 for source in BUDGET])
    whole, stated = shares.sum(axis=0), ~np.isnan(read["u_re"] + read["u_im"])
    split = np.isfinite(whole) & ((whole > 0) | (read["u_re"] + read["u_im"] == 0))
    if not split.any() or (stated & ~split).any():
        return {"total": total}
    with np.errstate(all="ignore"):
        return dict(zip(BUDGET, total * (shares / np.where(whole, whole, 1))[..., None, None], strict=True))


def _reciprocal(path: PathLike, entries: dict[str, Any]) -> bool:
    """Takes that entry out, as it is not the user's."""
    if not isinstance(stated := entries.pop("reciprocal", False), bool):
        raise InputError(f"{path}: its line 'reciprocal:' must say true or false, not {stated!r}. Correct it.")
    return stated


def _two_port_columns(table: Table, batch: Batch) -> dict[str, Array]:
    names = [name.upper() for name in table.texts(batch, "parameter")]
    for line, name in zip(batch.lines, names, strict=True):
        if name not in PARAMETERS:
            raise table.error(line, f"the parameter is {name[:40]!r}. Write one of {', '.join(PARAMETERS)}.")
    places = np.array([*map(PARAMETERS.index, names)])
    return result_columns(table, batch) | {"parameter": places, "line": np.array(batch.lines)}


def _rows_of_points(table: Table, read: dict[str, Array]) -> Array:
    """(points, 4): each parameter's row, however the rows were sorted. Repeats of a point pair up in their order."""
    by_point: dict[tuple[str, float, float], list[list[int]]] = {}
    level = np.nan_to_num(read.get("level", 0 * read["frequency"]), nan=np.inf)
    for row, point in enumerate(zip(read["load"], read["frequency"], level, strict=True)):
        by_point.setdefault(point, [[] for _ in PARAMETERS])[read["parameter"][row]].append(row)
    for rows in by_point.values():
        if len(fewest := min(rows, key=len)) < len(most := max(rows, key=len)):
            name = PARAMETERS[rows.index(fewest)]
            raise table.error(
                read["line"][most[-1]],
                f"no {name} goes with this row of {read['load'][most[-1]]!r}. Each load and frequency needs all four "
                "parameters.",
            )
    points = np.concatenate([np.transpose(rows) for rows in by_point.values()])
    return np.asarray(points[points.min(axis=1).argsort()])


def _adopt_power(table: Table) -> None:
    """Only in our own units, as another program's table may mean anything by "level"."""
    names = {heading_key(name): name for name in ("level", *POWER_COLUMNS)}
    for heading, unit in list(table.unknown_units.items()):
        key = heading_key(re.sub(r"[][()/]", "", heading)).removesuffix(heading_key(unit))
        if (name := names.get(key)) is None:
            continue
        units = ["dB"] if name.startswith("u_") else ["dBm"] + [RELATIVE_UNIT] * (name != "level")
        if name in table.units:
            raise InputError(f"{table.path}: there are two columns for {name}. Remove one.")
        if unit.lower() in map(str.lower, units):
            table.adopt(heading, name)
        else:
            warn(f"{table.path}: the column {heading!r} is left out. It is read only as '{name} ({units[0]})'.")


def _power(table: Table, read: dict[str, Array]) -> Power | None:
    if not (units := {table.units[name].lower() for name in POWER_COLUMNS[::2] if name in read}):
        return None
    if len(units) > 1:
        raise InputError(f"{table.path}: one column of power is in dBm, and one is relative. Correct the header.")
    unknown = np.full(len(read["re"]), np.nan)
    incident, u_incident, absorbed, u_absorbed = (read.get(name, unknown) for name in POWER_COLUMNS)
    return Power(incident, u_incident, absorbed, u_absorbed, absolute=units == {"dbm"})


def _gathered(table: Table, columns: Callable[[Table, Batch], dict[str, Array]]) -> dict[str, Array]:
    """With NaN for the columns that it lacks, or 0 for the parts of the budget that an earlier version did not have."""
    for name in ("re", "im"):
        if _NOT_GAMMA.fullmatch(unit := table.units[name]):
            raise InputError(
                f"{table.path}: the column {name} is in {unit!r}, and Γ has no unit. Give Γ as plain numbers."
            )
    _adopt_power(table)
    if not (read := table.gather(columns)):
        raise InputError(f"{table.path}: there are no rows below the header. Check that this is the right file.")
    zero = np.zeros(len(read["re"]))
    return dict.fromkeys((*_OPTIONAL, *CORRELATIONS), zero + np.nan) | dict.fromkeys(_SINCE_VERSION_2, zero) | read


def _read_csv(path: PathLike, text: str) -> Points:
    table = Table(path, text, ALIASES, ESSENTIAL)
    by_parameter = "parameter" in map(str.lower, table.unknown_units) and _TRANSMISSION_CELL.search(text)
    if by_parameter or table.entries.get("format") == FORMATS[2].name:
        raise HoldsTwoPort(path)
    metadata = table.metadata(FORMATS[1].name, POWER_VERSIONS[1])
    check_traces(path, (table.units["re"], table.units["im"]))
    warn_of_remarks(path, table.lines_above())
    places = PositionColumns(table)

    def columns(table: Table, batch: Batch) -> dict[str, Array]:
        check_traces(path, (cell for name, cells in batch.unknown.items() if names_traces(name) for cell in cells))
        return result_columns(table, batch) | places.read(batch)

    read = _gathered(table, columns)
    points = _rows(table, read, _budget(path, read), metadata)
    detectors = np.column_stack([read[detector] for detector in DETECTORS])
    return replace(points, detectors=detectors, position=places.gathered(read))


def _rows(table: Table, read: dict[str, Array], budget: dict[str, Array], metadata: dict[str, Any]) -> Points:
    """Each row as a point of one port."""
    columns: list[Any] = [read[name] for name in ("flags", "load", "unix time", "disagreement")]
    points = Points(hertz(table, read["frequency"]), read["re"] + 1j * read["im"], budget, *columns)
    return replace(
        points, z0=_reference(table, read), metadata=metadata, level=read.get("level"), power=_power(table, read)
    )


def _read_two_port_csv(path: PathLike, text: str) -> Points:
    table = Table(path, text, _TWO_PORT_ALIASES, ESSENTIAL)
    reciprocal, metadata = _reciprocal(path, table.entries), table.metadata(FORMATS[2].name, POWER_VERSIONS[2])
    if "parameter" not in table.units:
        raise InputError(f"{path}: a two-port's table needs the column parameter. Read a reflection with Sweep.read.")
    read = _gathered(table, _two_port_columns)
    rows, each = _rows_of_points(table, read), _rows(table, read, {}, metadata)
    correlation = np.column_stack([read[name] for name in CORRELATIONS])[rows].reshape(-1, 8, 8)
    return replace(
        subset(each, rows[:, 0]),
        s_matrix=from_columns(each.gamma[rows]),
        budget={"total": _covariance(path, _own(read)[rows], correlation[:, between_parameters(8)])},
        flag_bits=np.bitwise_or.reduce(each.flag_bits[rows], axis=1),
        reciprocal=reciprocal,
    )


def _bare(frequency: Array, s: Array, covariance: Array, bits: Array, load: Array, **described: Any) -> Points:
    """With no times, disagreements or readings."""
    return Points(frequency, s, {"total": covariance}, bits, load, *np.full((2, len(s)), np.nan), **described)


def _read_touchstone(path: PathLike, ports: int) -> Points:
    """Our own has uncertainties and flags in its comments, and points with no value too."""
    data, size = read_touchstone(path, ports=ports, z0=None, keeps_flags=True), ports**2
    entries = {key: value for line in data.comments.get(0, ()) for key, value in metadata_entry(line).items()}
    if ours := entries.get("format") == FORMATS[ports].name:
        check_version(path, entries.get("version"), FORMATS[ports].version)
    entries, count = entries if ours else {}, len(data.frequency)
    own, between = np.full((count, size, 3), np.nan), np.zeros((count, between_parameters(2 * size).sum()))
    frequency, bits = data.frequency.tolist(), [0] * count
    own_comment = re.compile(rf"! u((?: \S+){{{3 * size}}})(?: flags ([a-z -]+))?")
    between_comment = re.compile(rf"! corr((?: \S+){{{between.shape[1]}}})")
    for row, comment in ((n - 1, line.strip()) for n, lines in data.comments.items() for line in lines if ours):
        try:
            if stated := own_comment.fullmatch(comment):
                own[row].flat = [*map(float, stated[1].split())]
                bits[row] |= flag_bits((stated[2] or "").split())  # the row may be a repeat
            elif stated := between_comment.fullmatch(comment):
                between[row] = [*map(float, stated[1].split())]
            elif gap := _GAP_COMMENT.fullmatch(comment):
                frequency.append(float(gap[1]))
                bits.append(flag_bits((gap[2] or "").split()))
            elif re.match(r"! (u|corr) (nan|-?\d)", comment):
                raise ValueError(comment)
        except ValueError as problem:
            raise InputError(f"{path}: the comment {comment[:80]!r} is damaged. Correct or remove it.") from problem
    gaps = ((0, len(frequency) - count), (0, 0), (0, 0))
    s, covariance = (np.pad(part, gaps, constant_values=np.nan) for part in (data.s, _covariance(path, own, between)))
    load = np.full(len(s), str(entries.get("load", Path(path).stem.removesuffix(f".s{ports}p"))), dtype=object)
    described = {"reciprocal": ports > 1 and _reciprocal(path, entries), "metadata": users_metadata(entries)}
    points = _bare(np.array(frequency), s, covariance, np.array(bits), load, z0=data.z0, **described)
    return subset(points, np.argsort(frequency, kind="stable"))


def _read_export(path: PathLike, text: str, head: list[str]) -> Points:
    stated = {line: entry["z0"] for line, entry in enumerate(map(metadata_entry, head), 1) if "z0" in entry}
    z0 = _stated_reference(path, stated) or 50.0
    load, frequency, gamma = read_analyser_table(path, text, z0)
    return _bare(frequency, gamma, np.full((len(load), 2, 2), np.nan), np.zeros(len(load), dtype=int), load, z0=z0)


def _head(text: str) -> list[str]:
    return text[:MEGABYTE].split("\n")[:HEADER_WITHIN]


def table_text(path: PathLike) -> str | None:
    """None for Touchstone, which a name like a table's may hide, as browsers and editors add ".txt"."""
    if Path(path).suffix.lower() not in (".csv", ".tsv", ".txt", ".prn", ".xlsx", ".xlsm", ".xls", ".ods"):
        return None
    text = read_text(path, MAX_BYTES)
    return None if looks_like_touchstone(path, _head(text)) else text


def read_results(path: PathLike, ports: int | None = 1) -> Points:
    """With `ports` None, those of as many ports as the file has."""
    if ports is None:
        with suppress(HoldsTwoPort):
            return read_results(path, 1)
        ports = 2
    if ports == 1 and ports_by_name(path) == 2:
        raise HoldsTwoPort(path)
    if (text := table_text(path)) is None:
        return _read_touchstone(path, ports)
    if ports == 2:
        return _read_two_port_csv(path, text)
    head = _head(text)
    stamped = any("format" in metadata_entry(line) for line in head if "sixport-" in line)
    headed = any(all(heading.search(line[:_LONGEST]) for heading in _OUR_HEADINGS) for line in head)
    framed = any(line.startswith("BEGIN") for line in head)
    return _read_csv(path, text) if stamped or (headed and not framed) else _read_export(path, text, head)
