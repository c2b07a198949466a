"""A target's distance from Γ over frequency: by the phase's slope, and then by the phase itself.

An echo from the distance d, at the speed v, has the phase  θ - 4π f d / v,  where θ is the target's reflection phase.
The slope gives d roughly. The phase gives it finely, but only up to whole half wavelengths, which the slope must pick.
In a waveguide √(f² - f_c²) takes the place of f.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array, abs2, group_sum, nearest
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import flag_names
from sixport_daq.core.media import cutoff_of, guide_frequency
from sixport_daq.core.results import Points
from sixport_daq.core.units import LIGHT_SPEED, Quantity, format_frequency, with_prefix
from sixport_daq.files.results import refuse_levels
from sixport_daq.summaries.echo import FALSE_ECHO, PHASE, SLOPE, Echo, echoes, frequency_step, profile, response

FEWEST_DRAWN = 4
FEWEST = 8  # frequencies: the fit has six numbers, and its misfit needs some to spare
_INDEPENDENT = ("noise", "readout")  # parts of the budget that differ from point to point
_SURE = 4.0  # uncertainties, within which the slope must pick one half wavelength and agree with the phase
_SECOND = 0.1  # of the echo's strength; a calibration's errors make weaker copies of it
_AS_GOOD = 1.5  # times the least Σ |residual|², up to which another distance fits as well
_BENT = 5.0  # times the rest of the uncertainty, from which a bend is worth a warning
_LEAST_BEND = 0.003  # of the echo. In computed data even rounding stands out
_COARSE = 0.25  # of the resolution: with a larger uncertainty the band tells too little


@dataclass(frozen=True)
class Distance:
    """Lengths are in metres from the reference plane. With no echo, the distances and uncertainties are NaN."""

    distance: float
    uncertainty: float
    refined: bool  # whether the phase itself was used
    by_slope: float
    slope_uncertainty: float
    unambiguous_range: float  # a target beyond it appears closer by a multiple of it
    resolution: float  # two echoes closer than this merge
    echo: float  # its |Γ|
    notes: tuple[str, ...]  # the warnings, and why the phase was not used


class GammaTrace(NamedTuple):
    """(points,) at rising frequencies. `noise` and `smooth` are variances of each part of Γ, 0 if none is stated."""

    frequency: Array
    gamma: Array
    noise: Array
    smooth: Array
    cutoff: float = 0.0

    @property
    def guided(self) -> Array:
        """The frequencies over which an echo's phase is a straight line."""
        return guide_frequency(self.frequency, self.cutoff)

    def limits(self, velocity_factor: float) -> tuple[float, float]:
        """The unambiguous range and the resolution, in metres."""
        speed = velocity_factor * LIGHT_SPEED / 2
        return speed / frequency_step(self.guided), speed / float(np.ptp(self.guided))

    @staticmethod
    def of(
        points: Points, name: str, caveats: list[str], fewest: int = FEWEST, cutoff: Quantity | None = None
    ) -> "GammaTrace":
        """The usable points, with those of one frequency averaged."""
        if len(loads := dict.fromkeys(points.load)) > 1:
            raise InputError(f"{name} has several loads ({', '.join(list(loads)[:5])}). Select one (--load).")
        refuse_levels(points, "a distance")
        frequency, gamma, flags = points.frequency, points.gamma, points.flag_bits
        used = np.isfinite(gamma) & np.isfinite(frequency)
        if (bad := ~used | (flags != 0)).any():
            kept = (~bad).sum() < max(FEWEST, len(bad) / 2)
            names = ", ".join(flag_names(int(np.bitwise_or.reduce(flags)))) or "no-value"
            fate = "too many to leave out, so the distance is in doubt" if kept else "and are left out"
            caveats.append(f"{bad.sum()} of the {len(bad)} points of {name} are flagged ({names}), {fate}.")
            used &= kept | ~bad
        hertz, point, count = np.unique(frequency[used], return_inverse=True, return_counts=True)
        if len(hertz) < fewest:
            raise InputError(f"{name} has values at {len(hertz)} frequencies. A distance takes at least {fewest}.")
        columns = np.column_stack([gamma.real, gamma.imag, np.zeros((len(gamma), 2))])
        for part, covariance in points.budget.items():
            variance = np.nan_to_num(covariance.trace(axis1=1, axis2=2), posinf=1) / 2
            columns[:, 2 if part in _INDEPENDENT else 3] += variance
        real, imaginary, noise, smooth = group_sum(point, columns[used], len(hertz)).T / count
        return GammaTrace(hertz, real + 1j * imaginary, noise / count, smooth, cutoff_of(points.metadata, cutoff))

    def less(self, background: "GammaTrace | complex | None") -> "GammaTrace":
        """A sweep is taken off at the frequencies that both have. Those of two ramps may differ by part of a step."""
        if not isinstance(background, GammaTrace):
            if not np.isfinite(background or 0):
                raise InputError("the background is not a number. Give the fixed reflection, or a sweep of it.")
            return self._replace(gamma=self.gamma - (background or 0))
        closest = nearest(background.frequency, self.frequency)
        shared = np.abs(background.frequency[closest] - self.frequency) <= frequency_step(self.frequency) / 2
        if shared.sum() < max(FEWEST, len(shared) / 2):
            raise InputError(
                f"the background has no point at {format_frequency(self.frequency[~shared][0])} and "
                f"{(~shared).sum() - 1} more of the sweep's frequencies. Sweep both alike."
            )
        gamma = self.gamma - np.interp(self.frequency, background.frequency, background.gamma)
        noise = self.noise + background.noise[closest]
        return GammaTrace(self.frequency[shared], gamma[shared], noise[shared], self.smooth[shared], self.cutoff)


