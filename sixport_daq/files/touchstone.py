"""Touchstone files. We check each line and tidy the text, so that errors can name a line; scikit-rf converts it."""

import io
import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.interpolate import Resampler
from sixport_daq.core.readings import MAX_POINTS
from sixport_daq.core.references import WAVES, from_port_states, referred
from sixport_daq.files.networks import Held
from sixport_daq.files.storage import MEGABYTE, PathLike, read_text

_MAX_BYTES = 200 * MEGABYTE
_OPTIONS = {"unit": ("ghz", "mhz", "khz", "hz"), "parameter": ("s", "z", "y"), "format": ("ma", "db", "ri")}
_HERTZ = {"ghz": 1e9, "mhz": 1e6, "khz": 1e3, "hz": 1.0}
_OPTION_LINE = re.compile(
    r"\s*(?:\[version\].*|#(?:\s*(?:[kmg]?hz|[szy]|ri|ma|db|r\s*[\d.,]+)\b){2,}\s*(?:!.*)?)", re.I
)
_KEYWORD = re.compile(r"\[([^\]]+)\]\s*(.*)")
# HFSS and scikit-rf state each row's references in a comment after it, which may go on over further comments.
_PORT_IMPEDANCE = re.compile(r"!\s*(port\s+impedances?[\s:=!]*)?([-+.\d][-+.,\de\s]*?)?\s*(?:ohms?|Ω)?", re.IGNORECASE)
_IN_WORDS = re.compile(r"!\s*(?:port|reference)\s+impedances?[\s:=(]*(\d+(?:\.\d+)?)", re.IGNORECASE)
_FLAGGED = re.compile(r"! u (?:\S+ ){3,12}flags ")
_NO_SIGNAL = "-999"  # dB, for a zero
_FORWARD_COLUMNS = 5  # the frequency, S11 and S21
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


@dataclass
class _Parser:
    ports: int
    options: dict[str, str] | None = None
    reference: list[float] = field(default_factory=lambda: [50.0])
    keywords: dict[str, str] = field(default_factory=dict)
    rows: list[list[float]] = field(default_factory=list)
    comments: dict[int, list[str]] = field(default_factory=dict)
    section: str = "network data"
    row_lines: list[int] = field(default_factory=list)
    impedances: dict[int, list[float]] = field(default_factory=dict)  # keyed like the comments
    passed_over: str = ""  # the first '#' line that differs from the option line
    columns: int = 0  # of the first row, if it has another number than a row should
    _option_words: list[str] = field(default_factory=list)
    _continued: list[float] | None = None

    @property
    def states_reference(self) -> bool:
        return "reference" in self.keywords or "r" in (self.options or {})

    def comment(self, text: str) -> None:
        self.comments.setdefault(len(self.rows), []).append(text)
        found = _PORT_IMPEDANCE.fullmatch(" ".join(text.split()))
        if found and found[1]:
            self._continued = self.impedances[len(self.rows)] = []
        if found and self._continued is not None:
            self._continued += _numbers(found[2]) if found[2] else []
        else:
            self._continued = None

    @property
    def width(self) -> int:
        full = self.keywords.get("matrix format", "full") == "full"
        return 1 + (2 * self.ports**2 if full else self.ports * (self.ports + 1))

    @property
    def on_one_line(self) -> bool:
        return self.ports <= 2 and "version" not in self.keywords

    def take(self, line: str) -> None:
        self._continued = None
        if keyword := _KEYWORD.fullmatch(line):
            self._keyword(" ".join(keyword[1].split()), keyword[2])
        elif self.section in ("begin information", "noise data", "end"):
            return
        elif line.startswith("#"):
            if self.options is None:
                self._option_line(line[1:].split())
                self._option_words = line[1:].split()
            elif line[1:].split() != self._option_words:
                self.passed_over = self.passed_over or line
        elif self.section == "reference" and len(self.reference) < self.ports:
            self.reference += _resistances(line.split())
        else:
            in_decibels = (self.options or {}).get("format") == "db"
            numbers = _numbers(line.replace("-inf", _NO_SIGNAL) if in_decibels else line)
            # With no point in it, a row that is too long was more likely split at its decimal commas.
            if not self.rows and self.on_one_line and ("," not in line or "." in line or len(line.split()) > 2):
                forward_only = (self.ports, len(numbers)) == (2, _FORWARD_COLUMNS)
                self.columns = len(numbers) if len(numbers) > self.width or forward_only else 0
            self._data(numbers)

    def _keyword(self, name: str, value: str) -> None:
        if self.section == "begin information" and name != "end information":
            return
        self.section, self.keywords[name] = name, value
        if name == "number of ports" and value != str(self.ports):
            raise InputError(f"the file has {value} ports, and {self.ports} are needed here.")
        if name == "mixed-mode order":
            raise InputError("mixed-mode data cannot be used. Export single-ended S-parameters.")
        if name == "reference":
            self.reference = _resistances(value.split())

    def _option_line(self, words: list[str]) -> None:
        if self.rows:
            raise InputError("the option line comes after data. Move it above the first row.")
        self.options = {}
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
        if self.columns:
            if len(numbers) != self.columns:
                raise InputError(
                    f"this row has {len(numbers)} numbers, the first has {self.columns}, and a {self.ports}-port "
                    f"needs {self.width}. Correct the rows that differ."
                )
            zero = float(_NO_SIGNAL) if (self.options or {}).get("format") == "db" else 0.0
            numbers = [*numbers, zero, 0.0, zero, 0.0][: self.width]
        if self.rows and len(self.rows[-1]) < self.width:
            self.rows[-1] += numbers
        elif self.rows and numbers[0] <= self.rows[-1][0] and self.ports == 2 and len(numbers) == 5:
            self.section = "noise data"
            return
        elif numbers[0] < 0:
            raise InputError("the frequency is negative. Correct or remove this row.")
        elif len(self.rows) == MAX_POINTS:
            raise InputError(f"more than {MAX_POINTS:,} frequencies. Export fewer.")
        else:
            self.rows.append(numbers)
        if len(self.rows[-1]) > self.width or (self.on_one_line and len(self.rows[-1]) < self.width):
            raise self.wrong_width()

    def wrong_width(self) -> InputError:
        return InputError(
            f"this row has {len(self.rows[-1])} numbers, and a {self.ports}-port needs {self.width}. "
            "If the file was cut short, save it again or remove the row."
        )

    def tidy_text(self) -> str:
        """The numbers under a header that says "S", and counted in place of their frequencies.

        Z and Y are converted afterwards, and the rows are put in order.
        """
        options = {kind: (self.options or {}).get(kind, choices[0]) for kind, choices in _OPTIONS.items()}
        head = [f"# {options['unit']} s {options['format']} r 50"]
        if "version" in self.keywords:
            kept = [key for key in ("two-port data order", "matrix format") if key in self.keywords]
            head = ["[Version] 2.0", *head, f"[Number of Ports] {self.ports}"]
            head += [*(f"[{key}] {self.keywords[key]}" for key in kept), "[Network Data]"]
        return "\n".join([*head, *(" ".join(map(repr, [n, *row[1:]])) for n, row in enumerate(self.rows, 1)), ""])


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
    found = re.search(r"\.[szy](\d+)p(?:\.txt)?$", Path(path).name.lower())
    return int(found[1]) if found else None


