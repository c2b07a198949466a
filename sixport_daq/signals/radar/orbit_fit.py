"""The fit of an `orbit`. From a first guess, Levenberg-Marquardt minimises

    Σ ρ(|r|²) + Σ (θ - θ_0)² / prior² + λ Σ (Δ² strength)²,     r = (g(u) - model) / (σ dg/du)

over the constants θ, the strength's spline and each sample's φ. ρ is Cauchy's loss, for outliers. Each φ is
eliminated from the normal equations. The noise σ, the stiffness λ and the priors of ripple and drift are learnt on the
way.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from sixport_daq.core.arrays import Array, invert, solve_scaled
from sixport_daq.core.least_squares import Damping, Step, damped, minimise
from sixport_daq.signals.radar.baseline import DRIFT_GROUPS, DRIFT_SIZES
from sixport_daq.signals.radar.orbit import (
    AXES,
    BASELINE,
    BEND,
    CHEBYSHEV,
    CONSTANTS,
    COUPLING,
    DRIFT,
    LINEAR,
    OFFSET,
    ORDERS,
    RIPPLE,
    SQUARE,
    Orbit,
    features,
    law_of,
)

_FLAT, _FIXED = 30.0, 1e-7  # priors that say nothing, and that hold a constant where it is
_SQUARE_PRIOR, _BEND_PRIOR, _IQ_BEND_PRIOR = 0.3, 2.0, 0.05
_PERFECT, _SHOWN = 0.01, 12.0  # what is left of a perfect pair's priors; and the fall in cost that shows it is none
_COUPLING_PRIOR = 0.2  # of the corner
_FIRST_DRIFT, _DRIFT_PRIORS = 0.01, (1e-5, 1.0)  # of the largest swing
_HOLD = 0.3  # degrees of freedom, which keep a prior where it is while the samples say nothing of it
_SMALL_SWING = 0.4  # of the largest
_RIPPLE_DECAY = 0.4 ** (ORDERS - ORDERS[0])  # of each order's prior, from the lowest's
_RIPPLE_PRIORS = (3e-4, 0.05)  # limits of the lowest order's
_RIPPLE_PER_BEND = 0.03  # times κ²: a bent law has higher orders too, also those that no orbit can show
_CAUCHY = 16.0  # |r|² for each degree of freedom, at which a sample has half its weight
_NOISE_RATIO = 4.0  # no channel is believed to be more times quieter or noisier than the median
_LEAST_NOISE = 1e-6  # of the largest swing
_STIFFNESS = (1.0, 1e13)  # limits of λ
_LEAST_SLOPE = 1e-4
_SETTLED, _LEARNT = 0.3, 0.02  # a step that gains less, and moves ln σ less, ends the search
_STUCK = 100.0  # damping
# A steady fit has no drift. A rigid one also keeps the laws of its first guess, and its strength is very smooth.
Freedom = Literal["drifting", "steady", "rigid"]


def correlation_length(r: Array) -> float:
    """How many neighbouring rows of r count as one: (1 + ρ) / (1 - ρ)."""
    return float(max(4 * np.sum(r**2) / (np.sum(np.diff(r, axis=0) ** 2) + 1e-30) - 1, 1))


@dataclass(frozen=True, eq=False)
class OrbitEquations:
    """The normal equations for (constants, strength), and what gives each φ from a change x of those."""

    matrix: Array
    side: Array
    by_constants: Array  # (samples, channels x CONSTANTS) dφ/dθ
    by_strength: Array  # (samples,) dφ/d ln a
    own_step: Array  # (samples,) of φ, with x = 0
    tangent: Array  # (samples, channels) dr/dφ
    cost: float
    prior: tuple[Array, Array]


class OrbitFit:
    """For scaled readings `u` (samples, channels), of which 1 is `swing` (channels,) in the readings' own unit.

    `courses` (samples, channels, k) are the s_k. `spline` is from `strength_basis`. Two channels are a pair at
    right angles to within `imbalance`, in gain and in radians. With none they are a true plane, such as that of Γ.
    """

    def __init__(
        self,
        u: Array,
        swing: Array,
        courses: Array,
        spline: tuple[csr_array, Array],
        start: Orbit,
        imbalance: float,
        freedom: Freedom,
    ) -> None:
        (basis, tied), self._courses, self._drift = spline, courses, np.full(len(DRIFT_SIZES), _FIRST_DRIFT)
        self._u, self.basis, self.orbit, self._swing = u, basis, start, swing
        self._channels, self._true_plane, self._start = len(swing), not imbalance, start
        self._imbalance, self._doubt, self._freedom = imbalance, 1.0, freedom
        self._second = np.diff(np.eye(basis.shape[1]), 2, axis=0)[tied]  # Δ²
        self._curvature = self._second.T @ self._second
        self._stiffness, self._ripple = 1e4, _RIPPLE_PRIORS[1] / 10
        self._damping = Damping(first=1e-4, after_gain=1 / 30, retries=True)
        self.noise = swing.max() / swing  # σ (channels,)
        self.noise = self.noise * max(self._typical(self.residuals(start)), _LEAST_NOISE)

    def _typical(self, r: Array) -> float:
        """The RMS of one degree of freedom, unmoved by outliers. The median of χ² is about k (1 - 2 / 9k)³."""
        free = self._channels - 1
        return float(np.sqrt(np.median((r**2).sum(axis=1)) / (free * (1 - 2 / (9 * free)) ** 3)))

    def echo(self, orbit: Orbit) -> Array:
        return np.asarray(np.exp(self.basis @ orbit.strength + 1j * orbit.phase))

    def _restored(self, constants: Array) -> Array:
        return np.asarray(self._u + np.einsum("nik,ik->ni", self._courses, constants[:, BASELINE]))

    @property
    def _radius(self) -> float:
        """Of the circle, in the readings' own unit."""
        size = np.sqrt(np.mean((self.orbit.constants[:, AXES] * self._swing[:, None]) ** 2) * 2)
        return float(size * np.exp(self.orbit.strength.mean()))

    @property
    def _drift_prior(self) -> Array:
        """(channels, k). Offsets drift alike in the readings' own unit."""
        return np.outer(self._swing.max() / self._swing, self._drift * DRIFT_SIZES)

    def residuals(self, orbit: Orbit) -> Array:
        """r (samples, channels). NaN where a law turns back."""
        power, slope = orbit.law
        model = features(self.echo(orbit)) @ orbit.constants[:, LINEAR].T
        return np.asarray((power - model) / (self.noise * np.where(slope > _LEAST_SLOPE, slope, np.nan)))

    def weights(self, r: Array) -> Array:
        return np.asarray(1 / (1 + (r**2).sum(axis=1) / (_CAUCHY * (self._channels - 1))))

    def _prior(self) -> tuple[Array, Array]:
        """The precision matrix and the centre of (constants, strength)."""
        width, centre = np.full((self._channels, CONSTANTS), _FIXED), self._start.constants.copy()
        centre[:, SQUARE:] = 0
        part = np.minimum(self._swing / self._radius, 1)  # of a mixer's range that a short arc sees
        width[:, OFFSET], width[:, COUPLING], width[:, DRIFT] = _FLAT / part, _COUPLING_PRIOR, self._drift_prior
        if not self._true_plane:
            width[:, AXES], width[:, RIPPLE] = _FLAT / part[:, None], self._ripple * _RIPPLE_DECAY
        if self._channels == 2 and not self._true_plane:
            width[:, BEND] = _IQ_BEND_PRIOR * part * self._doubt
            width[:, RIPPLE] *= part[:, None] ** 2 * self._doubt
        if self._channels > 2:
            # A channel that hardly moves, such as a reference detector's, sees a straight piece of its law.
            share = np.minimum(self._swing / self._swing.max() / _SMALL_SWING, 1)
            width[:, SQUARE], width[:, BEND] = _SQUARE_PRIOR, _BEND_PRIOR * share
            width[:, RIPPLE] *= share[:, None] ** 2
        if self._freedom != "drifting":
            width[:, DRIFT] = _FIXED
        if self._freedom == "rigid":
            width[:, SQUARE:COUPLING] = _FIXED
            centre[:, BEND] = self._start.constants[:, BEND]
        size, knots = width.size, self.basis.shape[1]
        precision = np.diag(np.concatenate([width.ravel() ** -2, np.full(knots, _FLAT**-2)]))
        precision[size:, size:] += self._stiffness * self._curvature
        if not self._true_plane:  # the axes and the strength share one scale
            precision[size:, size:] += _FLAT**2
        if self._channels == 2 and not self._true_plane:
            # A perfect pair has the axes (x, y) and (-y, x), and the prior is centred on the nearest such.
            (i, q), places = self._swing, np.arange(size).reshape(2, -1)[:, AXES].ravel()
            skew = np.array([[i, 0, 0, -q], [0, i, q, 0]])
            precision[np.ix_(places, places)] += skew.T @ skew / (self._imbalance * self._doubt * self._radius) ** 2
            centre[:, AXES] -= (np.linalg.pinv(skew) @ skew @ centre[:, AXES].ravel()).reshape(2, 2)
        return precision, np.concatenate([centre.ravel(), np.full(knots, self._start.strength.mean())])

    def _cost(self, orbit: Orbit, r: Array, prior: tuple[Array, Array]) -> float:
        away = np.concatenate([orbit.constants.ravel(), orbit.strength]) - prior[1]
        return float(away @ prior[0] @ away - _CAUCHY * (self._channels - 1) * np.log(self.weights(r)).sum())

    def normal(self) -> OrbitEquations:
        orbit, channels = self.orbit, np.arange(self._channels)
        z, r, (precision, centre) = self.echo(orbit), self.residuals(orbit), self._prior()
        gain = 1 / (self.noise * orbit.law.slope)
        axes = orbit.constants[:, AXES] @ [1, -1j]
        cost = self._cost(orbit, r, (precision, centre))
        # Derivatives of r: `own` (samples, channels, CONSTANTS) by each channel's constants, the others by ln a and φ
        _, by_bend, by_spline = law_of(orbit.constants).sensitivity(self._restored(orbit.constants), r * self.noise)
        by_law = np.dstack([by_bend, (by_spline.swapaxes(0, 1) @ CHEBYSHEV).swapaxes(0, 1)]) / self.noise[:, None]
        own = np.dstack([-gain[..., None] * features(z)[:, None], by_law, self._courses / self.noise[:, None]])
        radial = -gain * ((z[:, None] * axes).real + 2 * np.outer(np.abs(z) ** 2, orbit.constants[:, SQUARE]))
        tangent = gain * (z[:, None] * axes).imag

        # With t the tangent, eliminating φ turns each JᵀJ into Jᵀ (1 - t tᵀ / tᵀt) J.
        weight, length = self.weights(r), (tangent**2).sum(axis=1) + 1
        by_constants = -(own * (tangent / length[:, None])[..., None]).reshape(len(z), -1)
        by_strength, own_step = (-(part * tangent).sum(axis=1) / length for part in (radial, r))
        radial, r = radial + tangent * by_strength[:, None], r + tangent * own_step[:, None]
        weighted = own * weight[:, None, None]
        blocks = np.zeros((self._channels, CONSTANTS, self._channels, CONSTANTS))
        blocks[channels, :, channels] = weighted.transpose(1, 2, 0) @ own.swapaxes(0, 1)
        first = blocks.reshape(by_constants.shape[1], -1) - by_constants.T @ (by_constants * (weight * length)[:, None])
        mixed = self.basis.T @ (weighted * radial[..., None]).reshape(len(z), -1)
        last = (self.basis.T @ self.basis.multiply((weight * (radial**2).sum(axis=1))[:, None])).toarray()
        gradient = np.einsum("nik,ni->ik", weighted, r).ravel(), self.basis.T @ (weight * (radial * r).sum(axis=1))
        away = np.concatenate([orbit.constants.ravel(), orbit.strength]) - centre
        matrix = np.block([[first, mixed.T], [mixed, last]]) + precision
        side = -np.concatenate(gradient) - precision @ away
        return OrbitEquations(matrix, side, by_constants, by_strength, own_step, tangent, cost, (precision, centre))

    def _stepped(self, normal: OrbitEquations, damping: float) -> Orbit:
        step = solve_scaled(damped(normal.matrix, damping), normal.side[:, None])[:, 0]
        constants, strength = np.split(step, [self.orbit.constants.size])
        turn = normal.own_step + normal.by_constants @ constants + normal.by_strength * (self.basis @ strength)
        moved = self.orbit.constants + constants.reshape(self._channels, -1)
        phase = self.orbit.phase + turn.clip(-1, 1)
        return self._rephased(Orbit(moved, self.orbit.strength + strength, phase, law_of(moved)(self._restored(moved))))

    def _rephased(self, orbit: Orbit) -> Orbit:
        """One Newton step of each φ alone, which lets the search follow a curved valley."""
        gain = 1 / (self.noise * orbit.law.slope)
        tangent = gain * (self.echo(orbit)[:, None] * (orbit.constants[:, AXES] @ [1, -1j])).imag
        turn = -(self.residuals(orbit) * tangent).sum(axis=1) / ((tangent**2).sum(axis=1) + 1)
        return replace(orbit, phase=orbit.phase + turn.clip(-1, 1))

    def _learn(self, normal: OrbitEquations) -> float:
        """Each variance becomes its squares over its degrees of freedom (MacKay 1992). Returns how far σ or λ moved."""
        r, covariance, size = self.residuals(self.orbit), invert(normal.matrix), self.orbit.constants.size
        noise, stiffness = self.noise * self._typical(r), self._stiffness
        if self._channels > 2 and self._freedom != "rigid":
            weight = self.weights(r) ** 2
            free = 1 - normal.tangent**2 / ((normal.tangent**2).sum(axis=1, keepdims=True) + 1)
            share = np.sqrt(weight @ r**2 / (weight @ free))
            plain = noise * share / np.sqrt(np.mean(share**2)) * self._swing
            noise = plain.clip(np.median(plain) / _NOISE_RATIO, np.median(plain) * _NOISE_RATIO) / self._swing
        noise = np.maximum(noise, _LEAST_NOISE * self._swing.max() / self._swing)
        taken = len(self._second) - stiffness * np.sum(covariance[size:, size:] * self._curvature)
        squares = np.sum((self._second @ self.orbit.strength) ** 2)
        self._stiffness = float(np.clip(max(taken, 0.1) / (squares + 1e-30), *_STIFFNESS))
        variance = np.diag(covariance)[:size].reshape(self._channels, -1)
        alike = correlation_length(r * np.sqrt(self.weights(r))[:, None])  # a misfit that is no noise looks like drift
        for group in DRIFT_GROUPS:
            prior = self._drift_prior[:, group]
            drift, left = self.orbit.constants[:, DRIFT][:, group], variance[:, DRIFT][:, group]
            ratio = (np.sum((drift / prior) ** 2) / alike + _HOLD) / (np.sum(1 - left / prior**2) + _HOLD)
            self._drift[group] = np.clip(self._drift[group] * np.sqrt(abs(ratio)), *_DRIFT_PRIORS)
        freedom = max(np.sum(1 - variance[:, RIPPLE] / (self._ripple * _RIPPLE_DECAY) ** 2), 1)
        shown = np.sqrt(np.sum((self.orbit.constants[:, RIPPLE] / _RIPPLE_DECAY) ** 2) / freedom)
        expected = _RIPPLE_PER_BEND * min(np.abs(self.orbit.constants[:, BEND]).max(), 1) ** 2
        self._ripple = float(np.clip(max(shown, expected), *_RIPPLE_PRIORS))
        moved = max(np.abs(np.log(noise / self.noise)).max(), abs(np.log(self._stiffness / stiffness)) / 30)
        self.noise = noise
        return float(moved)

    def improve(self, steps: int) -> None:
        normal = None  # at the orbit so far

        def step(orbit: Orbit, damping: float) -> Step[Orbit]:
            nonlocal normal
            here = normal = normal or self.normal()
            trial = self._stepped(here, damping)
            gain = here.cost - self._cost(trial, self.residuals(trial), here.prior)
            if not gain > 0 and damping < _STUCK:
                return Step(trial, gain, False)
            self.orbit, normal = trial if gain > 0 else orbit, None  # even where no step helps, what is learnt may
            self._damping = self._damping._replace(first=damping * self._damping.after_gain)  # for a later search
            return Step(self.orbit, np.inf, self._learn(here) < _LEARNT and not gain >= _SETTLED)

        minimise(self.orbit, step, steps, self._damping)

    def prefer_a_circle(self, steps: int) -> None:
        """A short arc fits many ellipses, so a pair is taken to be perfect unless the samples show otherwise.

        The doubt returns afterwards, and so stays in the covariance.
        """
        free, self._doubt = (self.orbit, self.noise), _PERFECT
        self.improve(steps)
        self._doubt = 1.0
        normal = self.normal()
        gain = normal.side @ solve_scaled(normal.matrix, normal.side[:, None])[:, 0]
        if not gain < _SHOWN * correlation_length(self.residuals(self.orbit)):
            self.orbit, self.noise = free

    @property
    def misfit(self) -> float:
        """Of one degree of freedom, in the readings' own unit."""
        return float(np.exp(np.mean(np.log(self.noise * self._swing))))
