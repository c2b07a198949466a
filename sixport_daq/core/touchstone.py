"""Touchstone files. We check each line and tidy the text, so that errors can name a line; scikit-rf converts it."""

import io
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.interpolate import resampler
from sixport_daq.core.readings import MAX_POINTS
from sixport_daq.core.storage import MEGABYTE, PathLike, read_text

_MAX_BYTES = 200 * MEGABYTE
_OPTIONS = {"unit": ("ghz", "mhz", "khz", "hz"), "parameter": ("s", "z", "y"), "format": ("ma", "db", "ri")}
_KEYWORD = re.compile(r"\[([^\]]+)\]\s*(.*)")


@dataclass(frozen=True, eq=False)
class SParameters:
    frequency: Array
    s: Array  # (frequencies, ports, ports)
    z0: float
    name: str
    comments: dict[int, list[str]] = field(default_factory=dict)  # by the number of rows up to and on their line

    def resampler(self) -> Callable[[Array], Array]:
        return resampler(self.frequency, self.s, self.name)


@dataclass
class _Parser:
    ports: int
    options: dict[str, str] | None = None
    reference: list[float] = field(default_factory=lambda: [50.0])
    keywords: dict[str, str] = field(default_factory=dict)
    rows: list[list[float]] = field(default_factory=list)
    comments: dict[int, list[str]] = field(default_factory=dict)
    section: str = "network data"

    @property
    def width(self) -> int:
        full = self.keywords.get("matrix format", "full") == "full"
        return 1 + (2 * self.ports**2 if full else self.ports * (self.ports + 1))

    def take(self, line: str) -> None:
        if keyword := _KEYWORD.fullmatch(line):
            self._keyword(" ".join(keyword[1].split()), keyword[2])
        elif self.section in ("begin information", "noise data", "end"):
            return
        elif line.startswith("#"):
            if self.options is None:
                self._option_line(line[1:].split())
        elif self.section == "reference" and len(self.reference) < self.ports:
            self.reference += _resistances(line.split())
        else:
            self._data(_numbers(line))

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
            self.reference = _resistances([word[1:] or (words.pop(0) if words else "50")])

    def _data(self, numbers: list[float]) -> None:
        if self.rows and len(self.rows[-1]) < self.width:
            self.rows[-1] += numbers
        elif self.rows and numbers[0] <= self.rows[-1][0]:
            if self.ports == 2 and len(numbers) == 5:
                self.section = "noise data"
                return
            how = "repeats" if numbers[0] == self.rows[-1][0] else "is below"
            raise InputError(f"the frequency {numbers[0]:.12g} {how} the one before. Frequencies must rise.")
        elif numbers[0] < 0:
            raise InputError("the frequency is negative. Correct or remove this row.")
        elif len(self.rows) == MAX_POINTS:
            raise InputError(f"more than {MAX_POINTS:,} frequencies. Export fewer.")
        else:
            self.rows.append(numbers)
        on_one_line = self.ports <= 2 and "version" not in self.keywords
        if len(self.rows[-1]) > self.width or (on_one_line and len(self.rows[-1]) < self.width):
            raise self.wrong_width()

    def wrong_width(self) -> InputError:
        return InputError(
            f"this row has {len(self.rows[-1])} numbers, and a {self.ports}-port needs {self.width}. "
            "If the file was cut short, save it again or remove the row."
        )

    def tidy_text(self) -> str:
        """The numbers under a header that says "S": Z and Y are converted afterwards."""
        options = {kind: (self.options or {}).get(kind, choices[0]) for kind, choices in _OPTIONS.items()}
        head = [f"# {options['unit']} s {options['format']} r 50"]
        if "version" in self.keywords:
            kept = [key for key in ("two-port data order", "matrix format") if key in self.keywords]
            head = ["[Version] 2.0", *head, f"[Number of Ports] {self.ports}"]
            head += [*(f"[{key}] {self.keywords[key]}" for key in kept), "[Network Data]"]
        return "\n".join([*head, *(" ".join(map(repr, row)) for row in self.rows), ""])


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


