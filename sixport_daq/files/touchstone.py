"""Touchstone files, as S-parameters in one reference impedance at rising frequencies."""

import math
import re
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.interpolate import Resampler
from sixport_daq.core.readings import MAX_POINTS
from sixport_daq.core.references import WAVES, from_port_states, referred
from sixport_daq.files.analysers import warn_of_remarks
from sixport_daq.files.networks import Held
from sixport_daq.files.storage import MEGABYTE, PathLike, read_text

_HERTZ = {"ghz": 1e9, "mhz": 1e6, "khz": 1e3, "hz": 1.0}
_OPTIONS = {"unit": (*_HERTZ,), "parameter": ("s", "z", "y"), "format": ("ma", "db", "ri")}  # the default first
_KEYWORD = re.compile(r"\[([^\]]+)\]\s*(.*)")
# HFSS and scikit-rf state each row's references in a comment after it, which may go on over further comments.
_PORT_IMPEDANCE = re.compile(r"!\s*(port\s+impedances?[\s:=!]*)?([-+.\d][-+.,\de\s]*?)?\s*(?:ohms?|Ω)?", re.IGNORECASE)
_NO_SIGNAL = "-999"  # dB, for a zero
_FORWARD_COLUMNS = 5  # the frequency, S11 and S21
_NOISE_COLUMNS = 5
_COMMENT = re.compile("[!%]")
_MAX_BYTES = 200 * MEGABYTE
_OPTION_LINE = re.compile(
    r"\s*(?:\[version\].*|#(?:\s*(?:[kmg]?hz|[szy]|ri|ma|db|r\s*[\d.,]+)\b){2,}\s*(?:!.*)?)", re.I
)
_IN_WORDS = re.compile(r"!\s*(?:port|reference)\s+impedances?[\s:=(]*(\d+(?:\.\d+)?)", re.IGNORECASE)
_FLAGGED = re.compile(r"! u (?:\S+ ){3,12}flags ")
_SAME_DEVICE = 0.1  # how far the rows of a repeated frequency may differ; more is no noise or drift
_NOTABLE = 0.05  # of a port's impedance: how much it may vary, or couple to another, without a warning


@dataclass(frozen=True, eq=False)
class SParameters:
    frequency: Array
    s: Array  # (frequencies, ports, ports)
    z0: float
    name: str
    comments: dict[int, list[str]] = field(default_factory=dict)  # by the number of rows up to and on their line

    def resampler(self) -> Resampler:
        return Resampler(self.frequency, self.s, self.name)


