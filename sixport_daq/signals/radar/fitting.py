"""The fit of an `Orbit`, by Levenberg-Marquardt. In the symbols of `orbit.py` it minimises

    Σ ρ(|r|²) + Σ (θ - θ_0)² / prior² + λ Σ (Δ² strength)²,     r = (g(u) - model) / (σ dg/du)

over the constants θ, the strength's spline and each sample's φ. ρ is Cauchy's loss, for wild samples. Each φ is
eliminated from the normal equations. The noise σ, the stiffness λ and the ripple's prior are learnt on the way.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sixport_daq.core.arrays import Array, invert, solve_scaled
from sixport_daq.signals.radar.orbit import (
    AXES,
    BEND,
    CONSTANTS,
    LINEAR,
    OFFSET,
    ORDERS,
    RIPPLE,
    SQUARE,
    Laws,
    Orbit,
    features,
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
_SETTLED = 0.3  # a step that gains less ends the search


@dataclass(frozen=True, eq=False)
class Normal:
    """The normal equations for (constants, strength), and what gives each φ from a change x of those."""

    matrix: Array
    side: Array
    by_constants: Array  # (samples, channels x CONSTANTS) dφ/dθ
    by_strength: Array  # (samples,) dφ/d ln a
    own_step: Array  # (samples,) of φ, with x = 0
    tangent: Array  # (samples, channels) dr/dφ


class OrbitFit:
    """For scaled readings `u` (samples, channels), of which 1 is `swing` (channels,) in the readings' own unit."""

    def __init__(
        self, u: Array, swing: Array, basis: sparse.csr_array, tied: Array, start: Orbit, true_plane: bool
    ) -> None:
        self.laws, self.basis, self.orbit, self._swing = Laws(u), basis, start, swing
        self._channels, self._true_plane, self._start = len(swing), true_plane, start
        self._second = np.diff(np.eye(basis.shape[1]), 2, axis=0)[tied]
        self._stiffness, self._ripple, self._damping = 1e4, _RIPPLE_PRIORS[1] / 10, 1e-4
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
        power, slope = self.laws(orbit.constants)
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
        precision[size:, size:] += self._stiffness * self._second.T @ self._second
        if not self._true_plane:  # the axes and the strength share one scale
            precision[size:, size:] += _LOOSE**2
        return precision, np.concatenate([centre.ravel(), np.full(knots, self._start.strength.mean())])

    def _cost(self, orbit: Orbit, prior: tuple[Array, Array]) -> float:
        away = np.concatenate([orbit.constants.ravel(), orbit.strength]) - prior[1]
        loss = -_CAUCHY * (self._channels - 1) * np.log(self.weights(self.residuals(orbit))).sum()
        return float(loss + away @ prior[0] @ away)

    def normal(self) -> Normal:
        orbit, channels = self.orbit, np.arange(self._channels)
        z, r, (precision, centre) = self.echo(orbit), self.residuals(orbit), self._prior()
        gain = 1 / (self.noise * self.laws(orbit.constants)[1])
        axes = orbit.constants[:, AXES] @ [1, -1j]
        # Derivatives of r: `own` (samples, channels, CONSTANTS) by each channel's constants, the others by ln a and φ
        of_value, of_slope = self.laws.slopes(orbit.constants)
        by_law = gain[..., None] * of_value - r[..., None] * of_slope
        own = np.concatenate([-gain[..., None] * features(z)[:, None], by_law], axis=-1)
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
        return Normal(matrix, side, by_constants, by_strength, own_step, tangent)

    def _stepped(self, normal: Normal) -> Orbit:
        step = solve_scaled(normal.matrix + self._damping * np.diag(np.diag(normal.matrix)), normal.side[:, None])[:, 0]
        constants, strength = np.split(step, [self.orbit.constants.size])
        turn = normal.own_step + normal.by_constants @ constants + normal.by_strength * (self.basis @ strength)
        moved = self.orbit.constants + constants.reshape(self._channels, -1)
        return self._rephased(Orbit(moved, self.orbit.strength + strength, self.orbit.phase + turn.clip(-1, 1)))

    def _rephased(self, orbit: Orbit) -> Orbit:
        """One Newton step of each φ alone, which lets the search follow a curved valley."""
        gain = 1 / (self.noise * self.laws(orbit.constants)[1])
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
        taken = len(self._second) - stiffness * np.sum(self._second @ covariance[size:, size:] * self._second)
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
        for _ in range(steps):
            normal, prior = self.normal(), self._prior()
            before, gained = self._cost(self.orbit, prior), 0.0
            while self._damping < 1e3:
                if (after := self._cost(trial := self._stepped(normal), prior)) < before:
                    self.orbit, gained, self._damping = trial, before - after, max(self._damping / 30, 1e-12)
                    break
                self._damping *= 10
            self._damping = min(self._damping, 1.0)
            if self._learn(normal) < 0.02 and gained < _SETTLED:
                return

    @property
    def misfit(self) -> float:
        """Of one degree of freedom, in the readings' own unit."""
        return float(np.exp(np.mean(np.log(self.noise * self._swing))))