def _parse(path: PathLike, ports: int) -> _Parser:
    suffix = re.fullmatch(r"\.[szy](\d+)p", Path(path).suffix.lower())
    if suffix and int(suffix[1]) != ports:
        raise InputError(f"{path}: this is a {suffix[1]}-port file. A .s{ports}p file is needed here.")
    parser, last = _Parser(ports), 0
    lines = read_text(path, _MAX_BYTES).split("\n")
    try:
        for number, line in enumerate(lines, 1):
            if content := line.partition("!")[0].strip().lower():
                last = number
                parser.take(content)
            if "!" in line:
                parser.comments.setdefault(len(parser.rows), []).append(line[line.index("!") :])
        if parser.rows and len(parser.rows[-1]) < parser.width:
            raise parser.wrong_width()
    except InputError as problem:
        raise InputError(f"{path}, line {last}: {problem}") from None
    stated = parser.keywords.get("number of frequencies", str(len(parser.rows)))
    if not parser.rows or stated != str(len(parser.rows)):
        raise InputError(f"{path}, line {last or 1}: the data ends after {len(parser.rows)} rows. Save the file again.")
    if len(parser.reference) not in (1, ports):
        raise InputError(f"{path}: [Reference] needs {ports} values.")
    if parser.options is None:
        warn(f"{path} has no option line, so the standard's '# GHz S MA R 50' is taken. Add one if that is wrong.")
    if len(lines) > 2 and last == len(lines) and _shorter(lines[-1], lines[-2]):
        warn(f"{path}, line {last}: the last number is short and no line end follows. Check that it was not cut.")
    return parser


def _shorter(last: str, before: str) -> bool:
    return last[-1] in "0123456789." and len(last.split()[-1].lstrip("+-")) < len(
        ["", *before.split()][-1].lstrip("+-")
    )


def referred(s: Array, old: Array | float, new: float) -> Array:
    """S (frequencies, ports, ports) moved from the real references `old` (frequencies, ports) to `new`.

    S' = K (S - ρ)(1 - ρS)⁻¹ K⁻¹, with diagonal ρ = (new - old) / (new + old) and K = (1 - ρ²)^-½.
    Unlike the way through Z, this holds for an open and for a part in series too.
    """
    if np.all(old == new):
        return s
    step = np.broadcast_to((new - old) / (new + old), s.shape[:2])[..., None]
    scale, identity = 1 / np.sqrt(1 - step**2), np.eye(s.shape[1])
    return np.asarray(scale * ((s - step * identity) @ np.linalg.pinv(identity - step * s)) / scale.mT)


def read_touchstone(path: PathLike, ports: int, z0: float | None = 50.0) -> SParameters:
    """S-parameters referred to `z0`, or with `None` to the reference of the file's first port."""
    parser = _parse(path, ports)
    from skrf.io import Touchstone
    from skrf.network import renormalize_s, y2s, z2s

    # Given a path, scikit-rf's Network would try to unpickle it; it only ever gets our text.
    text = io.StringIO(parser.tidy_text())
    text.name = f"data.s{ports}p"
    reference = np.broadcast_to(parser.reference, (len(parser.rows), ports))
    z0 = z0 or parser.reference[0]
    parameter = (parser.options or {}).get("parameter", "s")
    try:
        with np.errstate(over="raise", invalid="raise"):
            frequency, data = Touchstone(text).get_sparameter_arrays()
            ohms = 1.0 if "version" in parser.keywords else parser.reference[0]  # version 1 normalises Z and Y
            if parameter != "s":
                data = z2s(data * ohms, z0) if parameter == "z" else y2s(data / ohms, z0)
            elif np.any(reference != z0):
                data = renormalize_s(data, reference, z0)
    except (ValueError, ArithmeticError) as problem:
        raise InputError(f"{path}: its numbers cannot be converted ({problem}). Check the option line.") from problem
    return SParameters(np.round(frequency, 3), data, z0, str(path), parser.comments)