def looks_like_touchstone(path: PathLike, first_lines: list[str]) -> bool:
    return ports_by_name(path) is not None or any(_OPTION_LINE.fullmatch(line[:200]) for line in first_lines)


def _parse(path: PathLike, ports: int) -> _Parser:
    if (named := ports_by_name(path)) not in (None, ports):
        raise InputError(f"{path}: this is a {named}-port file. A .s{ports}p file is needed here.")
    parser, last = _Parser(ports), 0
    lines = read_text(path, _MAX_BYTES).split("\n")
    try:
        for number, line in enumerate(lines, 1):
            if content := line.partition("!")[0].strip().lower():
                last = number
                parser.take(content)
                parser.row_lines += [number] * (len(parser.rows) - len(parser.row_lines))
            if "!" in line:
                parser.comment(line[line.index("!") :])
    except InputError as problem:
        raise InputError(f"{path}, line {number}: {problem}") from None
    if parser.rows and len(parser.rows[-1]) < parser.width:
        raise InputError(f"{path}, line {last}: {parser.wrong_width()}")
    stated = parser.keywords.get("number of frequencies", str(len(parser.rows)))
    if not parser.rows or stated != str(len(parser.rows)):
        raise InputError(f"{path}, line {last or 1}: the data ends after {len(parser.rows)} rows. Save the file again.")
    if len(parser.reference) not in (1, ports):
        raise InputError(f"{path}: [Reference] needs {ports} values.")
    if parser.options is None:
        warn(f"{path} has no option line, so the standard's '# GHz S MA R 50' is taken. Add one if that is wrong.")
    if parser.columns > parser.width:
        warn(
            f"{path}: its rows have {parser.columns} numbers, and a {ports}-port has {parser.width}. The first "
            f"{parser.width} are used, and the rest is ignored."
        )
    elif parser.columns:
        warn(f"{path}: its rows have {parser.columns} numbers, taken to be the frequency, S11 and S21. The rest is 0.")
    if parser.passed_over:
        warn(
            f"{path}: only the first '#' line counts, so {parser.passed_over[:60]!r} is ignored. "
            "If it describes the rows after it, split the file; if it is a remark, start it with '!'."
        )
    if (parser.options or {}).get("format", "ma") == "ma" and any(min(row[1::2]) < 0 for row in parser.rows):
        warn(f"{path}: it has a negative magnitude. If the data is DB or RI, say so in the option line.")
    if len(lines) > 2 and last == len(lines) and _shorter(lines[-1], lines[-2]):
        warn(f"{path}, line {last}: the last number is short and no line end follows. Check that it was not cut.")
    return parser


