"""From an open-ended coaxial probe's Γ to permittivity, one frequency at a time.

The aperture's admittance is  jωε₀ℓ y(ε),  and whatever lies between it and the instrument makes Γ bilinear in w = 1/y:

    Γ = (A + B w) / (1 + C w),        y = ε h(jkℓ√ε) + ε / (2ε + 6).

For a small probe h is 1. Its next terms are in ε² (stored energy) and ε^2.5 (radiation). The last term of y is the
field that fringes inside the line. The length ℓ is about 0.7 of the insulator's diameter, and C gives it.

Three standards fix A, B and C. One step of generalised least squares then weighs all of them by their errors, so that
a spare one corrects h, the short or a liquid, whichever is least sure. Arrays run over (points, terminations, ...),
and the sample is the last termination.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sixport_daq.applications.liquids import Reference
from sixport_daq.core.arrays import Array, abs2, side_by_side
from sixport_daq.core.least_squares import Active, Damping, Step, minimise_each
from sixport_daq.core.units import LIGHT_SPEED

LARGEST = 2.5  # |kℓ√ε|, at which h is a quarter from 1
_LINE = 50 / 376.73  # the probe's impedance over that of free space
# Standard uncertainties: of ℓ, of h - 1 and of the fringing, as shares; and of the short, in ohms and henries.
_OF_LENGTH, _OF_SHAPE, _OF_FRINGING, _SHORT_RESISTANCE, _SHORT_INDUCTANCE = 0.15, 0.1, 0.5, 0.2, 20e-12
_STEEPEST = -0.8  # standards in a wrong order make ℓ fall as 1/f or faster
_ALIKE = 1.0  # the distance in Γ over which an instrument's errors change
_WINDOW, _ORDER, _LEAST_NOISE = 61, 4, 1e-7


def _h(epsilon: Array, size: Array) -> Array:
    """Within 1 % of the full-wave solution for a flanged 50 Ω PTFE line, up to |s| = 4. `size` is kℓ."""
    s = 1j * size * np.sqrt(epsilon)
    return np.asarray((1 + 0.788 * s + 0.091 * s**2) / (1 + 0.788 * s + 0.145 * s**2 + 0.022 * s**3))


def _fringing(epsilon: Array) -> Array:
    return np.asarray(epsilon / (2 * epsilon + 6))


def _y(epsilon: Array, size: Array) -> Array:
    return np.asarray(epsilon * _h(epsilon, size) + _fringing(epsilon))


def _slope(epsilon: Array, size: Array) -> Array:
    return np.asarray((_y(epsilon * (1 + 1e-6), size) - _y(epsilon, size)) / (1e-6 * epsilon))


def _inverted(y: Array, size: Array) -> Array:
    """Newton's method. NaN where no ε gives that y."""
    epsilon = y.copy()

    def step(active: Active, damping: Array) -> Step[tuple[Array, ...]]:
        now, wanted, k = epsilon[active], y[active], size[active]
        miss = _y(now, k) - wanted
        trial = now - miss / _slope(now, k) / (1 + damping)
        return Step((trial,), abs(miss) - abs(_y(trial, k) - wanted), abs(miss) < 1e-8 * abs(wanted))

    return np.where(minimise_each((epsilon,), step, 60, Damping(least=0.3, releases=True)), epsilon, np.nan)


def most_distinct(gamma: Array) -> list[int]:
    """The three standards that lie furthest apart."""

    def spread(three: tuple[int, ...]) -> float:
        return float(np.median(np.abs(gamma[:, three] - np.roll(gamma[:, three], 1, axis=1)).prod(axis=1)))

    return list(max(combinations(range(gamma.shape[1]), 3), key=spread))