class _Parser:
    """It takes a file's lines one by one, so that an error can name its line."""

    def __init__(self, path: PathLike, ports: int) -> None:
        self._path, self.ports = path, ports
        self.options: dict[str, str] = {}  # those that the option line states
        self.keywords: dict[str, str] = {}  # of version 2
        self.reference = [50.0]  # for all ports, or for each
        self.rows: list[list[float]] = []
        self.row_lines: list[int] = []  # on which each row starts
        self.comments: dict[int, list[str]] = {}  # by the number of rows up to and on their line
        self.impedances: dict[int, list[float]] = {}  # keyed like the comments
        self._section = "network data"
        self._option_words: list[str] | None = None
        self._passed_over = ""  # the first '#' line that differs from the option line
        self._columns = 0  # of the first row, if it has another number than a row should
        self._lengths: list[int] = []  # of the lines of the last row
        self._wrapped = False
        self._line = self._last = 0  # the line that an error names, and the last one that is no comment
        self._continued: list[float] | None = None  # the impedances that the next comment may add to

    def option(self, kind: str) -> str:
        return self.options.get(kind, _OPTIONS[kind][0])

    @property
    def width(self) -> int:
        full = self.keywords.get("matrix format", "full") == "full"
        return 1 + (2 * self.ports**2 if full else self.ports * (self.ports + 1))

    @property
    def on_one_line(self) -> bool:
        return self.ports <= 2 and "version" not in self.keywords

    def read(self) -> None:
        lines = read_text(self._path, _MAX_BYTES).split("\n")
        try:
            for self._line, line in enumerate(lines, 1):
                content, *comment = _COMMENT.split(line, maxsplit=1)
                if content := content.strip().lower():
                    self._last, self._continued = self._line, None
                    self._content(content)
                if comment:
                    self._comment("!" + comment[0])
            if self.rows and len(self.rows[-1]) < self.width:
                raise self._wrong_width(len(self.rows[-1]))
            count, self._line = len(self.rows), self._last or 1
            if not count or self.keywords.get("number of frequencies", str(count)) != str(count):
                raise InputError(f"the data ends after {count} rows. Save the file again.")
        except InputError as problem:
            raise InputError(f"{self._path}, line {self._line}: {problem}") from None
        if len(self.reference) not in (1, self.ports):
            raise InputError(f"{self._path}: [Reference] needs {self.ports} values.")
        self._warn_of_departures(lines)

    def _warn_of_departures(self, lines: list[str]) -> None:
        """From the standard, where the file can be read all the same."""
        path, columns, width = self._path, self._columns, self.width
        if self._option_words is None:
            warn(f"{path} has no option line, so the standard's '# GHz S MA R 50' is taken. Add one if that is wrong.")
        if columns > width:
            warn(
                f"{path}: its rows have {columns} numbers, and a {self.ports}-port has {width}. The first "
                f"{width} are used, and the rest is ignored."
            )
        elif columns:
            warn(f"{path}: its rows have {columns} numbers, taken to be the frequency, S11 and S21. The rest is 0.")
        if self._passed_over:
            warn(
                f"{path}: only the first '#' line counts, so {self._passed_over[:60]!r} is ignored. "
                "If it describes the rows after it, split the file; if it is a remark, start it with '!'."
            )
        if self.option("format") == "ma" and any(min(row[1::2]) < 0 for row in self.rows):
            warn(f"{path}: it has a negative magnitude. If the data is DB or RI, say so in the option line.")
        if 2 < len(lines) == self._last and lines[-1][-1] in "0123456789.":
            before, last = (["", *line.split()][-1].lstrip("+-") for line in lines[-2:])
            if len(last) < len(before):
                where = f"{path}, line {self._last}"
                warn(f"{where}: the last number is short and no line end follows. Check that it was not cut.")

    def _comment(self, text: str) -> None:
        self.comments.setdefault(len(self.rows), []).append(text)
        match = _PORT_IMPEDANCE.fullmatch(" ".join(text.split()))
        if match and match[1]:
            self._continued = self.impedances[len(self.rows)] = []
        if match and self._continued is not None:
            self._continued += _numbers(match[2]) if match[2] else []
        else:
            self._continued = None

    def _content(self, line: str) -> None:
        if keyword := _KEYWORD.fullmatch(line):
            self._keyword(" ".join(keyword[1].split()), keyword[2])
        elif self._section == "noise data" and self._wrapped and len(_numbers(line)) != _NOISE_COLUMNS:
            raise InputError("a frequency that does not rise starts the noise data, and this is none. Sort the rows.")
        elif self._section in ("begin information", "noise data", "end"):
            return
        elif line.startswith("#"):
            if self._option_words is None:
                self._option_line(line[1:].split())
            elif line[1:].split() != self._option_words:
                self._passed_over = self._passed_over or line
        elif self._section == "reference" and len(self.reference) < self.ports:
            self.reference += _resistances(line.split())
        else:
            numbers = _numbers(line.replace("-inf", _NO_SIGNAL) if self.option("format") == "db" else line)
            # With no point in it, a row that is too long was more likely split at its decimal commas.
            if not self.rows and self.on_one_line and ("," not in line or "." in line or len(line.split()) > 2):
                forward_only = (self.ports, len(numbers)) == (2, _FORWARD_COLUMNS)
                self._columns = len(numbers) if len(numbers) > self.width or forward_only else 0
            self._data(numbers)

    def _keyword(self, name: str, value: str) -> None:
        if self._section == "begin information" and name != "end information":
            return
        self._section, self.keywords[name] = name, value
        if name == "number of ports" and value != str(self.ports):
            raise InputError(f"the file has {value} ports, and {self.ports} are needed here.")
        if name == "mixed-mode order":
            raise InputError("mixed-mode data cannot be used. Export single-ended S-parameters.")
        if name == "matrix format" and value not in ("full", "lower", "upper"):
            raise InputError(f"the matrix format is Full, Lower or Upper, not {value!r}.")
        if name == "reference":
            self.reference = _resistances(value.split())

    def _option_line(self, words: list[str]) -> None:
        if self.rows:
            raise InputError("the option line comes after data. Move it above the first row.")
        self._option_words = [*words]
        while words:
            word = words.pop(0)
            kind = next((kind for kind, choices in _OPTIONS.items() if word in choices), None)
            if kind and self.options.setdefault(kind, word) == word:
                continue
            if not re.fullmatch(r"r[\d.,]*", word):
                raise InputError(f"cannot use {word!r} in the option line. It should read like '# GHz S RI R 50'.")
            if ohms := word[1:] or (words.pop(0) if words else ""):
                self.options["r"], self.reference = ohms, _resistances([ohms])

    def _data(self, numbers: list[float]) -> None:
        length = len(numbers)
        if self._columns == _FORWARD_COLUMNS < self.width and len(self.rows) == 1 and length < self._columns:
            self.rows[0], self._columns = self.rows[0][: self._columns], 0  # it was the start of a wrapped row
        if self._columns:
            if length != self._columns:
                raise InputError(
                    f"this row has {length} numbers, the first has {self._columns}, and a {self.ports}-port "
                    f"needs {self.width}. Correct the rows that differ."
                )
            zero = float(_NO_SIGNAL) if self.option("format") == "db" else 0.0
            numbers = [*numbers, zero, 0.0, zero, 0.0][: self.width]
        if self.rows and len(self.rows[-1]) < self.width:
            self._go_on(numbers)
        elif self.rows and numbers[0] <= self.rows[-1][0] and self.ports == 2 and len(numbers) == _NOISE_COLUMNS:
            self._section = "noise data"
        elif numbers[0] < 0:
            raise InputError("the frequency is negative. Correct or remove this row.")
        elif len(self.rows) == MAX_POINTS:
            raise InputError(f"more than {MAX_POINTS:,} frequencies. Export fewer.")
        else:
            self.rows.append(numbers)
            self.row_lines.append(self._line)
            self._lengths = [length]
        if len(self.rows[-1]) > self.width:
            raise self._wrong_width(len(self.rows[-1]))

    def _go_on(self, numbers: list[float]) -> None:
        """Where a row should be on one line, its parts must add up exactly. Equal ones are rows that are too short."""
        self.rows[-1] += numbers
        self._lengths.append(len(numbers))
        if self.on_one_line:
            self._wrapped, total = True, len(self.rows[-1])
            if total > self.width or (total == self.width and len({*self._lengths}) == 1):
                raise self._wrong_width(self._lengths[0])

    def _wrong_width(self, count: int) -> InputError:
        self._line = self.row_lines[-1] if self.on_one_line else self._last  # the fault may show only on a later line
        return InputError(
            f"this row has {count} numbers, and a {self.ports}-port needs {self.width}. "
            "If the file was cut short, save it again or remove the row."
        )

    def matrices(self) -> Array:
        """(rows, ports, ports) of S, Z or Y, as the file has them."""
        numbers, form = np.array(self.rows), self.option("format")
        one, other = numbers[:, 1::2], numbers[:, 2::2]
        size = 10 ** (one / 20) if form == "db" else one
        values = one + 1j * other if form == "ri" else size * np.exp(1j * other * np.pi / 180)
        stated = self.keywords if "version" in self.keywords else {}
        if (half := self.keywords.get("matrix format", "full")) == "full":
            by_columns = self.ports == 2 and stated.get("two-port data order") != "12_21"
            full = values.reshape(-1, self.ports, self.ports)
            return np.asarray(full.mT if by_columns else full)
        row, column = (np.tril_indices if half == "lower" else np.triu_indices)(self.ports)
        full = np.empty((len(values), self.ports, self.ports), dtype=complex)
        full[:, row, column] = full[:, column, row] = values
        return np.asarray(full)