def reflections(trace: GammaTrace, velocity_factor: float, target: Distance | None = None) -> tuple[Array, Array]:
    """Distances in metres over the unambiguous range, and the |Γ| that a lone reflection at each would have.

    They start a little before zero, which keeps the port's own peak whole, unless the `target` is then beyond them.
    """
    check_target(velocity_factor, None)
    speed, period = velocity_factor * LIGHT_SPEED / 2, 1 / frequency_step(trace.guided)
    lead = min(3 / np.ptp(trace.guided), period / 4)
    if target and target.distance / speed > period - 2 * lead:
        lead /= 6  # where the search for it started
    delay, size = response(trace.guided, trace.gamma, lead)
    return speed * delay, size


def locate(
    trace: GammaTrace,
    background: GammaTrace | complex | None,
    velocity_factor: float,
    reflection_phase: float | str | None,
    caveats: list[str],
) -> Distance:
    """The strongest echo. With no `background`, a constant fixed reflection is fitted. It adds to the `caveats`."""
    angle = check_target(velocity_factor, reflection_phase)
    trace, fixed = trace.less(background), background is None
    # With a sweep as the background, the calibration's errors are in both, and only what they do to the echo is left.
    added = np.zeros_like(trace.smooth) if isinstance(background, GammaTrace) else trace.smooth

    speed = velocity_factor * LIGHT_SPEED / 2  # metres for each second of delay
    echo, *others = echoes(trace.guided, trace.gamma, fixed)
    limits = trace.limits(velocity_factor)
    explained = abs2(trace.gamma - fixed * trace.gamma.mean()).sum() - echo.cost
    if not _stands_out(explained, echo.cost, len(trace.gamma)) or explained < 2 * added.sum():
        caveats.append(
            "no echo stands out from the noise and the calibration's errors. Check the target and the aim, and give a "
            "sweep without the target as the background."
        )
        return Distance(np.nan, np.nan, False, np.nan, np.nan, *limits, np.nan, tuple(caveats))

    covariance = echo.covariance(*np.sqrt([trace.noise, added, trace.smooth]))
    merged = echo.merged_variance(*np.sqrt([trace.noise, trace.smooth]))
    is_bent, covariance = shows_bend(merged, covariance), covariance + np.diag(merged)
    by_slope = speed * echo.delay, float(speed * np.sqrt(covariance[SLOPE, SLOPE]) / (2 * np.pi * echo.band))
    alternatives = _alternatives(echo, others, fixed, speed, by_slope[1])
    caveats += alternatives + _second_echo(echo, fixed, speed, is_bent and not alternatives)
    fine = "the distance is in doubt" if alternatives else _by_phase(echo, covariance, angle, speed, caveats)
    notes = tuple(caveats)
    if isinstance(fine, str):
        return Distance(
            *by_slope, False, *by_slope, *limits, echo.strength, (*notes, f"by the slope alone, as {fine}.")
        )
    return Distance(*fine, True, *by_slope, *limits, echo.strength, notes)


