"""The fit of an `Orbit`, by Levenberg-Marquardt. In the symbols of `orbit.py` it minimises

    Σ ρ(|r|²) + Σ (θ - θ_0)² / prior² + λ Σ (Δ² strength)²,     r = (g(u) - model) / (σ dg/du)

over the constants θ, the strength's spline and each sample's φ. ρ is Cauchy's loss, for wild samples. Each φ is
eliminated from the normal equations. The noise σ, the stiffness λ and the ripple's prior are learnt on the way.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sixport_daq.core.arrays import Array, invert, solve_scaled
from sixport_daq.core.least_squares import Damping, Step, damped, minimise
from sixport_daq.signals.radar.orbit import (
    AXES,
    BEND,
    CHEBYSHEV,
    CONSTANTS,
    LINEAR,
    OFFSET,
    ORDERS,
    RIPPLE,
    SQUARE,
    Orbit,
    features,
    law_of,
)

_LOOSE, _FIXED = 30.0, 1e-7  # priors that say nothing, and that hold a constant where it is
_SQUARE_PRIOR, _BEND_PRIOR, _IQ_BEND_PRIOR = 0.3, 2.0, 0.05
_SMALL_SWING = 0.4  # of the largest
_RIPPLE_DECAY = 0.4  # from each order to the next
_RIPPLE_PRIORS = (3e-4, 0.05)  # limits of the lowest order's
_RIPPLE_PER_BEND = 0.03  # times κ²: a bent law has higher orders too, also those that no orbit can show
_CAUCHY = 16.0  # |r|² for each degree of freedom, at which a sample has half its weight
_NOISE_RATIO = 4.0  # no channel is believed to be more times quieter or noisier than the median
_LEAST_NOISE = 1e-6  # of the largest swing
_STIFFNESS = (1.0, 1e13)  # limits of λ
_LEAST_SLOPE = 1e-4
_SETTLED, _LEARNT = 0.3, 0.02  # a step that gains less, and moves ln σ less, ends the search
_STUCK = 100.0  # damping


@dataclass(frozen=True, eq=False)
class Normal:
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
    """For scaled readings `u` (samples, channels), of which 1 is `swing` (channels,) in the readings' own unit."""

    def __init__(
        self, u: Array, swing: Array, basis: sparse.csr_array, tied: Array, start: Orbit, true_plane: bool
    ) -> None:
        self._u, self.basis, self.orbit, self._swing = u, basis, start, swing
        self._channels, self._true_plane, self._start = len(swing), true_plane, start
        self._second = np.diff(np.eye(basis.shape[1]), 2, axis=0)[tied]  # Δ²
        self._curvature = self._second.T @ self._second
        self._stiffness, self._ripple = 1e4, _RIPPLE_PRIORS[1] / 10
        self._damping = Damping(first=1e-4, after_gain=1 / 30, retries=True)
        self.noise = swing.max() / swing  # σ (channels,)
        self.noise = self.noise * max(self._typical(self.residuals(start)), _LEAST_NOISE)

    def _typical(self, r: Array) -> float:
        """The RMS of one degree of freedom, unmoved by wild samples. The median of χ² is about k (1 - 2 / 9k)³."""
        free = self._channels - 1
        return float(np.sqrt(np.median((r**2).sum(axis=1)) / (free * (1 - 2 / (9 * free)) ** 3)))

    def echo(self, orbit: Orbit) -> Array:
        return np.asarray(np.exp(self.basis @ orbit.strength + 1j * orbit.phase))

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
        width[:, OFFSET] = _LOOSE
        if not self._true_plane:
            width[:, AXES], width[:, BEND] = _LOOSE, _IQ_BEND_PRIOR
            width[:, RIPPLE] = self._ripple * _RIPPLE_DECAY ** (ORDERS - ORDERS[0])
        if self._channels > 2:
            # A channel that hardly moves, such as a reference detector's, sees a straight piece of its law.
            share = np.minimum(self._swing / self._swing.max() / _SMALL_SWING, 1)
            width[:, SQUARE], width[:, BEND] = _SQUARE_PRIOR, _BEND_PRIOR * share
            width[:, RIPPLE] *= share[:, None] ** 2
        size, knots = width.size, self.basis.shape[1]
        precision = np.diag(np.concatenate([width.ravel() ** -2, np.full(knots, _LOOSE**-2)]))
        precision[size:, size:] += self._stiffness * self._curvature
        if not self._true_plane:  # the axes and the strength share one scale
            precision[size:, size:] += _LOOSE**2
        return precision, np.concatenate([centre.ravel(), np.full(knots, self._start.strength.mean())])

    def _cost(self, orbit: Orbit, r: Array, prior: tuple[Array, Array]) -> float:
        away = np.concatenate([orbit.constants.ravel(), orbit.strength]) - prior[1]
        return float(away @ prior[0] @ away - _CAUCHY * (self._channels - 1) * np.log(self.weights(r)).sum())

    def normal(self) -> Normal:
        orbit, channels = self.orbit, np.arange(self._channels)
        z, r, (precision, centre) = self.echo(orbit), self.residuals(orbit), self._prior()
        gain = 1 / (self.noise * orbit.law.slope)
        axes = orbit.constants[:, AXES] @ [1, -1j]
        cost = self._cost(orbit, r, (precision, centre))
        # Derivatives of r: `own` (samples, channels, CONSTANTS) by each channel's constants, the others by ln a and φ
        by_bend, by_spline = law_of(orbit.constants).sensitivity(self._u, r * self.noise)
        by_law = np.dstack([by_bend, by_spline @ CHEBYSHEV]) / self.noise[:, None]
        own = np.dstack([-gain[..., None] * features(z)[:, None], by_law])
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
        pull = [np.einsum("nik,ni->ik", weighted, r).ravel(), self.basis.T @ (weight * (radial * r).sum(axis=1))]
        away = np.concatenate([orbit.constants.ravel(), orbit.strength]) - centre
        matrix, side = np.block([[first, mixed.T], [mixed, last]]) + precision, -np.concatenate(pull) - precision @ away
        return Normal(matrix, side, by_constants, by_strength, own_step, tangent, cost, (precision, centre))

    def _stepped(self, normal: Normal, damping: float) -> Orbit:
        step = solve_scaled(damped(normal.matrix, damping), normal.side[:, None])[:, 0]
        constants, strength = np.split(step, [self.orbit.constants.size])
        turn = normal.own_step + normal.by_constants @ constants + normal.by_strength * (self.basis @ strength)
        moved = self.orbit.constants + constants.reshape(self._channels, -1)
        phase = self.orbit.phase + turn.clip(-1, 1)
        return self._rephased(Orbit(moved, self.orbit.strength + strength, phase, law_of(moved)(self._u)))

    def _rephased(self, orbit: Orbit) -> Orbit:
        """One Newton step of each φ alone, which lets the search follow a curved valley."""
        gain = 1 / (self.noise * orbit.law.slope)
        tangent = gain * (self.echo(orbit)[:, None] * (orbit.constants[:, AXES] @ [1, -1j])).imag
        turn = -(self.residuals(orbit) * tangent).sum(axis=1) / ((tangent**2).sum(axis=1) + 1)
        return replace(orbit, phase=orbit.phase + turn.clip(-1, 1))

    def _learn(self, normal: Normal) -> float:
        """Each variance becomes its squares over its degrees of freedom (MacKay 1992). Returns how far σ or λ moved."""
        r, covariance, size = self.residuals(self.orbit), invert(normal.matrix), self.orbit.constants.size
        noise, stiffness = self.noise * self._typical(r), self._stiffness
        if self._channels > 2:
            weight = self.weights(r) ** 2
            free = 1 - normal.tangent**2 / ((normal.tangent**2).sum(axis=1, keepdims=True) + 1)
            share = np.sqrt(weight @ r**2 / (weight @ free))
            plain = noise * share / np.sqrt(np.mean(share**2)) * self._swing
            noise = plain.clip(np.median(plain) / _NOISE_RATIO, np.median(plain) * _NOISE_RATIO) / self._swing
        noise = np.maximum(noise, _LEAST_NOISE * self._swing.max() / self._swing)
        taken = len(self._second) - stiffness * np.sum(covariance[size:, size:] * self._curvature)
        rough = np.sum((self._second @ self.orbit.strength) ** 2)
        self._stiffness = float(np.clip(max(taken, 0.1) / (rough + 1e-30), *_STIFFNESS))
        decay = _RIPPLE_DECAY ** (ORDERS - ORDERS[0])
        unsure = np.diag(covariance)[:size].reshape(self._channels, -1)[:, RIPPLE] / (self._ripple * decay) ** 2
        shown = np.sqrt(np.sum((self.orbit.constants[:, RIPPLE] / decay) ** 2) / max(np.sum(1 - unsure), 1))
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

    @property
    def misfit(self) -> float:
        """Of one degree of freedom, in the readings' own unit."""
        return float(np.exp(np.mean(np.log(self.noise * self._swing))))