def _numbers(line: str) -> list[float]:
    words = line.replace("−", "-").replace(";", " ").split()
    if "," in line:  # between numbers that have points, commas are separators; otherwise they are decimal marks
        separates = "." in line or len(words) == 1
        words = " ".join(words).replace(",", " " if separates else ".").split()
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        numbers = []
    if not numbers or not all(map(math.isfinite, numbers)):
        raise InputError(f"{line[:60]!r} is not a row of finite numbers. Correct it, or start it with '!'.")
    return numbers


def _resistances(words: list[str]) -> list[float]:
    ohms = [_numbers(word.replace(",", "."))[0] for word in words]
    if any(value <= 0 for value in ohms):
        raise InputError("the reference resistance must be above zero.")
    return ohms


def ports_by_name(path: PathLike) -> int | None:
    match = re.search(r"\.[szy](\d+)p(?:\.txt)?$", Path(path).name.lower())
    return int(match[1]) if match else None


def looks_like_touchstone(path: PathLike, first_lines: list[str]) -> bool:
    return ports_by_name(path) is not None or any(_OPTION_LINE.fullmatch(line[:200]) for line in first_lines)


def _port_impedances(path: PathLike, parser: _Parser) -> Array | None:
    """(frequencies, ports) from the comments, which hold a value for each port or a whole matrix."""
    ports, stated = parser.ports, {row: numbers for row, numbers in parser.impedances.items() if numbers}
    sizes = (2 * ports, 2 * ports**2)
    if stated.keys() <= {0} and len(stated.get(0, ())) not in sizes:
        return None
    matrices = np.zeros((len(parser.rows), ports, ports), dtype=complex)
    for row, line in enumerate(parser.row_lines):
        numbers = stated[0] if stated.keys() == {0} else stated.get(row + 1, [])
        if len(numbers) in sizes:
            values = np.array(numbers).view(complex)
            matrices[row] = np.diag(values) if len(values) == ports else values.reshape(ports, ports)
        if not (matrices[row].diagonal().real > 0).all():
            raise InputError(
                f"{path}, line {line}: this row needs a '! Port Impedance' comment with a resistance above zero and a "
                "reactance for each port. Export the file again, renormalised to 50 Ω."
            )
    own = matrices.diagonal(axis1=1, axis2=2)
    if (np.abs(matrices * (1 - np.eye(ports))) > _NOTABLE * np.abs(own)[..., None]).any():
        warn(f"{path}: its port impedances couple the ports, which is ignored. Export it renormalised to 50 Ω.")
    return own


