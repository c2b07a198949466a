"""A cable's loss over frequency, from the figures of its data sheet."""

import re
from collections.abc import Sequence

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import parse_frequency

Loss = float | str | Sequence[str] | None
NEPER = 20 / np.log(10)  # dB

_FIGURE = re.compile(r"(\d*[.,]?\d+)\s*dB\s*(?:/|per)\s*(100|1000|)\s*(m|km|ft)\s*(?:(?:@|at)\s*(.+))?", re.IGNORECASE)
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}


def _figure(given: object, middle: float) -> tuple[float, float]:
    """Hertz, and dB/m."""
    if isinstance(given, str) and (match := _FIGURE.fullmatch(given.strip())):
        size, count, unit, at = match.groups()
        per_metre = float(size.replace(",", ".")) / int(count or 1) / _METRES[unit.lower()]
        return parse_frequency(at) if at else middle, per_metre
    if given == "0" or (isinstance(given, int | float) and 0 <= given < np.inf):
        return middle, float(given)
    raise InputError(f"cannot read the loss {given!r}. Write it with its unit, like 0.2dB/m or 21dB/100m@400MHz.")


def loss_per_metre(loss: Loss, frequency: Array, is_guide: bool) -> Array:
    """(points,) in dB/m, one way. A number is in dB/m, and a figure with no frequency is at the band's middle.

    One figure grows as √f, as the skin effect does, but is flat in a waveguide. Several give a power of f.
    """
    listed = [] if loss is None else list(loss) if isinstance(loss, list | tuple) else [loss]
    hertz, size = np.reshape([_figure(one, (frequency[0] + frequency[-1]) / 2) for one in listed], (-1, 2)).T
    if not size.any():
        return np.zeros(len(frequency))
    if len(size) == 1:
        return np.asarray(size * (frequency / hertz) ** (0 if is_guide else 0.5))
    if len(set(hertz)) < len(hertz) or not size.all():
        raise InputError("several losses must be above 0, each at its own frequency, like 21dB/100m@400MHz.")
    power, scale = np.polyfit(np.log(hertz), np.log(size), 1)
    if not is_guide and not 0 <= power <= 1.5:
        raise InputError(f"these losses go as f^{power:.2g}, and a cable's as f^0.5 to f. Check them and their units.")
    return np.asarray(np.exp(scale) * frequency**power)
