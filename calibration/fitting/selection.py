"""Which effects the laws get: one at a time, the one that lowers the deviance most, while any is worth its price.

With all else integrated out, let the readings have the information J and the score s on an effect's parameters, whose
prior has the precision Λ. They are then (J + Λ)⁻¹ s, and the deviance changes by

    -sᵀ (J + Λ)⁻¹ s + ln|J + Λ| - ln|Λ|
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sixport_daq.calibration.fitting.cost import State, Trial
from sixport_daq.calibration.fitting.evidence import Evidence, with_excess_variance
from sixport_daq.calibration.fitting.law_prior import best_prior, effect_precision, first_prior
from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.fitting.start import first_laws, has_level_steps
from sixport_daq.calibration.known.excess_variance import ExcessVariance
from sixport_daq.calibration.known.problem import LawPrior, Problem
from sixport_daq.core.arrays import Array, apply, solve_scaled
from sixport_daq.core.curve import Undoing, stacked
from sixport_daq.core.effect import Effect, EffectPrior
from sixport_daq.core.effects import effect_kinds
from sixport_daq.core.history import History
from sixport_daq.core.law import Law

_MOST_STEPS = 8  # each of which adds, changes or drops an effect
_DISTINCT = 1e-12  # of the largest eigenvalue, below which the candidates' derivatives hold nothing new
_FEWEST_OUTLIERS, _MOST = 3, 0.5  # that can show an effect, and the share of their χ² that it must explain
_FACTORS = np.geomspace(0.1, 8, 30)  # on its prior's standard deviation, at which it is then tried
_CLEARLY = 4.0  # the fall in deviance for which a kept effect gives way to another form of it


def _candidates(problem: Problem, laws: tuple[Law, ...], assumed: bool) -> list[Effect]:
    kinds = [kind for kind in effect_kinds().values() if kind.assumed == assumed]
    return [effect for kind in kinds for effect in kind.candidates(laws, problem.conditions)]


def first_laws_and_prior(problem: Problem) -> tuple[tuple[Law, ...], LawPrior]:
    if problem.inherited:
        return problem.inherited
    laws = first_laws(problem)
    for effect in _candidates(problem, laws, assumed=True):
        laws = tuple(law.with_effect(effect) for law in laws)
    return laws, first_prior(problem, laws)


def _places(laws: tuple[Law, ...], effects: list[Effect]) -> Array:
    """(detectors x their parameters,) in θ."""
    own = np.array([i for one in effects for i in range(len(laws[0].parameters))[laws[0].places[one]]], dtype=int)
    return np.ravel(np.add.outer(len(laws[0].parameters) * np.arange(len(laws)), own))


def _widened(state: State, laws: tuple[Law, ...], new: list[Effect]) -> State:
    """With these `laws`, whose `new` effects have no prior yet."""
    size = len(laws) * len(laws[0].parameters)
    old, mean, precision = np.setdiff1d(np.arange(size), _places(laws, new)), np.zeros(size), np.zeros((size, size))
    mean[old], precision[np.ix_(old, old)] = state.prior.mean, state.prior.precision
    return replace(state, laws=laws, prior=LawPrior(mean, precision, state.prior.choice))


@dataclass(frozen=True, eq=False)
class _Span(Effect):
    """Stands in for many candidates at once, whose derivatives are combinations of its few."""

    basis: Array  # (detectors, rows, size)

    name, __hash__, __eq__ = "span", object.__hash__, object.__eq__

    @property
    def size(self) -> int:
        return int(self.basis.shape[-1])

    def prior(self, law: Law, tuning: Mapping[str, float]) -> EffectPrior:
        return EffectPrior(np.full(self.size, np.inf), 0.0)

    def on_readings(self, parameters: Array, readings: Array, history: History) -> tuple[Array, Array]:
        return apply(self.basis, parameters), self.basis


def _appended(laws: tuple[Law, ...], effects: list[Effect]) -> tuple[Law, ...]:
    more = np.zeros(sum(effect.size for effect in effects))
    return tuple(
        replace(law, effects=(*law.effects, *effects), parameters=np.append(law.parameters, more)) for law in laws
    )


def _scored(trial: Trial, candidates: list[Effect], *kept: Effect) -> dict[Effect, float]:
    """Each one's change of the deviance, from one linearisation. Any `kept` one competes anew."""
    problem, state, competing = trial.problem, trial.state, [*candidates, *kept]
    by_effect = Undoing(stacked(_appended(state.laws, candidates)), problem.values.T, problem.history).derivatives
    terms = np.concatenate([by_effect[effect] for effect in competing], axis=-1)  # (detectors, rows, their parameters)
    sizes, axes = np.linalg.eigh(terms.mT @ terms)
    axes = axes[..., (sizes >= _DISTINCT * sizes[:, -1:]).any(axis=0)]
    laws = _appended(state.laws, [span := _Span(terms @ axes)])
    wide, new, held = _widened(state, laws, [span]), _places(laws, [span]), _places(laws, [*kept])
    reduced, old = Normal(Trial(problem, wide)).reduced(), np.delete(np.arange(len(wide.theta)), [*new, *held])
    side = reduced.side + reduced.matrix[:, held] @ wide.theta[held]  # with the kept ones at zero
    side -= wide.prior.precision[:, old] @ (wide.theta - wide.prior.mean)[old]
    both = np.column_stack([side, reduced.matrix[:, new]])
    of_old = (reduced.matrix + wide.prior.precision)[np.ix_(old, old)]
    both = both[new] - reduced.matrix[np.ix_(new, old)] @ solve_scaled(of_old, both[old])  # s and J on the span
    changes, ends = {}, np.cumsum([effect.size for effect in competing])
    for effect, own in zip(competing, np.split(axes, ends[:-1], axis=1), strict=True):
        mapping = np.einsum("dka,de->dkea", own, np.eye(len(own))).reshape(-1, len(new))
        precision, score = effect_precision(effect, laws), mapping @ both[:, 0]
        best = np.linalg.solve(posterior := mapping @ both[:, 1:] @ mapping.T + precision, score)
        if best.mean() > 0 or not effect.positive:
            changes[effect] = np.linalg.slogdet(posterior)[1] - np.linalg.slogdet(precision)[1] - score @ best
    return changes


