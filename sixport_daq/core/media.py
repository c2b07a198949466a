"""Lines and waveguides. A line is a guide whose cut-off is zero."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.units import LIGHT_SPEED, Quantity, format_frequency, parse, with_prefix

CUTOFF = "guide_cutoff"  # the key of the metadata with which results remember it, in Hz

_GUIDE = re.compile(r"WR[-‐‑–_ ]?0*(\d{1,4})", re.IGNORECASE)
_MIL = 25.4e-6  # m
# The broad wall of each EIA size in thousandths of an inch, which is ten times its number unless it is stated here.
_WIDTHS = {number: 10 * number for number in (2300, 2100, 1800, 1500, 1150, 975, 770, 650, 510, 430, 340, 284)}
_WIDTHS |= {229: 2290, 187: 1872, 159: 1590, 137: 1372, 112: 1122, 102: 1020, 90: 900, 75: 750, 62: 622, 51: 510}
_WIDTHS |= {42: 420, 34: 340, 28: 280, 22: 224, 19: 188, 15: 148, 12: 122, 10: 100, 8: 80, 7: 65, 6: 65, 5: 51, 4: 43}
_WIDTHS |= {3: 34}
_LIKE = "Write it like '6.557 GHz' or 'WR-90', or 0 for a line that has none."


def parse_cutoff(value: Quantity) -> float:
    """In Hz, from a frequency or the name of an air-filled guide, whose TE10 mode has f_c = c / (2 width)."""
    if isinstance(value, str) and (named := _GUIDE.fullmatch(value.strip())):
        if int(named[1]) not in _WIDTHS:
            raise InputError(f"{value!r} is no standard guide that is known here. Give its cut-off, like '6.557 GHz'.")
        return LIGHT_SPEED / (2 * _WIDTHS[int(named[1])] * _MIL)
    try:
        hertz = parse(value, "Hz", bare=not isinstance(value, str))
    except InputError as problem:
        raise InputError(f"cannot use {value!r} as a cut-off. {_LIKE}") from problem
    if hertz and hertz < 1e6:  # 6.557 is meant as GHz, and as Hz it would change nothing
        raise InputError(f"no guide has a cut-off of {with_prefix(hertz, 'Hz')}. {_LIKE}")
    return hertz


def cutoff_of(metadata: Mapping[str, Any], given: Quantity | None = None) -> float:
    """In Hz: the one that is given, or else the one that results remember in their `metadata`, or else 0."""
    stated = metadata.get(CUTOFF) if given is None else given
    return 0.0 if stated is None else parse_cutoff(stated)


def nominal_ohms(z0: float) -> str:
    """A guide has no one voltage and current, and its wave impedance changes with frequency."""
    return f"In waveguide, {z0:g} Ω stands for the guide's own impedance: only the ratio to it has a meaning."


def check_nominal(stated: float, ours: float, name: str) -> None:
    """Analysers write a guide's own reference as 50 Ω or 1 Ω, so such data is taken as it is, never converted."""
    if stated not in (ours, 50, 1):
        warn(f"{name} states a reference of {stated:g} Ω. In a waveguide, that is taken to mean the guide's own.")


def guide_frequency(frequency: ArrayLike, cutoff: float) -> Array:
    """√(f² - f_c²): the frequency at which a line would turn the phase as much as the guide does at f.

    The phase constant is β = 2π √(f² - f_c²) / v, where v is the speed of light in what fills the guide. So a length L
    turns the phase by 2π √(f² - f_c²) τ, with the delay τ = L / v.
    """
    hertz = np.asarray(frequency, dtype=float)
    if not cutoff:
        return hertz
    if (hertz <= cutoff).any():
        raise InputError(
            f"{format_frequency(np.nanmin(hertz))} is not above the guide's cut-off ({with_prefix(cutoff, 'Hz')}), so "
            "no wave travels there. Use higher frequencies, or correct the cut-off."
        )
    return np.asarray(np.sqrt((hertz - cutoff) * (hertz + cutoff)))
