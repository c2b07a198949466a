"""What the fit minimises. Every module of the fit uses these symbols.

    cost = Σ rows Σ detectors r²  +  Σ frequencies (|z|² + |e / s|² + dᵀ W d)  +  (θ - θ0)ᵀ Λ (θ - θ0)  +  |κ|²

    r = (P - b R F) / σ     a reading's residual
    P, σ                    its power and the noise of that, by the detector's law with the parameters θ
    R                       the response of its group: the measurement model at the frequency's junction and loads Γ
    b                       the incident power of its row, which is eliminated in closed form
    F = exp(e0 + t e1)      what the model lacks in that group, where t is the row's strength beyond the usual
    s                       the standard deviations of e = (e0, e1), from the excess variance
    z = (Γ - Γ0) / u        each load's distance from its definition, in units of its uncertainty
    d, W                    the junction's distance from its prior, and that prior's precision; usually there is none
    θ0, Λ                   the mean and the precision of the laws' prior
    κ                       the delays and losses of the kit's lengths, in units of their uncertainty; Γ0 follows them

A steady source is one more channel beside the detectors, with P = 1 and its wander as s.

Flatter laws would make any discrepancy look smaller. Its likelihood has a term against that, so the steps are judged by

    objective = cost + Σ groups Σ detectors ν ln(1 + Σ rows (P / σ)²),     with ν the freedom that the discrepancy takes
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sixport_daq.calibration.fitting.groups import Groups, sum_rows
from sixport_daq.calibration.known.excess_variance import strength, usual_strength
from sixport_daq.calibration.known.problem import LawPrior, Problem
from sixport_daq.calibration.known.source import SOURCE_NOISE
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, apply, as_xy, outer
from sixport_daq.core.curve import Curve
from sixport_daq.core.law import Law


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
    """r = w (P - b R) for sets of powers P (..., detectors) with weights w = 1 / σ, at the best b = (wR·wP) / |wR|²."""

    def __init__(self, power: Array, weight: Array, response: Array) -> None:
        expected, seen = response * weight, power * weight
        norm = np.sqrt(np.einsum("...i,...i->...", expected, expected))[..., None] + 1e-150
        self._along = expected / norm
        length = np.einsum("...i,...i->...", self._along, seen)[..., None]
        self.r = seen - length * self._along
        self.b = (length / norm)[..., 0]
        self.gain = length / norm * weight  # -dr/dR, before b adjusts

    def projector(self) -> Array:
        """(..., detectors, detectors): what is left of an error once b has adjusted to it."""
        return np.asarray(np.eye(self.r.shape[-1]) - outer(self._along))


def load_offsets(problem: Problem, gamma: Array, defined: Array) -> Array:
    """z (frequencies, 2 x loose loads)."""
    if not problem.loose.size:
        return np.zeros((len(gamma), 0))
    return as_xy((gamma - defined)[:, problem.loose] / problem.uncertainty[problem.loose]).reshape(len(gamma), -1)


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
        self.residuals = Residuals(seen, weight, problem.per_row(self.response) * self.factor)
        if prior := problem.pairs_prior:
            d = tangent.deviation(prior.pairs, state.pairs)
            d -= 0 if prior.coupling is None else prior.coupling @ self.law_offsets
            self.prior_pull = -apply(prior.precision, d)
            self.frequency_cost -= (d * self.prior_pull).sum(axis=1)
        law_cost = self.law_offsets @ state.prior.precision @ self.law_offsets
        law_cost += problem.lengths.kappa @ problem.lengths.kappa if problem.lengths else 0
        self.cost = float((self.residuals.r**2).sum() + self.frequency_cost.sum() + law_cost)
        if not (self.curves.slope * self.curves.law.scale > 0).all():
            self.cost = np.inf  # a law must be monotonic
        self._clarity, self.objective = power / sigma, self.cost
        if discrepancy:
            self._group_clarity = problem.per_group(self._clarity**2) + 1
            self.objective += float((self._freedom(discrepancy) * np.log(self._group_clarity)).sum())

    def _freedom(self, discrepancy: Discrepancy) -> Array:
        """ν (frequencies, groups, detectors). A source's wander is seen through all the laws, which share its ν."""
        own, of_source = np.split(discrepancy.freedom, [self.problem.detectors], axis=-1)
        return np.asarray(own + of_source.sum(axis=-1, keepdims=True) / self.problem.detectors)

    @cached_property
    def t(self) -> Array:
        """(rows, 1)"""
        return strength(self.curves)[:, None] - usual_strength(self.state.laws)

    def gain(self, terms: int) -> Array:
        """(rows, terms x channels): how r falls with the change u of its group's responses that `Groups` has."""
        gain = self.residuals.gain * self.factor
        return np.hstack([gain, gain * self.t]) if terms > 1 else gain

    def groups(self, terms: int) -> Groups:
        r = self.residuals.r
        slopes = self.curves.sensitivity(r.T[: self.problem.detectors])
        return sum_rows(self.problem, r, self.residuals.projector(), self.gain(terms), slopes)

    def law_tilt(self, discrepancy: Discrepancy) -> Array:
        """(law parameters,): half the slope by θ of what the objective has beyond the cost."""
        weight = self.problem.per_row(self._freedom(discrepancy) / self._group_clarity) * self._clarity
        return np.asarray(weight.T[:, None] @ self.curves.sensitivity(self._clarity.T)).ravel()
