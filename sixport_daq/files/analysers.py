"""Γ from the tables that network analysers and simulators export, and which of their traces are reflections.

Keysight PNA: `Freq(Hz),S11(REAL),S11(IMAG)` between BEGIN and END. FieldFox: the header is in `! DATA` comments.
Keysight ENA: `Frequency, Formatted Data, Formatted Data`. Rohde & Schwarz: `freq[Hz];re:Trc1_S11;im:Trc1_S11;`.
LibreVNA: `Frequency,S11_Real,S11_Imaginary`. HFSS: `Freq [GHz],"re(S(1,1)) []","im(S(1,1)) []"`.
"""

import re
import unicodedata
from collections.abc import Iterable
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.results import FAR_ABOVE_ONE
from sixport_daq.files.rows import LONGEST, cells_of
from sixport_daq.files.storage import PathLike
from sixport_daq.files.table import HEADER_WITHIN, Batch, Table, heading_key

_LONGEST_NAME = 300  # characters of a heading or a remark that are looked at
# S21, Sdd21, S2,1, S10_1, or with the ports' own names S(out,in), St(T2,T1) and S(2:1,1:1).
_PARAMETER = re.compile(
    r"(?:(?<![a-z])|(?<=\b(?:re|im|db))|(?<=\b(?:mag|ang)))([szyhgt])([dcs]{2})?(?:"
    r"t?[(\[]\s*([^(),\s]+)\s*,\s*([^(),\s]+)\s*[)\]]"
    r"|[\s_{]*(?![1-9]{2}_)(\d\d?)[,_](\d\d?)(?!\d)"  # but S11_2 is a second S11
    r"|[\s(\[{_-]*([1-9])[\s_]?([1-9])(?!\d))",
    re.IGNORECASE,
)
# A, R1, b2 and b2d1, perhaps as a ratio, and perhaps with the port that drives.
_WAVE = r"(?:[ab]\d\d?(?:d\d)?|r\d?|ai\d|[abcd])"
_RECEIVERS = re.compile(rf"{_WAVE}(?:\s*/\s*{_WAVE})?(?:\s*[,_]\s*\d\d?|\s*\(p\d\w?\))?", re.IGNORECASE)
_TRANSMISSION = re.compile(r"(?<![a-z])(?:insertion[ _]?loss|transmission|gain|isolation|attenuation)(?![a-z])", re.I)
_REFLECTION = re.compile(r"gamma|γ|refle[cxk]|return[ _]?loss|rho|(?<![a-z])(?:rl|g|s)(?![a-z]|\W*\d)", re.IGNORECASE)
# What stands around a name: which part of the trace it is, its unit, and where the analyser shows it.
_AROUND = re.compile(
    r"(?<![a-z])(?:(?:trc|trace|tr|ch|channel|mem|meas|port)\s?\d*|re|real|im|imag|imaginary|rad|radians|deg|degrees?|"
    r"ang|angle|phase|ph|arg|fase|db|dbm|log|logmag|mlog|lin|linear|linmag|mlin|abs|mag|mg|magnitude|magnitud|loss|"
    r"parte?|formatted|data|unwrapped|in|of|[mμu]?[uvw])(?![a-z])",
    re.IGNORECASE,
)
_STATED = re.compile(
    r"(?:measurements?|parameters?|traces?(?: ?\d+)?)\s*[:=]\s*([^\s;]+)|\bre:\s*([^\s;]+)", re.IGNORECASE
)
_COLUMN = re.compile(r"\s*(?:param(?:eter)?|trace|meas(?:urement)?|s.?param(?:eter)?)(?:.?name)?\s*", re.IGNORECASE)
_SURELY_HERTZ = 1e7  # as kHz, it would be 10 GHz or more; only so high a number may go without its unit
_FREQUENCY = re.compile(r"(?:fre[qc][a-z]*?|f|stimulus)?(?:in)?([kmgt]?hz)?")
_HERTZ = re.compile(r"\W*[kmgt]?hz\W*", re.IGNORECASE)
_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?\s*")
_MARKER = re.compile(r"[\s\",;]*(BEGIN|END)(?: \w+_DATA)?[\s\",;]*", re.IGNORECASE)
_REMARK = re.compile(r"[\s\"]*[!%]")
# As in A,1, S2,1 and S(2,1), where it separates no cells. It is hidden while a header is split.
_INNER_COMMA = re.compile(r"((?<![A-Za-z])(?:[A-DRSYZabr]\d?|[SYZ]t?\(\d+)),(?=\d\d?(?![\d.]))")
_TRAILING_REMARK = re.compile(r"(?<=\d)\s+%\s*[^\s,;|].*")
# The first that has a word of the heading names what its column holds.
_WORDS = {
    "other": "u corr swr vswr delay admittance y",
    "resistance": "resistance rs",
    "reactance": "reactance xs",
    "re": "re real",
    "im": "im imag imaginary",
    "radians": "rad radians",
    "degrees": "deg degree degrees ang angle phase ph arg fase",
    "return loss": "loss rl returnloss",
    "decibels": "db log logmag mlog",
    "linear": "lin linear linmag mlin abs rho",
    "magnitude": "mag mg magnitude",
    "unnamed": "formatted",
}
_OF_IMPEDANCE = {"z", "zin", "impedance", "ohm", "ohms"}
_IN_OHMS = {"r": "resistance", "re": "resistance", "x": "reactance", "im": "reactance"}
_SIZES, _ANGLES = ("linear", "decibels", "magnitude", "return loss"), ("degrees", "radians")
_PAIRS = (("re", "im"), *((size, angle) for size in _SIZES for angle in _ANGLES), ("resistance", "reactance"))


