"""An amplifier's small-signal gain and its compression point, from S21 at several levels."""

from dataclasses import dataclass, replace

import numpy as np

from sixport_daq.core.arrays import Array, as_xy
from sixport_daq.core.digits import decimals
from sixport_daq.core.errors import InputError
from sixport_daq.core.power import DB, power_text
from sixport_daq.core.results import Points, is_by_level, level_curves, parameter, subset
from sixport_daq.core.units import format_frequency

_ALIKE_AT_ALL_LEVELS = ("connectors", "standards")  # parts of the budget
_BACK_OFF = 7.0  # dB below the compression point, where the levels must start for the small-signal gain to show
_WEAK = 0.5  # of the power at the compression point, up to which a cubic describes the gain
_SLOPE_OVER = 1.5  # dB to either side, as noise may steepen one small step
_ROUNDS = 4  # as the small-signal gain and the compression point depend on each other


@dataclass(frozen=True)
class Compression:
    """Of one load at one frequency. Unless the levels enclose the point, it is NaN and the `note` says why.

    Gain and standard uncertainties are in dB. The powers are in dBm if `absolute`, and else relative.
    """

    load: str
    frequency: float
    decibels: float
    absolute: bool
    gain: float = np.nan  # for small signals
    u_gain: float = np.nan
    level: float = np.nan  # the generator's setting
    input: float = np.nan
    u_input: float = np.nan
    output: float = np.nan
    u_output: float = np.nan
    note: str = ""

    def __str__(self) -> str:
        places = decimals(self.u_gain, 2)
        gain = f"; small-signal gain {self.gain:z.{places}f} ± {self.u_gain:.{places}f} dB" if self.u_gain >= 0 else ""
        where = f"{self.load!r} at {format_frequency(self.frequency)}"
        if self.note:
            return f"{where}: no {self.decibels:g} dB compression point, as {self.note}{gain}"
        powers = f"a level of {self.level:z.1f} dBm"
        if self.absolute:
            powers = (
                f"{power_text(self.input, self.u_input, True)} in, {power_text(self.output, self.u_output, True)} out"
            )
        return f"{where}: {self.decibels:g} dB compression at {powers}{gain}"


def between_levels(points: Points) -> Array:
    """The part of the covariance that may differ from one level to the next."""
    return np.asarray(points.covariance - sum(points.budget.get(name, 0) for name in _ALIKE_AT_ALL_LEVELS))


def _small_signal(x: Array, gain: Array, variance: Array, decibels: float) -> tuple[float, float]:
    """g₀ and its variance, from gain = g₀ + k₁ x + k₂ x² + k₃ x³. x is the power over that at the compression point.

    Each k is about as large as the compression there, which is its prior. So a sweep that starts high gets its due.
    """
    weak = x <= max(_WEAK, x[0])
    design = x[weak, None] ** np.arange(4)
    weighted = design.T / np.maximum(variance[weak], 1e-12)
    covariance = np.linalg.inv(weighted @ design + np.diag([0, 1, 1, 1]) / decibels**2)
    return float(covariance[0] @ weighted @ gain[weak]), float(covariance[0, 0])


def _of_curve(s21: Points, blank: Compression, flagged: bool) -> Compression:
    """From the sound points, by rising level."""
    assert s21.power and s21.level is not None
    incident, gain, fall = s21.power.incident, -s21.return_loss, blank.decibels
    along = 2 * DB * as_xy(1 / s21.gamma.conj())  # the gain's slope in Re S21 and Im S21
    own, total = (np.einsum("pi,pij,pj->p", along, part, along) for part in (between_levels(s21), s21.covariance))
    at, below = incident[-1], 0
    for _ in range(_ROUNDS):
        small, variance = _small_signal(10 ** ((incident - at) / 10), gain, own, fall)
        below = int(np.flatnonzero(gain > small - fall).max(initial=0))  # the last, as noise may dip earlier
        if below == len(gain) - 1:
            break
        # Between two levels the gain falls about in proportion to the power in watts.
        step, drop = incident[below + 1] - incident[below], gain[below] - gain[below + 1]
        share = np.clip((gain[below] - small + fall) / drop, 0, 1)
        at = incident[below] + 10 * np.log10(1 + share * (10 ** (step / 10) - 1))
    found = replace(blank, gain=small, u_gain=float(np.sqrt(variance + max((total - own)[below], 0))))
    if below == len(gain) - 1:
        beyond = ", and the points above are flagged" if flagged else ""
        most = f"{max(small - gain[-1], 0):.2f} dB up to a level of {s21.level[-1]:g} dBm"
        return replace(found, note=f"the gain falls by only {most}{beyond}")
    if not at - incident[0] >= _BACK_OFF:
        return replace(
            blank, note=f"the gain falls already at the lowest sound level, {s21.level[0]:g} dBm. Start lower"
        )

    def there(values: Array) -> float:
        return float(np.interp(at, incident, values))

    # Had the gain fallen in proportion to the decibels, the point would lie elsewhere: half of that counts.
    between = (at - incident[below] - share * step) / 2
    early, late = np.clip([at - _SLOPE_OVER, at + _SLOPE_OVER], incident[0], incident[-1])
    slope = min(drop / step, abs(np.diff(np.interp([early, late], incident, gain))[0]) / (late - early))
    shared = there(s21.power.u_incident) ** 2 + there(own) / slope**2 + between**2
    u_input = float(np.sqrt(shared + variance / slope**2))
    u_output = float(np.sqrt(shared + variance * (1 - 1 / slope) ** 2 + max(there(total - own), 0)))
    at = float(at)
    return replace(
        found, level=there(s21.level), input=at, u_input=u_input, output=at + small - fall, u_output=u_output
    )


def compression(points: Points, decibels: float = 1.0) -> list[Compression]:
    if not 0 < decibels < np.inf:
        raise InputError(f"the compression must be above 0 dB, not {decibels:g}.")
    if not (points.power and points.level is not None and is_by_level(points)):
        raise InputError("compression takes the power at several levels. Sweep several, or solve them by level.")
    s21, (curve, first), found = parameter(points, "S21"), level_curves(points), []
    sound = (points.flag_bits == 0) & np.isfinite(points.power.incident + s21.return_loss + s21.uncertainty)
    order = np.lexsort((points.level, curve))
    for start, rows in zip(first, np.split(order, np.flatnonzero(np.diff(curve[order])) + 1), strict=True):
        blank = Compression(str(points.load[start]), float(points.frequency[start]), decibels, points.power.absolute)
        if len(np.unique(points.level[kept := rows[sound[rows]]])) < 2:
            found.append(replace(blank, note="fewer than two of its levels are sound"))
        elif (np.diff(points.power.incident[kept]) <= 0).any():
            found.append(replace(blank, note="the incident power does not rise with each level"))
        else:
            found.append(_of_curve(subset(s21, kept), blank, flagged=not sound[rows[-1]]))
    return found