@dataclass(frozen=True, eq=False)
class Probe:
    """The bilinear map through three of the standards, and what it makes of every termination."""

    frequency: Array
    gamma: Array
    references: Sequence[Reference]
    base: list[int]  # those three
    length: complex  # ℓ; real and positive, if the standards are what they are said to be
    trend: float  # the power of frequency that ℓ goes with; then 0
    epsilon: Array  # 1 stands in for a short's
    expected: Array  # Γ
    by_y: Array  # dΓ/dy; 0 for a short

    @property
    def is_capacitive(self) -> bool:
        return _is_capacitive(self.length) and self.trend > _STEEPEST

    @property
    def size(self) -> Array:
        return _size(self.frequency, self.length)

    @property
    def by_epsilon(self) -> Array:
        return np.asarray(self.by_y * _slope(self.epsilon, self.size))

    @property
    def largeness(self) -> Array:
        """(points,) |kℓ√ε| in the densest material."""
        return np.asarray(self.size[:, 0] * np.sqrt(np.nanmax(np.abs(self.epsilon), axis=1)))


def _is_capacitive(length: complex) -> bool:
    """A mismatch in front of the probe turns ℓ, by 60° if it reflects 0.58."""
    return bool(abs(np.angle(length)) < np.pi / 3)


def _size(frequency: Array, length: complex) -> Array:
    return 2 * np.pi * frequency[:, None] / LIGHT_SPEED * abs(length) * _is_capacitive(length)


def _length(frequency: Array, c: Array, largeness: Array) -> tuple[complex, float]:
    """ℓ and its trend, from the highest decade in which the probe is small.

    Behind a matched line, Γ has its pole where the aperture's admittance is minus the line's.
    """
    rows = largeness <= max(LARGEST, np.quantile(largeness, 0.2))
    rows &= frequency >= frequency[rows].max() / 10
    f, lengths = frequency[rows], LIGHT_SPEED / (2j * np.pi * frequency * _LINE * c)[rows]
    trend = np.polyfit(np.log(f), np.log(np.abs(lengths)), 1)[0] if f[-1] > 3 * f[0] else 0.0
    return complex(np.nanmedian(lengths.real), np.nanmedian(lengths.imag)), float(trend)


def calibrated(frequency: Array, gamma: Array, references: Sequence[Reference]) -> Probe:
    base, short = most_distinct(gamma[:, :-1]), np.array([one.is_short for one in references])
    known, length = np.where(short, 1, side_by_side(*(one.value for one in references))), 0j
    for last in (False, False, False, True):  # ℓ needs the map, and the map depends a little on ℓ
        size = _size(frequency, length)
        w = np.where(short, 0, 1 / _y(known, size))
        rows = side_by_side(np.ones_like(w), w, -w * gamma[:, :-1])[:, base]
        a, b, c = np.moveaxis(np.linalg.pinv(rows) @ gamma[:, base, None], 1, 0)
        if not last:
            length, trend = _length(frequency, c[:, 0], size[:, 0] * np.sqrt(np.abs(known).max(axis=1)))
    own = (gamma[:, -1:] - a) / (b - c * gamma[:, -1:])
    w, epsilon = np.hstack([w, own]), np.column_stack([known, _inverted(1 / own[:, 0], size[:, 0])])
    by_y = -(b - a * c) * (w / (1 + c * w)) ** 2
    return Probe(frequency, gamma, references, base, length, trend, epsilon, (a + b * w) / (1 + c * w), by_y)


def _running_mean(values: Array, width: int) -> Array:
    from scipy.ndimage import uniform_filter1d

    return np.asarray(uniform_filter1d(values, min(width, len(values))))


def _gain(probe: Probe) -> Array:
    """(points,) the variance of the sample's ε, if each termination's Γ has a variance of 1."""
    own, three = probe.gamma[:, -1:], probe.gamma[:, probe.base]
    others = [np.roll(three, turn, axis=1) for turn in (1, 2)]
    shares = np.prod([(own - other) / (three - other) for other in others], axis=0)  # of each standard's error
    return np.asarray((1 + abs2(shares).sum(axis=1)) / abs2(probe.by_epsilon[:, -1]))