def check_target(velocity_factor: float, phase: float | str | None) -> float | None:
    """Returns the reflection phase in radians."""
    if not 0 < velocity_factor <= 1:
        raise InputError(f"the velocity factor {velocity_factor!r} must be above 0 and at most 1, like 0.66.")
    if phase is None:
        return None
    try:
        degrees = float(str(phase).strip().replace("−", "-").removesuffix("°").removesuffix("deg"))
    except ValueError:
        degrees = np.nan
    if not np.isfinite(degrees):
        raise InputError(f"cannot read the reflection phase {phase!r}. Give it in degrees, like 180.")
    return float(np.radians(degrees))


def shows_bend(merged: Array, covariance: Array) -> bool:
    """The arguments are an echo's `merged_variance` and its `covariance`."""
    return bool(merged[SLOPE] > max(_BENT**2 * covariance[SLOPE, SLOPE], _LEAST_BEND**2))


def _stands_out(explained: float, left: float, count: int) -> bool:
    """Fisher's test of the highest peak: noise leaves so small a share at one delay with the chance share^(n - 3)."""
    return bool(explained > 0 and (left / (left + explained)) ** (count - 3) < FALSE_ECHO / count)


def _metres(length: float) -> str:
    return with_prefix(length, "m", 3)


def _alternatives(echo: Echo, others: list[Echo], fixed: bool, speed: float, uncertainty: float) -> list[str]:
    """What puts the distance itself in doubt."""
    resolution = speed / echo.band
    if fixed and abs(echo.delay) * echo.band < 1:
        return [
            f"the band is too narrow to tell a target within {_metres(resolution)} from the fixed reflection. Widen "
            "it, or give a sweep without the target as the background."
        ]
    if uncertainty > _COARSE * resolution:
        return ["the band is too narrow for so weak an echo. Widen it, or average more."]
    for other in others:
        if other.cost < _AS_GOOD * echo.cost and abs(other.delay - echo.delay) * speed > _SURE * uncertainty + 1e-6:
            return [
                f"a target at {_metres(speed * other.delay)} fits nearly as well. Either there are two, or the "
                "frequencies leave too wide a hole: sweep in even steps."
            ]
    return []


def _second_echo(echo: Echo, fixed: bool, speed: float, is_bent: bool) -> list[str]:
    if is_bent:
        return [
            "the echo's strength or phase bends over the band, which widens the uncertainty. Look for a second echo "
            f"within about {_metres(speed / echo.band)} of it, or an antenna's own response."
        ]
    delay, explained = profile(echo.frequency, echo.residual, fixed)
    peak, count = explained.argmax(), len(echo.frequency)
    share = np.sqrt(explained[peak] / count) / echo.strength
    if share < _SECOND or not _stands_out(explained[peak], max(echo.cost - explained[peak], 0), count):
        return []
    return [
        f"there is a second echo near {_metres(speed * delay[peak])}, {-20 * np.log10(share):.0f} dB weaker, which "
        "widens the uncertainty. If it is no part of the target, take it out with a background."
    ]


def _by_phase(
    echo: Echo, covariance: Array, angle: float | None, speed: float, caveats: list[str]
) -> tuple[float, float] | str:
    """The distance and its uncertainty, or why there is none."""
    if angle is None:
        return "the target's reflection phase is not stated"
    centre = float(echo.frequency.mean())
    # In cycles at the centre frequency: how far the slope's distance lies from the nearest that the phase allows.
    beyond = (centre * echo.delay - (angle - echo.parameters[PHASE]) / (2 * np.pi) + 0.5) % 1 - 0.5
    weights = np.array([1, centre / echo.band]) / (2 * np.pi)
    sigma, half_wave = np.sqrt(weights @ covariance @ weights), speed / centre
    if _SURE * sigma > 0.5:
        return (
            f"that would have to be good to {_metres(half_wave / 2 / _SURE)} to pick the right half wavelength for the "
            "phase. A wider band helps most"
        )
    if abs(beyond) > _SURE * sigma + 1e-6:
        caveats.append(
            f"slope and phase disagree by {_metres(abs(beyond) * half_wave)}. The reflection phase would have to be "
            f"{(np.degrees(angle) + 360 * beyond + 180) % 360 - 180:.0f}°. Check it, and whether an antenna adds a "
            "phase of its own or the target lies beyond the unambiguous range."
        )
        return "the phase disagrees with it"
    uncertainty = half_wave * np.sqrt(covariance[PHASE, PHASE]) / (2 * np.pi)
    return float(speed * echo.delay - beyond * half_wave), float(uncertainty)
