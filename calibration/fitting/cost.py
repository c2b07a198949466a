"""What the fit minimises. Every module of the fit uses these symbols.

    cost = Σ rows Σ detectors r²  +  Σ frequencies (|z|² + |e / s|² + dᵀ W d)  +  (θ - θ0)ᵀ Λ (θ - θ0)  +  |κ|²

    r = (P - b R F) / σ     a reading's residual
    P, σ                    its power and the noise of that, by the detector's law with the parameters θ
    R                       the response of its group: the measurement model at that frequency's junction and loads Γ
    b                       the incident power of its row, which is eliminated in closed form
    F = exp(e0 + t e1)      the model discrepancy in that group, where t is the row's drive beyond the usual
    s                       the standard deviations of e = (e0, e1), from the excess variance
    z = (Γ - Γ0) / u        each load's distance from its definition, in units of its uncertainty
    d, W                    the junction's distance from its prior, and that prior's precision; usually there is none
    θ0, Λ                   the mean and the precision of the laws' prior
    κ                       the delays and losses of the kit's lengths, in units of their uncertainty; Γ0 follows them

Where there is hum, each row's cost is |r|² + h² with r less h d, as `core.hum` has it, and h is eliminated with b.
A steady source is one more channel beside the detectors, with P = 1 and its wander as s.

Flatter laws would make any discrepancy look smaller. Its likelihood has a term against that, so steps are judged by

    objective = cost + Σ groups Σ detectors ν ln(1 + Σ rows (P / σ)²),     with ν the freedom that e takes
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sixport_daq.calibration.known.excess_variance import drive, usual_drive
from sixport_daq.calibration.known.problem import LawPrior, Problem
from sixport_daq.calibration.known.source import SOURCE_NOISE
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, apply, as_xy, chunks, outer
from sixport_daq.core.curve import Curve
from sixport_daq.core.law import Law

_AT_ONCE = 16  # frequencies, whose ties to the laws stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Groups:
    """What each group's rows say of its responses and of the laws: their sufficient statistics.

    Let a row's responses R change by u0 + t u1, and the laws by δθ. To second order, Σ r² over a group is then

        cost - 2 score·u + u·information·u - 2 u·cross·δθ - 2 law_side·δθ + δθ·laws·δθ

    u is u0 alone or u0 and then u1, so its `width` is one or two times the channels.
    """

    information: Array  # (frequencies, groups, width, width)
    score: Array  # (frequencies, groups, width)
    cross: Array  # (frequencies, groups, width, law parameters)
    laws: Array  # (law parameters, law parameters), for all groups together
    law_side: Array  # (law parameters,)
    cost: Array  # (frequencies, groups)

    def _on_laws(self, u: Array) -> Array:
        return np.asarray(u.ravel() @ self.cross.reshape(u.size, -1))

    def without(self, u: Array) -> "Groups":
        """As if the change `u`, which the responses hold now, had not been made."""
        push = apply(self.information, u)
        cost = self.cost + ((2 * self.score + push) * u).sum(axis=-1)
        return replace(self, score=self.score + push, law_side=self.law_side - self._on_laws(u), cost=cost)

    def noisier(self, factor: float) -> "Groups":
        """As if every σ were so many times larger."""
        return self if factor == 1 else Groups(*(part / factor**2 for part in vars(self).values()))

    def marginalised(self, size: Array) -> tuple["Groups", Array]:
        """With an unknown change integrated out, whose entries are independent and of this `size` (like `score`).

        With H the information and Z = diag(size²), H becomes (1 + H Z)⁻¹ H. The change's covariance given the rows,
        Z (1 + H Z)⁻¹, is returned too.
        """
        variance, count = size**2, len(self.laws)
        damping = np.linalg.inv(np.eye(size.shape[-1]) + self.information * variance[..., None, :])
        posterior = variance[..., None] * damping
        best, information = apply(posterior, self.score), damping @ self.information
        cross, laws = damping @ self.cross, self.laws.copy()
        for some in chunks(len(cross), _AT_ONCE):
            laws -= self.cross[some].reshape(-1, count).T @ (variance[some, ..., None] * cross[some]).reshape(-1, count)
        groups = Groups(
            (information + information.mT) / 2,
            apply(damping, self.score),
            cross,
            laws,
            self.law_side + self._on_laws(best),
            self.cost - (best * self.score).sum(axis=-1),
        )
        return groups, posterior

    def seen_by(self, jacobian: Array) -> Array:
        """(frequencies, unknowns, law parameters): the tie to the laws of unknowns that move u0 by `jacobian`."""
        flat = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1])
        return np.asarray(-flat.mT @ self.cross[:, :, : jacobian.shape[2]].reshape(*flat.shape[:2], -1))


def sum_rows(problem: Problem, residuals: "Residuals", gain: Array, slopes: Array) -> Groups:
    """With r changing by  projector (slopes δθ - gain u).

    r is (rows, channels), `gain` (rows, width), and `slopes` (detectors, rows, a law's parameters).
    """
    r, projector = residuals.r, residuals.projector()
    (count, rows, size), width, channels = slopes.shape, gain.shape[1], r.shape[1]
    bounds = np.concatenate([[0], np.cumsum(problem.rows_in_group)])
    summer = csr_array((np.ones(rows), np.arange(rows), bounds), shape=(len(bounds) - 1, rows))
    laws, cross = np.empty((count, size, count, size)), np.empty((len(bounds) - 1, width, count, size))
    for j in range(count):
        for i in range(width):
            summer.data = gain[:, i] * projector[:, i % channels, j]
            cross[:, i, j] = summer @ slopes[j]
        for i in range(j + 1):
            laws[i, :, j] = slopes[i].T @ (projector[:, i, j, None] * slopes[j])
            laws[j, :, i] = laws[i, :, j].T
    terms = width // channels
    return Groups(
        problem.per_group(np.tile(projector, (terms, terms)) * outer(gain)),
        problem.per_group(gain * np.tile(r, terms)),
        cross.reshape(*problem.shape, width, count * size),
        laws.reshape(count * size, count * size),
        -np.concatenate([r[:, i] @ slopes[i] for i in range(count)]),
        problem.per_group(residuals.cost),
    )


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """Its `terms` are e0 alone, or e0 and e1, each with one entry for each channel."""

    e: Array  # (frequencies, groups, terms x channels)
    s: Array  # the same shape
    freedom: Array  # ν (frequencies, groups, channels): Σ (e / s)² as it last was

    @property
    def terms(self) -> int:
        return int(self.e.shape[-1] // self.freedom.shape[-1])

    @property
    def cost(self) -> Array:
        """(frequencies, groups)"""
        return np.asarray(((self.e / self.s) ** 2).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class State:
    """What the fit varies."""

    pairs: Array  # (frequencies, detectors, 2)
    gamma: Array  # Γ (frequencies, loads)
    laws: tuple[Law, ...]
    prior: LawPrior
    discrepancy: Discrepancy | None = None

    def at(self, frequencies: Array) -> "State":
        discrepancy = self.discrepancy and Discrepancy(
            self.discrepancy.e[frequencies], self.discrepancy.s[frequencies], self.discrepancy.freedom[frequencies]
        )
        return replace(self, pairs=self.pairs[frequencies], gamma=self.gamma[frequencies], discrepancy=discrepancy)

    @property
    def theta(self) -> Array:
        return np.concatenate([law.parameters for law in self.laws])


class Residuals:
    """r = w (P - b R) for sets of powers P (..., detectors) with weights w = 1 / σ, at the best b = (wR·wP) / |wR|².

    With the hum's direction d (..., detectors), wP first loses h d. With d' what b leaves of d, the best
    h = d'·wP / (1 + |d'|²), which is d·r.
    """

    def __init__(self, power: Array, weight: Array, response: Array, d: Array | None = None) -> None:
        expected, seen = response * weight, power * weight
        norm = np.sqrt(np.einsum("...i,...i->...", expected, expected))[..., None] + 1e-150
        self._along, self._across, self.hum = expected / norm, None, None
        if d is not None:
            across = d - self._along * (self._along * d).sum(axis=-1, keepdims=True)
            size = 1 + (across**2).sum(axis=-1, keepdims=True)
            self._h = (across * seen).sum(axis=-1, keepdims=True) / size
            self._across, self.hum = across / np.sqrt(size), self._h * d
            seen = seen - self.hum
        length = np.einsum("...i,...i->...", self._along, seen)[..., None]
        self.r = seen - length * self._along
        self.b = (length / norm)[..., 0]
        self.gain = length / norm * weight  # -dr/dR, before b adjusts

    @property
    def cost(self) -> Array:
        """(...,) |r|² + h²"""
        return np.asarray((self.r**2).sum(axis=-1) + (0 if self.hum is None else self._h[..., 0] ** 2))

    def projector(self) -> Array:
        """(..., detectors, detectors): what is left of an error once b and h have adjusted to it."""
        projector = np.eye(self.r.shape[-1]) - outer(self._along)
        return np.asarray(projector if self._across is None else projector - outer(self._across))


def load_offsets(problem: Problem, gamma: Array, defined: Array) -> Array:
    """z (frequencies, 2 x adjusted loads)."""
    if not problem.adjusted.size:
        return np.zeros((len(gamma), 0))
    return as_xy((gamma - defined)[:, problem.adjusted] / problem.uncertainty[problem.adjusted]).reshape(len(gamma), -1)


class Trial:
    """A state and its cost. `alike` is a trial with the same rows and laws, whose curves it takes over."""

    def __init__(self, problem: Problem, state: State, alike: "Trial | None" = None) -> None:
        self.problem, self.state = problem, state
        self.response = problem.model.responses(state.pairs, state.gamma)
        self.powers: tuple[Curve, Array, Array] = alike.powers if alike else problem.powers(state.laws)
        self.curves, power, sigma = self.powers
        self.z = load_offsets(problem, state.gamma, problem.defined)
        self.law_offsets = state.theta - state.prior.mean
        self.frequency_cost = (self.z**2).sum(axis=1)  # (frequencies,) the second sum's terms
        self.factor: Array | float = 1.0  # F
        if discrepancy := state.discrepancy:
            e0, *e1 = np.split(problem.per_row(discrepancy.e), discrepancy.terms, axis=1)
            self.factor = np.exp(e0 + (self.t * e1[0] if e1 else 0))
            self.frequency_cost += discrepancy.cost.sum(axis=1)
        seen, weight = power, 1 / sigma
        if problem.source:
            seen = np.column_stack([power, problem.anchor])
            weight = np.column_stack([weight, problem.anchor / SOURCE_NOISE])
        of_hum = self.hum_direction(hum) if (hum := state.laws[0].hum) else None
        self.residuals = Residuals(seen, weight, problem.per_row(self.response) * self.factor, of_hum)
        if prior := problem.pairs_prior:
            d = tangent.deviation(prior.pairs, state.pairs)
            d -= 0 if prior.coupling is None else prior.coupling @ self.law_offsets
            self.prior_score = -apply(prior.precision, d)
            self.frequency_cost -= (d * self.prior_score).sum(axis=1)
        law_cost = self.law_offsets @ state.prior.precision @ self.law_offsets
        law_cost += problem.lengths.kappa @ problem.lengths.kappa if problem.lengths else 0
        self.cost = float(self.residuals.cost.sum() + self.frequency_cost.sum() + law_cost)
        if not (self.curves.slope * self.curves.law.scale > 0).all():
            self.cost = np.inf  # a law must be monotonic
        self._snr, self.objective = power / sigma, self.cost
        if discrepancy:
            self._group_snr = problem.per_group(self._snr**2) + 1
            self.objective += float((self._freedom(discrepancy) * np.log(self._group_snr)).sum())

    def hum_direction(self, hum: float) -> Array:
        """d (rows, channels), for a hum of this size."""
        d = (hum * self.curves.slope / self.curves.sigma).T
        return np.pad(d, ((0, 0), (0, 1))) if self.problem.source else d

    def _freedom(self, discrepancy: Discrepancy) -> Array:
        """ν (frequencies, groups, detectors). A source's wander is seen through all the laws, which share its ν."""
        own, of_source = np.split(discrepancy.freedom, [self.problem.detectors], axis=-1)
        return np.asarray(own + of_source.sum(axis=-1, keepdims=True) / self.problem.detectors)

    @cached_property
    def t(self) -> Array:
        """(rows, 1)"""
        return drive(self.curves)[:, None] - usual_drive(self.state.laws)

    def gain(self, terms: int) -> Array:
        """(rows, terms x channels): how r falls with the change u of its group's responses that `Groups` has."""
        gain = self.residuals.gain * self.factor
        return np.hstack([gain, gain * self.t]) if terms > 1 else gain

    def groups(self, terms: int) -> Groups:
        residuals = self.residuals
        whole = residuals.r if residuals.hum is None else residuals.r + residuals.hum  # (P - b R F) / σ
        slopes = self.curves.sensitivity(whole.T[: self.problem.detectors])
        return sum_rows(self.problem, residuals, self.gain(terms), slopes)

    def law_gradient(self, discrepancy: Discrepancy) -> Array:
        """(law parameters,): half the slope by θ of what the objective has beyond the cost."""
        weight = self.problem.per_row(self._freedom(discrepancy) / self._group_snr) * self._snr
        return np.asarray(weight.T[:, None] @ self.curves.sensitivity(self._snr.T)).ravel()