def scatter(probe: Probe) -> Array:
    """(points,) the variance of each part of Γ, taken as alike for all terminations, from the result's roughness.

    Γ turns and ripples with the cables, but f ε is smooth, and its fourth differences are noise.
    """
    from numpy.lib.stride_tricks import sliding_window_view
    from scipy.ndimage import median_filter

    f = probe.frequency
    parts = f, f * probe.epsilon[:, -1], f**2 * _gain(probe)
    at, values, gains = (sliding_window_view(part, _ORDER + 1) for part in parts)
    steps = (at[:, :, None] - at[:, None, :]) / np.ptp(at, axis=1)[:, None, None]
    weights = 1 / (steps + np.eye(_ORDER + 1)).prod(axis=2)
    squares = abs2((weights * values).sum(axis=1)) / (weights**2 * gains).sum(axis=1) / 2
    if not (good := np.isfinite(squares)).any():
        return np.full(len(f), np.nan)
    squares = np.minimum(squares[good], 10 * median_filter(squares[good], min(_WINDOW, good.sum())))  # less glitches
    freedom = min(_WINDOW, len(squares)) * 0.75 + 2  # neighbours share their points
    return np.asarray(np.interp(f, at[good, _ORDER // 2], _running_mean(squares, _WINDOW)) * freedom / (freedom - 2))


def ripple(probe: Probe, explained: Array, sound: Array) -> Array:
    """(points,) the same variance, of what wanders about any sum of relaxations, beyond the variance `explained`.

    That is the echoes in a beaker, or a cable that moved. As much again is taken to hide in the sum.
    """
    good = np.isfinite(probe.epsilon[:, -1] * (gain := _gain(probe))) & (gain > 0) & sound
    f, low, high = probe.frequency[good], probe.frequency[0] / 3, probe.frequency[-1] * 3
    relaxing = 1 / (1 + 1j * f[:, None] / np.geomspace(low, high, round(2 * np.log10(high / low)) + 1))
    terms = np.column_stack([relaxing, np.ones(len(f)), low / f]) / np.sqrt(gain[good, None])
    if len(f) < 3 * terms.shape[1]:
        return np.zeros(len(good))
    values = probe.epsilon[good, -1] / np.sqrt(gain[good])
    squares = abs2(values - terms @ np.linalg.lstsq(terms, values)[0]) / 2
    excess = _running_mean(squares - 1.5 * explained[good], len(f) // 3)  # 1.5 keeps chance out
    return np.asarray(2 * np.interp(probe.frequency, f, np.maximum(excess, 0)))


def _root(matrices: Array) -> Array:
    """The symmetric square root, which is smooth over frequency."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.mT)


def _own(effects: Array) -> Array:
    """(points, terminations, n) as sources that each touch one termination: (points, terminations, n terminations)."""
    return (effects[:, :, None] * np.eye(effects.shape[1])[..., None]).reshape(*effects.shape[:2], -1)


class Assumed(NamedTuple):
    """The errors that come with the measurements."""

    noise: Array  # (points, terminations, 2, 2) covariance of Γ that is new at each point
    instrument: Array  # the same, but smooth over frequency and over Γ
    repeatability: Array  # (points,) of each part of Γ, from one termination to the next
    kelvin: float


def _effects(probe: Probe, assumed: Assumed) -> dict[str, Array]:
    """By source, (points, terminations, n): what one standard deviation of each of its n causes adds to Γ."""
    gamma, epsilon, size, by_epsilon = probe.gamma, probe.epsilon, probe.size, probe.by_epsilon
    parts, each = np.array([1, 1j]), np.eye(gamma.shape[1])
    turned = np.exp(1j * np.angle(gamma))[..., None] * parts
    related = _root(np.exp(-abs2(gamma[:, :, None] - gamma[:, None, :]) / (2 * _ALIKE**2)))
    instrument = related[..., None] * (parts @ _root(assumed.instrument))[:, :, None]
    warmer = by_epsilon * side_by_side(
        *(one.per_kelvin + 0 * probe.frequency for one in probe.references), 0 * size[:, 0]
    )
    bend = _OF_SHAPE * epsilon * (_h(epsilon, size) - 1)
    # A mismatch that turns ℓ may as well stretch it.
    longer = np.hypot(_OF_LENGTH, np.angle(probe.length)) * (_y(epsilon, size * 1.01) - _y(epsilon, size)) / 0.01
    shapes = [
        longer,
        bend,
        *(bend * size * np.sqrt(epsilon) * part / 2 for part in parts),
        _OF_FRINGING * _fringing(epsilon),
    ]
    ohms = side_by_side(_SHORT_RESISTANCE + 0j * size, 2j * np.pi * probe.frequency[:, None] * _SHORT_INDUCTANCE)
    return {
        "noise": _own(parts @ _root(assumed.noise + _LEAST_NOISE**2 * np.eye(2))),
        "instrument": instrument.reshape(*gamma.shape, -1),
        "repeatability": _own(turned * assumed.repeatability[:, None, None]),
        "references": np.concatenate(
            [(by_epsilon * each[i])[..., None] * one.errors[:, None] for i, one in enumerate(probe.references)], axis=2
        ),
        # Half of its variance is the thermometer's, and half each liquid's own.
        "temperature": np.dstack([warmer, _own(warmer[..., None])]) * assumed.kelvin / np.sqrt(2),
        "probe": probe.by_y[..., None] * side_by_side(*shapes),
        "short": (gamma * (probe.by_y == 0))[..., None] * 2 * ohms / 50,
    }


class Solution(NamedTuple):
    value: Array  # (points,) ε′ - jε″, or NaN
    errors: dict[str, Array]  # by source, (points, n): what one standard deviation of each cause adds to it
    misfit: Array  # (points,) χ² of the spare standards for each degree of freedom; 0 if there is none


def solved(probe: Probe, assumed: Assumed) -> Solution:
    def real(values: Array) -> Array:
        """(points, 2 terminations, n), with something harmless where a point has no value."""
        return np.asarray(np.nan_to_num(np.concatenate([values.real, values.imag], axis=1), posinf=0, neginf=0))

    gamma, effects = probe.expected, {source: real(part) for source, part in _effects(probe, assumed).items()}
    count = gamma.shape[1]
    # A small change of the bilinear map adds a + bΓ + cΓ². The last unknown is the change of the sample's Γ.
    unknowns = side_by_side(np.ones_like(gamma), gamma, gamma**2, np.broadcast_to(np.eye(count)[-1], gamma.shape))
    covariance = sum((part @ part.mT for part in effects.values()), _LEAST_NOISE**2 * np.eye(2 * count))
    whitening = np.linalg.inv(np.linalg.cholesky(covariance + 1e-13 * covariance * np.eye(2 * count)))
    design, residual = whitening @ real(np.dstack([unknowns, 1j * unknowns])), real((probe.gamma - gamma)[..., None])
    estimator = np.linalg.pinv(design) @ whitening
    gain = (estimator[:, 3:4] + 1j * estimator[:, 7:8]) / probe.by_epsilon[:, -1:, None]  # (points, 1, 2 terminations)
    left = whitening @ residual - design @ (estimator @ residual)
    misfit = _running_mean((left**2).sum(axis=(1, 2)), 3) / (2 * (count - 4)) if count > 4 else np.zeros(len(gamma))
    widened = gain * np.sqrt(np.maximum(misfit, 1))[:, None, None]  # by Birge's ratio
    errors = {source: (widened @ part)[:, 0] for source, part in effects.items()}
    return Solution(probe.epsilon[:, -1] + (gain @ residual)[:, 0, 0], errors, misfit)