def _warn_of_unused_impedance(path: PathLike, parser: _Parser) -> None:
    for comment in chain.from_iterable(parser.comments.values()):
        if (match := _IN_WORDS.match(comment)) and float(match[1]) not in parser.reference:
            warn(
                f"{path}: the comment {comment.strip()[:60]!r} is not used, and the reference is taken to be "
                f"{parser.reference[0]:g} Ω. If that is wrong, end the option line in 'R {match[1]}'."
            )
            return


def _references(path: PathLike, parser: _Parser) -> tuple[Array, str]:
    """What the data is referred to (frequencies, ports), and by which definition of the waves."""
    nominal = np.broadcast_to(parser.reference, (len(parser.rows), parser.ports))
    is_s = parser.option("parameter") == "s"
    states_reference = "reference" in parser.keywords or "r" in parser.options
    if not is_s and (states_reference or "version" in parser.keywords):
        return nominal, WAVES[0]
    if (own := _port_impedances(path, parser)) is None:
        _warn_of_unused_impedance(path, parser)
    if own is None or np.allclose(own, nominal, rtol=1e-9):
        return nominal, WAVES[0]
    if not is_s:
        raise InputError(f"{path}: it is unclear what its Z or Y data is normalised to. Export S-parameters.")
    head = " ".join(parser.comments.get(0, ())).lower()
    if states_reference and "not renormalized" not in head:
        warn(
            f"{path} states a reference of {parser.reference[0]:g} Ω, but its '! Port Impedance' comments differ, "
            "and they are used. If the data was renormalised, remove them."
        )
    elif (np.abs(own - own[0]) > _NOTABLE * np.abs(own)).any():
        warn(
            f"{path}: its port impedances change with frequency, and the data is converted to a fixed one. "
            "To keep a waveguide's own reference, remove the '! Port Impedance' comments."
        )
    return own, next((waves for waves in WAVES if f"uses the {waves} definition" in head), WAVES[0])