class TraceName(NamedTuple):
    name: str = ""  # S11 for a port's reflection, however it is spelt; any other as the file has it
    kind: str = ""  # "reflection", "mode" (one of a balanced port), "other", or "unknown"; empty if it has no name


def _parameter(match: re.Match[str]) -> TraceName:
    letter, modes = match[1].upper(), (match[2] or "").lower()
    to, of = (port.lower() for port in match.groups()[2:] if port)
    if to != of or letter not in "SZ" or modes[:1] != modes[1:]:
        return TraceName(match[0], "other")
    return TraceName(match[0], "mode") if modes in ("dd", "cc") else TraceName(f"S{to}{of}", "reflection")


def _without_parameters(heading: str) -> str:
    """What is left says which part of the trace a column holds. Of Z11 the Z stays, as it is then in ohms."""
    return _PARAMETER.sub(lambda match: " z " if match[1] in "zZ" else " ", heading)


def _trace_named(heading: str) -> TraceName:
    heading = unicodedata.normalize("NFKC", heading[:_LONGEST_NAME])
    if traces := [*map(_parameter, _PARAMETER.finditer(heading))]:
        traces = [trace for trace in traces if trace.name[0] in "sS"] or traces  # beside S11, T25 is something else
        return next((trace for trace in traces if trace.kind == "other"), traces[0])
    if match := _TRANSMISSION.search(heading):
        return TraceName(match[0], "other")
    name = _AROUND.sub(" ", heading).strip(" \t\"'_:;.,()[]|°/-")
    name += ")" * (name.count("(") == name.count(")") + 1)
    if _RECEIVERS.fullmatch(name):
        return TraceName(name, "other")
    return (
        TraceName() if _REFLECTION.search(heading) or not re.search(r"[^\W\d_]", name) else TraceName(name, "unknown")
    )


def _no_reflection(path: PathLike, name: str) -> InputError:
    return InputError(
        f"{path}: the trace {name[:40]!r} is no reflection, so it gives no Γ. Export S11 or S22, with its phase. If it "
        "is one all the same, call it S11."
    )


def names_traces(heading: str) -> bool:
    """Whether a column with this heading says in each row which trace that is of."""
    return bool(_COLUMN.fullmatch(heading))


def check_traces(path: PathLike, names: Iterable[str]) -> None:
    for trace in map(_trace_named, dict.fromkeys(names)):
        if trace.kind == "other":
            raise _no_reflection(path, trace.name)


def warn_of_remarks(path: PathLike, remarks: Iterable[str]) -> None:
    """An analyser saves any one trace as .s1p, and names it only in a comment. But a comment may be about anything."""
    remarks = [remark[:_LONGEST_NAME] for remark in remarks]
    if any("sixport-results" in remark for remark in remarks):
        return
    stated = [_trace_named(match[1] or match[2]) for remark in remarks for match in _STATED.finditer(remark)]
    mentioned = [_parameter(match) for remark in remarks for match in _PARAMETER.finditer(remark)]
    # In free text, T25 or Z75 is more likely something else.
    traces = [trace for trace in stated if trace.kind not in ("", "unknown")] or [
        trace for trace in mentioned if re.fullmatch(r"[SZY](?:[dcs]{2})?\W?[1-4]\W?[1-4]\W?", trace.name)
    ]
    if traces and all(trace.kind == "other" for trace in traces):
        warn(
            f"{path}: a comment calls its trace {traces[0].name!r}, which is no reflection, but it is read as Γ. "
            "Export S11 or S22, or remove the comment if it is wrong."
        )


