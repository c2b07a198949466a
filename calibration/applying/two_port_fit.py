"""The S-parameters of many two-ports at once, each from its powers in all states of the feed.

For each point, S and each state's δ minimise

    Σ states Σ detectors r²  +  Σ states |δ / w|²,     r = (P - b R(S, δ)) / σ

with each state's incident power b eliminated. The unknowns x are Re and Im of S, and then of each δ / w.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sixport_daq.core.arrays import Array, abs2, apply, as_xy, outer
from sixport_daq.core.feed import C1, C2, C3, DELTA, INPUTS, OF_DUT, OF_FEED, PORTS, detector_waves, power_slopes
from sixport_daq.core.least_squares import Step, minimise
from sixport_daq.core.model import to_forms
from sixport_daq.core.solver import solve_powers

RECIPROCAL = np.array([[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]])  # S11, S21, S12 and S22 from three numbers
_MOST_STEPS, _SETTLED = 29, 1e-3  # fall in χ² that is not worth a step
_LONGEST_STEP = 0.3  # in any S-parameter or δ
_RIDGE = 1e-4  # so that a point with too few states gets a huge uncertainty


@dataclass(frozen=True, eq=False)
class Measured:
    pairs: Array  # (points, 1, 8, 2)
    feed: Array  # (points, states, 3) C1 to C3
    power: Array  # (points, states, 8)
    weight: Array  # the same shape: 1 / σ, or 0 where a state was not read
    free: Array  # (4, numbers): the S-parameters from the complex numbers that are varied


@dataclass(frozen=True, eq=False)
class Linearised:
    inputs: Array  # (points, states, 8) those of `core.feed`
    gain: Array  # (points, states, 8) b / σ
    r: Array  # (points, equations): the states' residuals, and then -δ / w
    projector: Array  # (points, states, 8, 8): what is left of an error of r once b has adjusted
    slopes: Array  # (points, states, 8, inputs) -dr/d(inputs), as `power_slopes` packs it
    jacobian: Array  # (points, equations, unknowns) -dr/dx
    free: Array  # as in `Measured`

    @cached_property
    def influence(self) -> Array:
        """G (points, unknowns, equations) = dx/dr = (Jᵀ J)⁻¹ Jᵀ."""
        matrix = np.nan_to_num(self.jacobian.mT @ self.jacobian) + _RIDGE * np.eye(self.jacobian.shape[2])
        return np.asarray(np.linalg.solve(matrix, np.nan_to_num(self.jacobian.mT)))

    @cached_property
    def _outcome(self) -> Array:
        """(points, 8 + equations, states x 8): how S's numbers, and the residuals left, follow the states' r."""
        of_s = np.kron(self.free, np.eye(2)) @ self.influence[:, : 2 * self.free.shape[1]]
        left = np.eye(self.r.shape[1]) - np.nan_to_num(self.jacobian) @ self.influence
        return np.hstack([of_s, left])[..., : self.gain[0].size]

    def effect_of(self, errors: Array) -> Array:
        """Of `errors` of the states' r (points, states x 8, any)."""
        return np.asarray(self._outcome @ np.nan_to_num(errors))

    def from_powers(self, variance: Array) -> Array:
        """The covariance of that outcome, for independent errors of r with this `variance` (points, states, 8)."""
        by_state = self._outcome.reshape(len(variance), -1, *variance.shape[1:]).swapaxes(1, 2)
        m = (by_state @ np.nan_to_num(self.projector * np.sqrt(variance)[:, :, None])).swapaxes(1, 2)
        m = m.reshape(self._outcome.shape)
        return np.asarray(m @ m.mT)

    def from_deltas(self, variance: Array) -> Array:
        """The same for each part of each δ / w, with this `variance` (points, states)."""
        by_delta = self.jacobian[:, : self.gain[0].size, 2 * self.free.shape[1] :]
        m = self.effect_of(by_delta * np.repeat(np.sqrt(variance), 2, axis=1)[:, None])
        return np.asarray(m @ m.mT)


