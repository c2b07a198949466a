"""Quantities as people type them, to plain SI numbers (levels in dBm), and back to text."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import cache
from numbers import Real
from typing import Any, Protocol, cast

from sixport_daq.core.errors import InputError
from sixport_daq.core.foreign import Frequency, in_hertz, is_frequency


class _PintQuantity(Protocol):
    def to(self, *args: Any, **kwargs: Any) -> Any: ...


LIGHT_SPEED = 299_792_458.0
Quantity = str | float | _PintQuantity
Frequencies = Iterable[Quantity] | Frequency

_LONGEST = 366 * 86_400.0
_TYPED = re.compile(r"([+-]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?)\s*(.*)", re.DOTALL)
_SUPERSCRIPT = "⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
_POWER_OF_TEN = re.compile(rf"^([+-]?)(?:([\d.,]+)\s*[×x·⋅*]\s*)?10(?:(?:\^|\*\*)([+-]?\d+)|([{_SUPERSCRIPT}]+))")
_DEGREES = re.compile(r"(?:[°o]|deg)?c|celsius|(?:[°o]|deg)(f)", re.IGNORECASE)
# pint evaluates whole expressions, so it only ever sees a unit of this shape.
_UNIT = re.compile(r"[^\W\d]{1,24}(?:/[^\W\d]{1,24}(?:(?:\^|\*\*)?[1-3])?)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Letter case is free where only one reading makes sense on an RF bench: nobody means millihertz or megavolts.
_BY_LOWER_CASE = {
    unit.lower(): unit
    for unit in (
        *("Hz", "kHz", "MHz", "GHz", "THz", "dB", "dBm", "dBW", "V", "mV", "uV", "nV", "W", "mW", "uW", "nW", "pW"),
        *("s", "ms", "us", "ns", "ps", "fs", "F", "nF", "pF", "fF", "nH", "pH", "ohm", "Gohm", "mm", "cm"),
    )
}
# pint takes a third of a second to start, which a mere prefix is not worth.
_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
_TAKE_PREFIXES = ("Hz", "V", "W", "s", "m", "F", "H", "ohm", "ohm/s")
# As on an analyser's keypad. A small m is left out: it is milli, and to a radio amateur 2m is a wavelength.
_BARE_PREFIXES = {"k": "kHz", "K": "kHz", "M": "MHz", "g": "GHz", "G": "GHz", "T": "THz"}
_EXAMPLES = {
    "Hz": "2.4 GHz",
    "dBm": "-3 dBm",
    "s": "5 ms",
    "V": "250 mV",
    "m": "12 mm",
    "dB": "10 dB",
    "ohm/s": "2.2 Gohm/s",
}


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _spelled_for_pint(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).replace("μ", "u").replace("Ω", "ohm").replace(" ", "")
    if degrees := _DEGREES.fullmatch(unit):
        return "degF" if degrees[1] else "degC"
    if not _UNIT.fullmatch(unit):
        raise InputError(f"{unit!r} is not a unit")
    unit = re.sub(r"(?<=[^\W\d])([1-3])$", r"^\1", re.sub(r"(?i)ohms?", "ohm", unit))
    return re.sub(r"[^\W\d]+", lambda word: _BY_LOWER_CASE.get(word[0].lower(), word[0]), unit)


def convert(values: Any, unit: str, target: str) -> Any:
    """A number or an array in the typed `unit`, expressed in `target`."""
    spelled = _spelled_for_pint(unit)
    if target == "Hz":
        if spelled == "m":
            raise InputError("'m' is milli or metres, and megahertz is a capital M")
        spelled = _BARE_PREFIXES.get(spelled, spelled)
    if spelled == target:
        return values
    if target in _TAKE_PREFIXES and spelled[1:] == target and spelled[0] in _PREFIXES:
        return values * _PREFIXES[spelled[0]]
    import pint

    try:
        return _magnitude(_registry().Quantity(values, spelled), target)
    except (pint.PintError, ArithmeticError, ValueError) as problem:
        raise InputError(f"{unit!r} is not a unit that converts to {target}") from problem


def _magnitude(quantity: Any, target: str) -> Any:
    """pint counts angles, bits and per cent as plain numbers, so that 1 rad/s would be 1 Hz."""
    converted = quantity.to(target)
    hidden = str(quantity.to_root_units().units / converted.to_root_units().units)
    if target == "Hz" and hidden in ("radian", "rad"):
        return converted.magnitude / (2 * math.pi)
    if hidden not in ("dimensionless", "") or (target == "dB" and str(quantity.units) not in ("decibel", "dB")):
        raise ValueError(f"{quantity.units} is another kind of quantity")
    return converted.magnitude


def _in_plain_digits(text: str) -> str:
    """2.4×10⁹ as 2.4e9. Any other raised or circled digit stays as it is, and so never joins the number."""
    text = re.sub("[−–]", "-", text).strip()
    text = _POWER_OF_TEN.sub(lambda m: f"{m[1]}{m[2] or 1}e{unicodedata.normalize('NFKC', m[3] or m[4])}", text)
    letters = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return "".join(letters).replace("−", "-")


def _split(text: str, example: str) -> tuple[float, str]:
    typed = _TYPED.fullmatch(_in_plain_digits(text))
    if typed and _MAYBE_THOUSANDS.fullmatch(typed[1]):
        options = f"{typed[1].replace(',', '.')} or {typed[1].replace(',', '')}"
        raise InputError(f"{text!r} is ambiguous: the comma may mark decimals or thousands. Write {options}.")
    try:
        if typed:
            return float(typed[1].replace(",", ".")), typed[2]
    except ValueError:
        pass
    raise InputError(f"cannot read {text!r} as a number with a unit. Write it like {example!r}.")


def parse(value: Quantity, target: str, *, bare: bool = True) -> float:
    """`value` in the unit `target`. A number without a unit is taken to be in `target`, if `bare` allows."""
    example = _EXAMPLES.get(target, f"1 {target}")
    if isinstance(value, str):
        number, unit = _split(value, example)
    elif isinstance(value, Real) and not isinstance(value, bool):
        number, unit = float(value), ""
    else:
        try:
            number, unit = float(_magnitude(value, target)), target
        except (AttributeError, TypeError, ValueError) as problem:
            raise InputError(f"cannot use {value!r} as a value in {target}. Write it like {example!r}.") from problem
    if not unit and not bare and (number != 0 or target == "dBm"):
        raise InputError(f"{value!r} has no unit. Write it like {example!r}.")
    if unit:
        try:
            if target == "dBm" and number <= 0 and not unit.lower().startswith("db"):
                raise InputError("a power must be above zero")
            number = float(f"{convert(number, unit, target):.15g}")  # the last digit varies with pint's version
        except InputError as problem:
            raise InputError(f"cannot use {value!r}: {problem}. Write it like {example!r}.") from problem
    if not math.isfinite(number):
        raise InputError(f"{value!r} is not a finite number. Write it like {example!r}.")
    return number


def parse_frequencies(values: Frequencies) -> list[float]:
    """Not yet rounded to the millihertz, which is quicker on an array."""
    listed = [values] if isinstance(values, str) else in_hertz(values)
    return [value if isinstance(value, float) and 1 <= value < math.inf else parse_frequency(value) for value in listed]


def parse_frequency(value: Quantity | Frequency) -> float:
    if is_frequency(value) and len(value.f) != 1:
        raise InputError(f"one frequency is needed here, and this Frequency has {len(value.f)}. Pick one.")
    hertz = parse(value.f[0] if is_frequency(value) else cast(Quantity, value), "Hz")
    hertz = round(hertz, 3)  # so that 2.41 GHz and 2410 MHz are the same float
    if hertz <= 0:
        raise InputError(f"the frequency {value!r} is not above zero. Write it like '2.4 GHz'.")
    return hertz


def parse_duration(value: Quantity) -> float:
    if not 0 <= (seconds := parse(value, "s")) <= _LONGEST:
        raise InputError(f"the time {value!r} must be from zero to a year. Write it like '5 min'.")
    return seconds


def with_prefix(value: float, unit: str, digits: int = 4) -> str:
    """`value` as text, with the SI prefix that suits it."""
    if not value or not math.isfinite(value):
        return f"{value:g} {unit}"
    step = min(max(int(f"{value:.{digits - 1}e}".partition("e")[2]) // 3, -5), 4)  # once rounded, so 999.99 is 1 k
    rounded = float(f"{value / 1000.0**step:.{digits}g}")  # printed with more digits, so that 350 is no 3.5e+02
    return f"{rounded:.{max(digits, 4)}g} {'fpnum kMGT'[step + 5].strip()}{unit}"


def format_frequency(hertz: float) -> str:
    return with_prefix(float(hertz), "Hz", 9)


def format_span(low: float, high: float) -> str:
    """One frequency if the two are the same."""
    return " to ".join(dict.fromkeys(map(format_frequency, (low, high))))


def format_bands(grid: Iterable[float], chosen: Iterable[bool]) -> str:
    """The chosen frequencies of a grid, with runs of neighbours written as ranges."""
    runs: list[list[float]] = []
    running = False
    for hertz, is_chosen in zip(grid, chosen, strict=True):
        if is_chosen and running:
            runs[-1][1:] = [hertz]
        elif is_chosen:
            runs.append([hertz])
        running = bool(is_chosen)
    named = [format_span(run[0], run[-1]) for run in runs[:6]]
    return ", ".join(named) + (f" and {len(runs) - 6} more" if len(runs) > 6 else "")