def _in_order(path: PathLike, parser: _Parser, s: Array, z0: float) -> SParameters:
    """With each frequency once, rising. Segments of a sweep share their ends."""
    stated = np.round(np.array([row[0] for row in parser.rows]) * _HERTZ[parser.option("unit")], 3)
    if (steps := np.diff(stated)).min(initial=1) > 0:
        return SParameters(stated, s, z0, str(path), parser.comments)
    frequency, first, place, count = np.unique(stated, return_index=True, return_inverse=True, return_counts=True)
    apart = np.abs(s - s[first[place]]).max(axis=(1, 2))
    if apart[row := apart.argmax()] > _SAME_DEVICE:
        raise InputError(
            f"{path}, line {parser.row_lines[row]}: the frequency repeats that of line "
            f"{parser.row_lines[first[place[row]]]}, but the values differ by {apart[row]:.2g}. Remove one of the "
            "rows, or split the file if it holds several sweeps."
        )
    done = ["sorted"] if steps.min() < 0 else []
    if count.max() > 1:
        alike = f"they differ by up to {apart.max():.2g}" if apart.any() else "they are the same"
        done.append(f"averaged where a frequency repeats ({alike})")
    line = parser.row_lines[int((steps <= 0).argmax()) + 1]
    warn(f"{path}, line {line}: the frequency does not rise, so the rows are {' and '.join(done)}.")
    mean = np.zeros_like(s[first])
    np.add.at(mean, place, s / count[place, None, None])
    comments: dict[int, list[str]] = {}
    for rows, texts in parser.comments.items():
        comments.setdefault(rows and int(place[rows - 1]) + 1, []).extend(texts)
    return SParameters(frequency, mean, z0, str(path), comments)


def read_touchstone(path: PathLike, ports: int, z0: float | None = 50.0, keeps_flags: bool = False) -> SParameters:
    """S-parameters referred to `z0`. `None` takes the first port's reference if that is real and fixed, else 50 Ω.

    Our own results may hold flagged points. They get a warning, unless the caller `keeps_flags`.
    """
    if isinstance(path, Held):
        return SParameters(*path.data(ports, z0), str(path))
    if (named := ports_by_name(path)) not in (None, ports):
        raise InputError(f"{path}: this is a {named}-port file. A .s{ports}p file is needed here.")
    parser = _Parser(path, ports)
    parser.read()
    comments = chain.from_iterable(parser.comments.values())
    if not keeps_flags and (count := sum(1 for text in comments if _FLAGGED.match(text))):
        warn(f"{path}: {count} of its points were flagged as doubtful, and are taken as true here. Measure it again.")
    if ports == 1:
        warn_of_remarks(path, parser.comments.get(0, ()))
    reference, waves = _references(path, parser)
    first = float(reference[0, 0].real)
    z0 = z0 or (first if np.all(reference[:, 0] == first) else 50.0)
    parameter, identity = parser.option("parameter"), np.eye(ports)
    try:
        with np.errstate(over="raise", invalid="raise"):
            data = parser.matrices()
            ohms = 1.0 if "version" in parser.keywords else first  # version 1 normalises Z and Y
            if parameter == "s":
                data = referred(data, reference, z0, waves)
            elif parameter == "z":
                data = from_port_states(data * ohms, identity, z0)
            else:
                data = from_port_states(identity, data / ohms, z0)
    except (ValueError, ArithmeticError) as problem:
        raise InputError(f"{path}: its numbers cannot be converted ({problem}). Check the option line.") from problem
    return _in_order(path, parser, data, z0)