def _with(state: State, effect: Effect) -> State:
    wider = _widened(state, laws := tuple(law.with_effect(effect) for law in state.laws), [effect])
    wider.prior.precision[np.ix_(own := _places(laws, [effect]), own)] = effect_precision(effect, laws)
    return wider


def _tuned(normal: Normal, effect: Effect) -> tuple[float, State]:
    """For an effect on the powers, whose prior the evidence tunes together with that of the splines."""
    problem, state = normal.trial.problem, normal.trial.state
    each = zip(state.laws, np.split(state.prior.mean, len(state.laws)), strict=True)
    means = tuple(replace(law, parameters=mean).with_effect(effect) for law, mean in each)
    laws = tuple(law.with_effect(effect) for law in state.laws)
    wider = replace(state, laws=laws, prior=first_prior(problem, means, state.prior.choice))
    prior, deviance = best_prior(problem, wider, Normal(Trial(problem, wider)).reduced())
    return deviance - best_prior(problem, state, normal.reduced())[1], replace(wider, prior=prior)


def _without(state: State, effect: Effect) -> State:
    place, others = state.laws[0].places[effect], tuple(one for one in state.laws[0].effects if one != effect)
    laws = tuple(replace(law, effects=others, parameters=np.delete(law.parameters, place)) for law in state.laws)
    kept, prior = np.delete(np.arange(len(state.theta)), _places(state.laws, [effect])), state.prior
    return replace(
        state, laws=laws, prior=LawPrior(prior.mean[kept], prior.precision[np.ix_(kept, kept)], prior.choice)
    )


def _price(effect: Effect, problem: Problem) -> float:
    """The evidence takes the model's errors as new at each frequency. Real ones persist, and may pass for an effect."""
    return effect.worth + effect.by_chance * len(problem.frequency)


def _reconsidered(trial: Trial) -> State | None:
    """An effect was chosen while its own misfit, and that of later ones, still passed for excess variance."""
    problem, state = trial.problem, trial.state
    inherited = problem.inherited[0][0].effects if problem.inherited else ()
    for effect in (one for one in state.laws[0].effects if one.acts_on_readings and one not in inherited):
        bare = _without(state, effect)
        others = [one for one in effect.candidates(bare.laws, problem.conditions) if one != effect]
        changes = _scored(trial, others, effect)
        best = min(changes, key=changes.__getitem__, default=effect)
        if not changes.get(best, 0.0) < -_price(effect, problem):
            return bare
        if changes[best] < changes.get(effect, 0.0) - _CLEARLY:
            return _with(bare, best)
    return None