def _least_squares(design: Array, target: Array, weight: Array) -> Array:
    """The complex x that minimises Σ states |weight (design x - target)|². `design` is (points, states, numbers)."""
    design, target = np.nan_to_num(design * weight[..., None]), np.nan_to_num(target * weight)
    matrix = design.conj().mT @ design + 1e-12 * np.eye(design.shape[2])
    return np.asarray(np.linalg.solve(matrix, apply(design.conj().mT, target)[..., None])[..., 0])


def first_guess(given: Measured) -> Array:
    """The inputs, from each port's apparent reflections:  ρ1 = S11 + S12 g,  ρ2 = S22 + S21 / g."""
    points, states, _ = given.power.shape
    forms = np.repeat(to_forms(given.pairs[:, 0]), states, axis=0).transpose(1, 2, 0)
    power, sigma = given.power.reshape(-1, 8).T, np.where(given.weight > 0, 1 / given.weight, np.nan).reshape(-1, 8).T
    rho1, rho2 = (solve_powers(forms[p], power[p], sigma[p]).gamma.reshape(points, states) for p in PORTS)
    inputs, one = np.zeros((points, states, INPUTS), dtype=complex), np.ones_like(rho1)
    inputs[..., OF_FEED] = given.feed
    g = (inputs[..., C3] + inputs[..., C1] * rho1) / (1 + inputs[..., C2] * rho2)
    trust1, trust2 = (given.weight.any(axis=-1) / (1 + abs2(rho)) for rho in (rho1, rho2))
    s11, s12 = _least_squares(np.dstack([one, g]), rho1, trust1).T
    s22, s21 = _least_squares(np.dstack([one, 1 / g]), rho2, trust2).T
    if given.free.shape == RECIPROCAL.shape:
        s21 = s12 = np.sqrt(s21 * s12) * np.where((np.sqrt(s21 * s12).conj() * (s21 + s12)).real < 0, -1, 1)
    inputs[..., OF_DUT] = np.column_stack([s11, s21, s12, s22])[:, None]
    return inputs


def linearised(given: Measured, inputs: Array, w: Array) -> Linearised:
    """`w` (points, states) is how far each δ may differ from 0."""
    points, states = w.shape
    expected, seen = abs2(detector_waves(given.pairs, inputs)) * given.weight, given.power * given.weight
    norm = np.linalg.norm(expected, axis=-1, keepdims=True) + 1e-300
    projector = np.eye(8) - outer(expected / norm)
    gain = (expected * seen).sum(axis=-1, keepdims=True) / norm / norm * given.weight
    slopes = projector @ (gain[..., None] * power_slopes(given.pairs, inputs))
    by_s = as_xy(slopes[..., OF_DUT] @ given.free).reshape(points, 8 * states, -1)
    by_delta = as_xy(slopes[..., DELTA] * w[..., None])[:, :, :, None] * np.eye(states)[:, None, :, None]
    prior = np.tile(np.eye(2 * states, by_s.shape[2] + 2 * states, by_s.shape[2]), (points, 1, 1))
    jacobian = np.hstack([np.dstack([by_s, by_delta.reshape(points, 8 * states, -1)]), prior])
    r = np.hstack([apply(projector, seen).reshape(points, -1), -as_xy(inputs[..., DELTA] / w).reshape(points, -1)])
    return Linearised(inputs, gain, r, projector, slopes, jacobian, given.free)


def solve_two_ports(given: Measured, inputs: Array, w: Array) -> Linearised:
    """Gauss-Newton from these `inputs`."""

    def step(here: Linearised, _: float) -> Step[Linearised]:
        x = apply(here.influence, np.nan_to_num(here.r))
        if (gain := np.nan_to_num(apply(here.jacobian, x) ** 2).sum(axis=1).max()) <= _SETTLED:
            return Step(here, 0, True)
        of_s, of_delta = np.split(x[:, ::2] + 1j * x[:, 1::2], [given.free.shape[1]], axis=1)
        change = np.zeros_like(inputs)
        change[..., OF_DUT], change[..., DELTA] = (of_s @ given.free.T)[:, None], of_delta * w
        change /= np.maximum(1, np.abs(change).max(axis=(1, 2), keepdims=True) / _LONGEST_STEP)
        return Step(linearised(given, here.inputs + change, w), gain, False)

    return minimise(linearised(given, inputs, w), step, _MOST_STEPS)[0]