class _Column(NamedTuple):
    place: int
    holds: str  # a key of _WORDS, "frequency", "load" or "trace"
    of: TraceName = TraceName()
    unit: str = ""  # of a frequency

    @property
    def name(self) -> str:
        return f"column {self.place + 1}"


class _Block(NamedTuple):
    """A header and its rows. Indexes count the file's lines from 0."""

    first_row: int
    separator: str
    headings: list[str]
    columns: list[_Column]


class _Reheaded(Table):
    """Our header is a line that the file does not have."""

    def error(self, line: int, message: str) -> InputError:
        return super().error(max(line - 1, 1), message)


def _column(place: int, heading: str) -> _Column:
    text = heading.lower().replace("°", " deg ").replace("ω", " ohm ")
    if (key := re.sub(r"[\W_]", "", heading_key(text))) and (frequency := _FREQUENCY.fullmatch(key)):
        return _Column(place, "frequency", unit=frequency[1] or "")
    if key in ("load", "dut", "carga"):
        return _Column(place, "load")
    if names_traces(heading):
        return _Column(place, "trace")
    words = re.findall("[a-z]+", _without_parameters(text))
    holds = next((name for name, known in _WORDS.items() if set(words) & set(known.split())), "other")
    if words[:1] in (["r"], ["x"]) and set(words[1:]) <= _OF_IMPEDANCE:
        holds = _IN_OHMS[words[0]]
    elif _OF_IMPEDANCE & set(words):
        holds = _IN_OHMS.get(holds, holds if holds in _IN_OHMS.values() else "other")
    trace = _trace_named(heading)
    if holds in _IN_OHMS.values() and _without_parameters(text) == text:  # R is then no receiver
        trace = TraceName()
    return _Column(place, holds, trace)


def _split(line: str) -> tuple[str, list[str]]:
    """The separator and the cells. A space stands for any run of blanks."""
    line = _INNER_COMMA.sub("\\1\x1a", _TRAILING_REMARK.sub("", line[:LONGEST]).strip())
    for separator in ";\t,|":
        if len(cells := cells_of(line, separator)) > 1:
            cells = cells[: max((n + 1 for n, cell in enumerate(cells) if cell.strip()), default=0)]
            break
    else:
        separator, cells = " ", re.sub(r"\s+(?=[(\[])", "", line).split()
    return separator, [cell.replace("\x1a", ",") for cell in cells]


def _fieldfox_headings(remarks: list[str]) -> list[str]:
    stated = dict(re.findall(r"!\s*(DATA UNIT|FREQ UNIT|DATA) (.*)", "\n".join(remarks)))
    if "DATA" not in stated:
        return []
    traces, units = _split(stated["DATA"])[1][1:], _split(stated.get("DATA UNIT", ""))[1]
    if len(units) == len(traces):
        traces = [f"{trace} ({unit})" for trace, unit in zip(traces, units, strict=True)]
    return [f"Freq ({stated.get('FREQ UNIT', '')})", *traces]


def _block(first_row: int, separator: str, width: int, headings: list[str], above: list[str]) -> _Block:
    """Rows of three numbers may have no header at all, or one heading for the two parts of a trace."""
    headings = _fieldfox_headings(above) or headings
    columns = [_column(place, heading) for place, heading in enumerate(headings)]
    if width == 3 and [column.holds for column in columns] == ["frequency", "other"]:
        columns[1:] = [_Column(place, "unnamed", columns[1].of) for place in (1, 2)]
    elif width == 3 and not headings and all(line.lstrip()[:1] in "#!%" for line in above):
        columns = [_Column(0, "frequency"), _Column(1, "unnamed"), _Column(2, "unnamed")]
    return _Block(first_row, separator, headings, columns)