def _instead_of_excess(trial: Trial, candidates: list[Effect]) -> dict[Effect, float]:
    """With few frequencies, excess variance hides an effect. Left out, it leaves χ² too large by X, in the n equations
    of one frequency, and an effect takes a part x of that. With X's scale unknown, the deviance changes by n ln(1 - x /
    X).
    """
    problem, plain = trial.problem, ExcessVariance(wander=trial.problem.excess_variance.wander)
    if problem.excess_variance == plain or not (excess := Evidence(trial, 1).excess()) > 0:
        return {}
    by_chance = np.sqrt(2 * problem.ratios * len(problem.values))
    slopes = problem.ratios * len(problem.names) * has_level_steps(problem) / 2  # the laws take about half of them
    equations = np.median(problem.redundancy) + slopes
    changes = _scored(Trial(*with_excess_variance(problem, trial.state, plain)), candidates)
    return {effect: equations * np.log(max(excess + change, by_chance) / excess) for effect, change in changes.items()}


def _with_best(normal: Normal, dropped: set[str]) -> State | None:
    """Known laws keep their own prior."""
    trial, options = normal.trial, []
    candidates = [one for one in _candidates(trial.problem, trial.state.laws, assumed=False) if one.name not in dropped]
    if plain := [one for one in candidates if one.acts_on_readings]:
        # Its own misfit has swollen the excess variance, and hides it. So it gets a try at half the price.
        changes = {
            one: change + max(_price(one, trial.problem) / 2, one.worth)
            for one, change in _scored(trial, plain).items()
        }
        if min(changes.values(), default=0) >= 0:
            changes = {one: change + one.worth for one, change in _instead_of_excess(trial, plain).items()}
        options += [(changes[best], _with(trial.state, best)) for best in sorted(changes, key=changes.__getitem__)[:1]]
    for effect in (one for one in candidates if not one.acts_on_readings and not trial.problem.inherited):
        change, wider = _tuned(normal, effect)
        options.append((change + effect.worth, wider))
    change, state = min(options, key=lambda option: option[0], default=(0.0, trial.state))
    return state if change < 0 else None


def instead_of_outliers(trial: Trial, whole: Problem) -> State | None:
    """With an effect that explains most of the misfit of the rows that the trial lacks, and `whole` has.

    A slow filter shows mostly in the few rows after a large step, which pass for outliers.
    """
    plain = [one for one in _candidates(whole, trial.state.laws, assumed=False) if one.acts_on_readings]
    if whole.refreshing or not plain or len(whole.row) - len(trial.problem.row) < _FEWEST_OUTLIERS:
        return None
    if not (changes := _scored(with_all := Trial(whole, trial.state), plain)):
        return None
    # Such rows are too far off for a linear model, so the likeliest effect is tried at many sizes.
    wider = _with(trial.state, best := min(changes, key=changes.__getitem__))
    law = wider.laws[0]
    usual = np.zeros(len(law.parameters))
    usual[law.places[best]] = best.prior(law, {}).deviation

    def sized(factor: float) -> Trial:
        laws = tuple(replace(one, parameters=one.parameters + factor * usual) for one in wider.laws)
        return Trial(whole, replace(wider, laws=laws))

    least = min(map(sized, _FACTORS), key=lambda one: one.cost)
    explained = with_all.cost - least.cost
    return least.state if explained > max(_MOST * (with_all.cost - trial.cost), _price(best, whole)) else None


def with_effects(normal: Normal, refit: Callable[[Problem, State], Normal]) -> Normal:
    """Stepwise selection. A refresh has too few standards to tell anything new."""
    dropped: set[str] = set()
    for _ in range(0 if normal.trial.problem.refreshing else _MOST_STEPS):
        if not (state := _with_best(normal, dropped) or _reconsidered(normal.trial)):
            break
        before, after = ({one.name for one in each.laws[0].effects} for each in (normal.trial.state, state))
        dropped |= before - after
        normal = refit(normal.trial.problem, state)
    return normal