def _shorter(last: str, before: str) -> bool:
    return last[-1] in "0123456789." and len(last.split()[-1].lstrip("+-")) < len(
        ["", *before.split()][-1].lstrip("+-")
    )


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
    for comment in (comment for comments in parser.comments.values() for comment in comments):
        if (found := _IN_WORDS.match(comment)) and float(found[1]) not in parser.reference:
            warn(
                f"{path}: the comment {comment.strip()[:60]!r} is not used, and the reference is taken to be "
                f"{parser.reference[0]:g} Ω. If that is wrong, end the option line in 'R {found[1]}'."
            )
            return


def _references(path: PathLike, parser: _Parser) -> tuple[Array, str]:
    """What the data is referred to (frequencies, ports), and by which definition of the waves."""
    nominal = np.broadcast_to(parser.reference, (len(parser.rows), parser.ports))
    is_s = (parser.options or {}).get("parameter", "s") == "s"
    if not is_s and (parser.states_reference or "version" in parser.keywords):
        return nominal, WAVES[0]
    if (own := _port_impedances(path, parser)) is None:
        _warn_of_unused_impedance(path, parser)
    if own is None or np.allclose(own, nominal, rtol=1e-9):
        return nominal, WAVES[0]
    if not is_s:
        raise InputError(f"{path}: it is unclear what its Z or Y data is normalised to. Export S-parameters.")
    head = " ".join(parser.comments.get(0, ())).lower()
    if parser.states_reference and "not renormalized" not in head:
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


def _warn_of_flags(path: PathLike, parser: _Parser) -> None:
    if count := sum(bool(_FLAGGED.match(text)) for comments in parser.comments.values() for text in comments):
        warn(f"{path}: {count} of its points were flagged as doubtful, and are taken as true here. Measure it again.")


def _in_order(path: PathLike, parser: _Parser, s: Array) -> tuple[Array, Array, dict[int, list[str]]]:
    """Frequencies, data and comments with each frequency once, rising. Segments of a sweep share their ends."""
    unit = (parser.options or {}).get("unit", "ghz")
    stated = np.round(np.array([row[0] for row in parser.rows]) * _HERTZ[unit], 3)
    if (steps := np.diff(stated)).min(initial=1) > 0:
        return stated, s, parser.comments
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
    return frequency, mean, comments


def read_touchstone(path: PathLike, ports: int, z0: float | None = 50.0, keeps_flags: bool = False) -> SParameters:
    """S-parameters referred to `z0`. `None` takes the first port's reference if that is real and fixed, else 50 Ω.

    Our own results may hold flagged points. They get a warning, unless the caller `keeps_flags`.
    """
    if isinstance(path, Held):
        return SParameters(*path.data(ports, z0), str(path))
    parser = _parse(path, ports)
    if not keeps_flags:
        _warn_of_flags(path, parser)
    from skrf.io import Touchstone

    # Given a path, scikit-rf's Network would try to unpickle it; it only ever gets our text.
    text = io.StringIO(parser.tidy_text())
    text.name = f"data.s{ports}p"
    reference, waves = _references(path, parser)
    first = float(reference[0, 0].real)
    z0 = z0 or (first if np.all(reference[:, 0] == first) else 50.0)
    parameter, identity = (parser.options or {}).get("parameter", "s"), np.eye(ports)
    try:
        with np.errstate(over="raise", invalid="raise"):
            data = Touchstone(text).get_sparameter_arrays()[1]
            ohms = 1.0 if "version" in parser.keywords else first  # version 1 normalises Z and Y
            if parameter == "s":
                data = referred(data, reference, z0, waves)
            elif parameter == "z":
                data = from_port_states(data * ohms, identity, z0)
            else:
                data = from_port_states(identity, data / ohms, z0)
    except (ValueError, ArithmeticError) as problem:
        raise InputError(f"{path}: its numbers cannot be converted ({problem}). Check the option line.") from problem
    frequency, data, comments = _in_order(path, parser, data)
    return SParameters(frequency, data, z0, str(path), comments)