def _with_units(headings: list[str], units: list[str]) -> list[str]:
    """With the row below them. If that is longer, each trace's name stands above all its parts. Empty if it cannot."""
    if len(units) > len(headings) > 1 and (len(units) - 1) % (traces := len(headings) - 1) == 0:
        headings = [headings[0], *(name for name in headings[1:] for _ in range((len(units) - 1) // traces))]
    if len(units) > len(headings):
        return []
    return [f"{heading} {unit}" for heading, unit in zip_longest(headings, units, fillvalue="")]


def _blocks(lines: list[str]) -> list[_Block]:
    """Each run of rows has as its header the nearest line above that names a frequency."""
    blocks: list[_Block] = []
    headings: list[str] = []
    start: int | None = 0  # of the search for the next run; None within one
    for index, line in enumerate(lines):
        if start is None:
            start = index if _MARKER.fullmatch(line) else None
            continue
        if index - start > HEADER_WITHIN:
            break
        separator, cells = _split(line.lstrip("#!% "))
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        if numbers >= (2 if headings or numbers == len(cells) else 3) and line.lstrip()[0] not in "#!%":
            blocks.append(_block(index, separator, len(cells), headings, lines[start:index]))
            start, headings = None, []
        elif any(map(_HERTZ.fullmatch, cells)) and (joined := _with_units(headings, cells)):
            headings = joined
        elif len(cells) > 1 and any(_column(0, cell).holds == "frequency" for cell in cells):
            headings = cells if not (headings and line.lstrip()[0] in "#!%") else headings
    return blocks


def _reflections(block: _Block) -> dict[TraceName, tuple[_Column, _Column]]:
    """Two columns that give Γ, for each port that has them. A column that names no trace follows the one before."""
    traces: dict[TraceName, list[_Column]] = {}
    trace = TraceName()
    for column in block.columns:
        if column.holds not in ("frequency", "load", "trace"):
            is_remark = column.of.kind == "unknown" and (column.holds == "other" or bool(traces.get(trace)))
            trace = column.of if column.of.kind and not is_remark else trace
            traces.setdefault(trace, []).extend([column] * (column.holds != "other"))
    reflections = {}
    for trace, columns in traces.items():
        first = {column.holds: column for column in reversed(columns)}
        pairs = [(first[one], first[other]) for one, other in _PAIRS if one in first and other in first]
        if len(unnamed := [column for column in columns if column.holds == "unnamed"]) == 2:
            pairs.append((unnamed[0], unnamed[1]))
        if pairs and trace.kind != "other" and any(column.holds == "frequency" for column in block.columns):
            reflections[trace] = pairs[0]
    return reflections


def _is_surely_hertz(table: Table, values: Array) -> bool:
    """Analysers that state no unit write hertz."""
    return bool(not table.units["frequency"] and values.max() >= _SURELY_HERTZ)


def hertz(table: Table, values: Array) -> Array:
    if _is_surely_hertz(table, values):
        warn(f"{table.path}: the frequency has no unit, and is taken to be in Hz. If not, head it like 'freq (kHz)'.")
        return values.round(3)
    return table.in_unit("frequency", values, ("Hz",))[0].round(3)


def _gamma(path: PathLike, pair: tuple[_Column, _Column], one: Array, other: Array, z0: float) -> Array:
    form = pair[0].holds
    if form == "unnamed" and (not other.any() or np.hypot(one, other).max() > FAR_ABOVE_ONE):
        raise InputError(
            f"{path}: it does not say what its columns hold, and they do not look like Re Γ and Im Γ. Save the "
            "trace as Touchstone (.s1p), or head them like 'S11 (dB)' and 'S11 (deg)'."
        )
    if form in ("re", "unnamed"):
        return one + 1j * other
    if form == "resistance":
        return (one + 1j * other - z0) / (one + 1j * other + z0)
    if form == "magnitude":  # LibreVNA's is in dB, Keysight's is linear
        form = "decibels" if one.min() < 0 else "linear"
        warn(f"{path}: the magnitude has no unit. Going by its sign, it is {'in dB' if one.min() < 0 else 'linear'}.")
    if form == "return loss" and np.median(one) > 0:  # many programs give it the sign of S11
        one = -one
    size = one if form == "linear" else 10 ** (one / 20)
    return np.asarray(size * np.exp(1j * (other if pair[1].holds == "radians" else np.radians(other))))


def _table(path: PathLike, lines: list[str], block: _Block, pair: tuple[_Column, _Column]) -> Table:
    """The block alone, under a header of ours."""
    frequencies = [column for column in block.columns if column.holds == "frequency"]
    frequency = next((column for column in frequencies[::-1] if column.place < pair[0].place), frequencies[0])
    names = {column.place: column.holds for column in block.columns if column.holds in ("load", "trace")}
    names |= {frequency.place: f"frequency ({frequency.unit})"}
    names |= {column.place: column.name for column in pair}
    parts = [column.name for column in pair]
    rows = []
    for line in lines[block.first_row :]:
        if _MARKER.fullmatch(line):
            break
        row = "" if _REMARK.match(line) else _TRAILING_REMARK.sub("", line) if "%" in line else line
        rows.append("\t".join(row.split()) if block.separator == " " else row)
    else:
        if any(_MARKER.fullmatch(line) for line in lines[: block.first_row]):
            warn(f"{path}: no END follows its last row. Check that the file was not cut short.")
    separator = block.separator.replace(" ", "\t")
    header = separator.join(names.get(place, "unused") for place in range(len(block.columns)))
    above = [""] * block.first_row
    above.insert(min(block.first_row, HEADER_WITHIN - 1), header)
    aliases = {heading_key(name): name for name in ("load", "trace", "frequency", *parts)}
    return _Reheaded(path, "\n".join([*above, *rows, ""]), aliases, parts)


def read_analyser_table(path: PathLike, text: str, z0: float) -> tuple[Array, Array, Array]:
    """Each row's load, frequency and Γ. An impedance is referred to `z0`."""
    lines = text.split("\n")
    blocks = _blocks(lines)
    usable = [(trace, block, pair) for block in blocks for trace, pair in _reflections(block).items()]
    if not usable:
        if others := [column.of for block in blocks for column in block.columns if column.of.kind == "other"]:
            raise _no_reflection(path, others[0].name)
        headings = [repr(heading.strip()[:40]) for block in blocks for heading in block.headings]
        has = f"It has {', '.join(headings[:9])}. " if headings else ""
        raise InputError(
            f"{path}: no header names a frequency and a reflection with its phase, as 'frequency (Hz),re,im' or "
            f"'Freq(Hz),S11(DB),S11(DEG)' do. {has}Export both parts of S11, or save it as Touchstone (.s1p)."
        )
    trace, block, pair = min(usable, key=lambda one: (one[0].kind in ("mode", "unknown"), one[0].name))
    if len(usable) > 1:
        warn(f"{path} holds {len(usable)} reflections, and only the first {trace.name or 'one'} is read.")
    if trace.kind == "mode":
        warn(
            f"{path}: {trace.name!r} is one mode's reflection at a balanced port, and is referred to {z0:g} Ω here. "
            "If that is wrong, state it in a first line like '# z0: 100'."
        )
    elif trace.kind == "unknown":
        warn(f"{path}: the trace {trace.name[:40]!r} is taken to be a reflection. If it is one, call it S11.")
    elif not trace.kind:
        warn_of_remarks(path, (line for line in lines[: block.first_row] if _split(line)[1] != block.headings))

    def columns(table: Table, batch: Batch) -> dict[str, Array]:
        check_traces(path, batch.cells.get("trace", ()))
        read = {name: table.numbers(batch, name) for name in ("frequency", pair[0].name, pair[1].name)}
        if (negative := read["frequency"] < 0).any():
            raise table.error(batch.lines[negative.argmax()], "the frequency is negative. Correct or remove this row.")
        unnamed = np.full(len(batch.lines), Path(path).stem, dtype=object)
        return read | {"load": table.texts(batch, "load") if "load" in batch.cells else unnamed}

    read = (table := _table(path, lines, block, pair)).gather(columns)
    with np.errstate(all="ignore"):
        gamma = _gamma(path, pair, read[pair[0].name], read[pair[1].name], z0)
    if not np.isfinite(gamma).all():
        raise InputError(f"{path}: some of its numbers give no finite Γ. Check that the header names them rightly.")
    if pair[0].holds == "unnamed":
        if guessed := _is_surely_hertz(table, read["frequency"]):
            table.units["frequency"] = "Hz"  # so that one warning tells of all three columns
        taken = "Re Γ and Im Γ" + ", after a frequency in Hz" * guessed
        warn(f"{path} does not say what its columns hold. They are taken to be {taken}; if not, head them.")
    return read["load"], hertz(table, read["frequency"]), gamma
