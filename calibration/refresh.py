"""A refresh: the one fit, with an earlier calibration as a prior that is firm except where the bench has moved.

The evidence chooses among these, and how far each is loosened:

    detectors   the amounts of `law_drift`, which all frequencies share
    cables      a bilinear map of Γ at each frequency: pairs → pairs exp(Σ a[k] T[k]), with six real a at each port
    feed        each state's C3 afresh, with C1 and C2 following it and the maps
    junction    every coordinate, at each frequency

Standards that the earlier calibration read too are taken as it found them. Their errors are then no drift, and count
once: as that calibration's modes, which stay out of the prior and are handed on as they are.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import block_diag, expm

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.covariance import Covariance
from sixport_daq.calibration.dual.closed_forms import reflections
from sixport_daq.calibration.dual.layout import FEED_UNITS, layout_of
from sixport_daq.calibration.dual.model import Dual
from sixport_daq.calibration.dual.repeating import with_state_uncertainty
from sixport_daq.calibration.dual.search import loads_for
from sixport_daq.calibration.fitting.cost import State, Trial
from sixport_daq.calibration.fitting.fit import ROUGH_LAWS, Fit, refine
from sixport_daq.calibration.fitting.law_drift import AMOUNTS, VOLTAGE_OFFSET, drift_directions, drifted
from sixport_daq.calibration.fitting.law_prior import with_laws_of
from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.fitting.outliers import without_outliers
from sixport_daq.calibration.fitting.propagation import propagate
from sixport_daq.calibration.judging.movement import Movement
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.known.problem import UNKNOWN, JunctionPrior, LawPrior, Problem
from sixport_daq.calibration.known.source import ANY_POWER
from sixport_daq.calibration.one_port.model import OnePort, with_steady_source
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, apply, as_matrix, evenly, invert, solve_scaled
from sixport_daq.core.errors import CalibrationRejected, InputError, suggest
from sixport_daq.core.feed import PORTS, in_other_waves
from sixport_daq.core.law import OFFSET, Law
from sixport_daq.core.model import REFERENCE
from sixport_daq.core.tangent import BILINEAR, PHASE
from sixport_daq.core.units import format_bands

_WIDE = 0.3  # a prior under which today's standards alone decide
_LEAST_GAIN = 3e-5  # drift of a gain that is always allowed, as a prior needs some width
_LEAK_DRIFT = 0.002  # of each part of a feed's C1 and C2, beyond what follows from the maps and from C3
_MOST_DRIFT = 0.25  # in Γ; more is a wrong standard or another set-up
_ANY_PART = 0.3  # a standard as uncertain as this, such as an unknown thru, may be another one today
_PASSES, _SETTLED = 5, 1e-3  # drift is linear only when small, so the prior is moved by each estimate until that is
_ROUGH_ROUNDS, _ROUNDS = 1, 6
_HOPELESS = 100.0  # deviance at each frequency, by which one choice of cable and feed is behind another
_SAMPLE = 16  # frequencies that tell what has moved
_NOISE_PARTS = ("junction", "cross", "laws")
_MODE_PARTS = ("junction_modes", "law_modes", "definition_share", "model_share")


class Loosened(NamedTuple):
    """The standard deviation of each kind of drift, or 0."""

    gain: float = 0.0
    voltage: float = 0.0
    shape: float = 0.0
    cable: float = 0.0
    feed: float = 0.0
    junction: float = 0.0


_AT_FIRST = Loosened(_WIDE, 0.02, 0.0, _WIDE, _WIDE, 0.001)
_SIZES = {
    "junction": (2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01),
    "shape": (0.001, 0.004, 0.015),
    "voltage": (0.004, 0.02, 0.1),
    "gain": (0.003, 0.03, _WIDE),
}
# The fall in deviance that each must bring. Gains are next to free, as to loosen them in vain costs little.
_WORTH = Loosened(-4.0, 2.0, 0.0, 4.0, 4.0, 4.0)
# And at each frequency, where errors of connections or of the model persist over the band and pass for more evidence.
_PRICE = Loosened(0.0, 1.0, 2.0, 4.0, 4.0, 2.0)


class Refreshed(NamedTuple):
    fit: Fit
    lasting: Covariance  # its modes are the earlier errors that were kept out of the prior, in the fit's coordinates
    moved: Movement


def refresh_standards(kit: Kit, names: list[str]) -> list[str]:
    """The kit's first thru, short, open and load; all known standards if it lacks one, as waveguide kits do."""
    names = [name for name in names if not kit.standards[name].is_sensor]
    first = {kit.standards[name].kind: name for name in reversed(names) if not kit.standards[name].behind}
    if {"short", "open", "load"} <= first.keys():
        return [first[kind] for kind in ("thru", "short", "open", "load") if kind in first]
    return [name for name in names if kit.standards[name].kind != "unknown"]


def check_refreshable(problem: Problem, earlier: Correction) -> Array:
    """Returns each frequency's place among the earlier ones."""
    frequency_index, distance = earlier.curve.locate(problem.frequency)
    if distance.any():
        raise InputError(
            f"{format_bands(problem.frequency, distance != 0)} is not a frequency of the calibration to refresh. "
            "Measure at its own frequencies."
        )
    if (feed := earlier.feed) and (new := [state for state in layout_of(problem).states if state not in feed.states]):
        raise InputError(f"the calibration to refresh has no state {new[0]!r}. {suggest(new[0], feed.states)}")
    problem.model.check_standards(problem)
    return frequency_index


def _check_drift(problem: Problem, port: int, earlier: Correction, frequencies: Array) -> None:
    """Three standards on one port cannot check each other, but the earlier calibration can catch a gross mistake."""
    assert problem.inherited
    laws, of_row = problem.inherited[0], problem.frequency_index
    if earlier.feed:
        gamma = reflections(earlier.pairs[frequencies[of_row], PORTS[port]], problem.powers(laws)[1][:, None])[0][:, 0]
    else:
        today = replace(earlier, laws=laws).one_port
        gamma = today.rows(problem.frequency[of_row], problem.values, problem.temperature, level=problem.level).gamma
    drift = problem.per_group(np.abs(gamma - problem.per_row(problem.defined))) / np.maximum(problem.rows_in_group, 1)
    if (far := ~(drift < _MOST_DRIFT) & problem.known).any():
        names = tuple(name for place, name in enumerate(problem.names) if far[:, place].any())
        raise CalibrationRejected(
            f"refresh rejected: {', '.join(map(repr, names))} measured up to {np.nanmax(drift[far], initial=0):.2f} "
            f"from the definition at {format_bands(problem.frequency, far.sum(axis=1) > 0)}, too much for drift. "
            "Check what was connected; if the set-up has changed, calibrate afresh.",
            names,
        )


def _with_feed_of(problem: Problem, earlier: Correction, frequencies: Array, moved: bool) -> Problem:
    """Its constants are defined as they were, within what was known of them. So is how well the states repeat."""
    layout, feed = layout_of(problem), earlier.feed
    assert feed
    states, variance = [*map(feed.states.index, layout.states)], np.einsum("naa->na", earlier.covariance.total()[0])
    variance = variance[frequencies, problem.coordinates :].reshape(len(frequencies), len(feed.states), -1, 2)
    drift = [_LEAK_DRIFT, _LEAK_DRIFT, np.inf] if moved else _LEAST_GAIN
    own = np.hypot(np.sqrt(np.abs(variance).mean(axis=(0, -1)))[states], drift)
    uncertainty = np.append((own / FEED_UNITS).clip(max=UNKNOWN), problem.defined_uncertainty[layout.feed.stop :])
    defined = layout.with_constants(problem.defined, feed.constants[frequencies][:, states])
    return with_state_uncertainty(replace(problem, defined=defined, defined_uncertainty=uncertainty), feed.uncertainty)


def _with_feed_moved(problem: Problem, change: Array, gamma: Array) -> Problem:
    """By each port's `change` (frequencies, ports, 2, 2), and to the C3 of `gamma`: the arm's drift scales C1 alike."""
    layout = layout_of(problem)
    constants = in_other_waves(layout.constants(problem.defined), change[:, 0], change[:, 1])
    constants[..., ::2] *= layout.constants(gamma)[..., 2:] / constants[..., 2:]
    return replace(problem, defined=layout.with_constants(problem.defined, constants))


class _Drift(NamedTuple):
    """The estimate so far, about which the prior is linearised."""

    amounts: Array  # (detectors, amounts)
    change: Array  # (frequencies, ports, 2, 2): exp(Σ a T)
    maps: Array  # (frequencies, ports, 6): a
    gamma: Array  # (frequencies, loads)
    laws: tuple[Law, ...]  # with those amounts
    directions: Array  # D (law parameters, detectors x amounts)


class _Earlier:
    """The earlier calibration as the prior of one problem, for any drift and any `Loosened`."""

    def __init__(self, problem: Problem, earlier: Correction) -> None:
        self.earlier, self.frequencies = earlier, earlier.curve.locate(problem.frequency)[0]
        self.problem = problem = with_laws_of(problem, earlier)
        assert problem.inherited
        self.laws, self.pairs = problem.inherited[0], earlier.channel_pairs[self.frequencies]
        self.with_planes_held = replace(cast(OnePort | Dual, problem.model), planes_held=True)
        self.port_of = np.arange(problem.channels) // (problem.channels // earlier.ports)
        # The junction given the laws: its mean follows them by `coupling`, and `local` is what is left.
        (junction, cross, of_laws), own = earlier.covariance.total(), slice(problem.coordinates)
        coupling = cross[self.frequencies, own] @ invert(of_laws)
        local = junction[self.frequencies, own, own] - coupling @ cross[self.frequencies, own].mT
        # A law's scale and its detector's gain in the junction mean nothing alone, so the junction takes both.
        places, count = np.arange(len(self.laws[0].parameters)), len(self.laws)
        scales = np.kron(np.eye(count), np.isin(places, places[self.laws[0].spline]))
        gains, means = np.zeros((problem.coordinates, count)), scales / scales[0].sum()
        gains[tangent.GAIN :: tangent.EACH] = np.eye(problem.channels, count) - np.eye(count)[REFERENCE]
        untied, left = np.eye(scales.shape[1]) - scales.T @ means, coupling @ scales.T - gains
        variances, axes = np.linalg.eigh(local + left @ (means @ of_laws @ means.T) @ left.mT)
        self.local = axes * np.abs(variances)[:, None] @ axes.mT
        if earlier.source:  # today's setting need not be the earlier one
            self.local[:, tangent.SIZE + tangent.GAIN, tangent.SIZE + tangent.GAIN] += ANY_POWER**2
        self.law_covariance = untied @ invert(problem.inherited[1].precision) @ untied
        self.cross = coupling @ self.law_covariance

    def variances(self, loose: Loosened) -> Array:
        """(detectors x amounts,). Dark rows tell the offsets, and a linear law's two gains are one."""
        law, sizes = self.laws[0], np.full((len(self.laws), AMOUNTS), loose.shape)
        sizes[:, :VOLTAGE_OFFSET] = max(loose.gain, loose.voltage, _LEAST_GAIN), loose.voltage * (not law.is_linear)
        relative = loose.voltage / _AT_FIRST.voltage * law.offset_uncertainty
        unknown = not (law.has_offset and len(self.problem.dark))
        sizes[:, VOLTAGE_OFFSET] = unknown * relative * np.abs(self.problem.values).max(axis=0)
        return np.asarray(sizes.ravel() ** 2)

    def cable_directions(self, pairs: Array) -> Array:
        """(frequencies, coordinates, ports x 6)"""
        return np.dstack([tangent.cable_directions(pairs, self.port_of == port) for port in range(self.earlier.ports)])

    def held(self, loose: Loosened, drift: _Drift) -> Problem:
        """The problem with this prior. A cable that is loosened has moved already.

        With S the amounts' variances, the laws' covariance is C + D S Dᵀ, and the junction follows the C in that alone.
        """
        laws, directions = drift.laws, drift.directions
        covariance = self.law_covariance + directions * self.variances(loose) @ directions.T
        mean = np.concatenate([law.parameters for law in laws]) - directions @ drift.amounts.ravel()
        prior = LawPrior(mean, invert(covariance + 1e-12 * np.diag(covariance.diagonal())))
        problem, pairs, coupling = self.problem, self.pairs, self.cross @ prior.precision
        local = self.local + np.diag(loose.junction**2 * problem.model.free)
        if loose.cable:
            pairs, mapping = tangent.carried(pairs, drift.change[:, self.port_of])
            along = loose.cable * self.cable_directions(pairs)
            local, coupling = mapping @ local @ mapping.mT + along @ along.mT, mapping @ coupling
        if self.earlier.feed:
            problem = _with_feed_of(problem, self.earlier, self.frequencies, moved := bool(loose.feed or loose.cable))
            if moved:
                change = drift.change if loose.cable else np.broadcast_to(np.eye(2), drift.change.shape)
                problem = _with_feed_moved(problem, change, drift.gamma)
        held = JunctionPrior.of(pairs, local, coupling)
        model = problem.model if loose.cable else self.with_planes_held
        return replace(problem, model=model, inherited=(laws, prior), junction_prior=held)

    def _drift(self, amounts: Array, change: Array, maps: Array, gamma: Array) -> _Drift:
        laws = tuple(map(drifted, self.laws, amounts))
        return _Drift(amounts, change, maps, gamma, laws, block_diag(*map(drift_directions, laws)))

    def followed(self, loose: Loosened, rounds: int, amounts: Array | None = None) -> tuple[Normal, _Drift]:
        """The fit in `rounds` of `refine`, and the drift at which it was linearised. `amounts` is a first guess."""
        problem, shape = self.problem, (len(self.pairs), self.earlier.ports)
        gamma, variances = problem.defined, self.variances(loose)
        if self.earlier.feed:
            gamma = loads_for(_with_feed_of(problem, self.earlier, self.frequencies, True), self.laws, self.pairs)
        amounts = (variances > _LEAST_GAIN**2).reshape(-1, AMOUNTS) * (0.0 if amounts is None else amounts)
        drift = self._drift(amounts, np.tile(np.eye(2), (*shape, 1, 1)), np.zeros((*shape, len(BILINEAR))), gamma)
        for left in reversed(range(_PASSES)):
            problem, directions = self.held(loose, drift), drift.directions
            assert problem.inherited
            assert problem.junction_prior
            (laws, prior), pairs = problem.inherited, problem.junction_prior.pairs
            trial = (normal := refine(problem, State(pairs, drift.gamma, laws, prior), laws, rounds)).trial
            amounts = (variances * (directions.T @ prior.precision @ trial.law_offsets)).reshape(-1, AMOUNTS)
            a = -(loose.cable**2) * apply(self.cable_directions(pairs).mT, trial.prior_score).reshape(*shape, -1)
            steps = [a, (amounts - drift.amounts)[:, 1:], (trial.state.gamma - drift.gamma) * ~problem.known]
            if not left or max(np.abs(step).max() for step in steps) < _SETTLED:
                break
            change = drift.change @ expm(np.tensordot(a, BILINEAR, axes=1))
            drift = self._drift(amounts, change, drift.maps + a, trial.state.gamma)
        return normal, drift

    def lasting(self, modes: Covariance, normal: Normal, drift: _Drift) -> tuple[Covariance, Array]:
        """The earlier `modes` in the coordinates of this fit, and ln of the factor (frequencies, states) on C3."""
        problem, (own, of_feed) = (
            normal.trial.problem,
            np.split(modes.junction_modes[self.frequencies], [self.problem.coordinates], axis=1),
        )
        own = tangent.carried(self.pairs, drift.change[:, self.port_of])[1] @ own
        if not (feed := self.earlier.feed):
            return replace(modes, junction_modes=own), np.zeros((len(own), 0))
        layout = layout_of(problem)
        states = [*map(feed.states.index, layout.states)]
        factor = layout.constants(normal.trial.state.gamma)[..., 2] / feed.constants[self.frequencies][:, states, 2]
        units = problem.uncertainty[layout.feed].reshape(len(states), -1) * FEED_UNITS
        to_z = as_matrix(np.dstack([factor, np.ones_like(factor), factor]) / units)
        z = to_z @ of_feed.reshape(len(own), len(feed.states), len(FEED_UNITS), 2, own.shape[2])[:, states]
        z = z.reshape(len(own), 2 * units.size, own.shape[2])
        return replace(modes, junction_modes=np.hstack([own, z])), np.log(factor)


def _deviance(normal: Normal) -> float:
    """-2 ln(evidence) of the linearised fit, less what no prior changes: least cost + ln|posterior| - ln|prior|."""
    trial, reduced, junction = normal.trial, normal.reduced(), normal.trial.problem.junction_prior
    assert junction
    precision = trial.state.prior.precision
    matrix, side = reduced.matrix + precision, reduced.side - precision @ trial.law_offsets
    fall = (reduced.block_step * normal.block_side).sum() + side @ solve_scaled(matrix, side[:, None])[:, 0]
    blocks, laws, of_junction, of_laws = (
        np.linalg.slogdet(one)[1].sum() for one in (normal.blocks, matrix, junction.precision, precision)
    )
    return float(trial.cost - fall + blocks + laws - of_junction - of_laws)


def _chosen(earlier: _Earlier) -> tuple[Loosened, Array]:
    """What has moved, and a first guess of the amounts. From a fit with all loose, one kind at a time is changed."""
    normal, drift = earlier.followed(_AT_FIRST, _ROUGH_ROUNDS)
    trial, problem = normal.trial, earlier.problem
    persistent = problem.uncertainty[problem.known & problem.of_standards].any() or problem.excess_variance.of_responses
    prices = np.array(_WORTH) + bool(persistent) * len(problem.frequency) * np.array(_PRICE)
    # The cable's likeliest size is the RMS of its amounts, and each of them then costs 1 on average.
    cable = float(np.clip(np.sqrt(np.mean(drift.maps**2)), _SETTLED / 10, _WIDE))

    @cache
    def deviance(loose: Loosened) -> float:
        held = earlier.held(loose._replace(cable=cable * bool(loose.cable)), drift)
        assert held.inherited
        linearised = Normal(Trial(held, replace(trial.state, prior=held.inherited[1]), trial))
        return float(_deviance(linearised) + prices @ np.sign(loose) + drift.maps.size * bool(loose.cable))

    def tuned(loose: Loosened, kinds: list[str]) -> Loosened:
        for kind in kinds:
            loose = min((loose._replace(**{kind: size}) for size in (0.0, *_SIZES[kind])), key=deviance)
        return loose

    kinds = [*_SIZES] * 2
    planes = [(0.0, 0.0), *[(0.0, _WIDE)] * bool(earlier.earlier.feed), (_WIDE, 0.0)]
    starts = [tuned(_AT_FIRST._replace(cable=c, feed=f), ["junction"]) for c, f in planes]
    limit = min(map(deviance, starts)) + _HOPELESS * len(problem.frequency)
    return min((tuned(one, kinds) for one in starts if not deviance(one) > limit), key=deviance), drift.amounts


def _as_found(problem: Problem, before: Problem, earlier: Correction) -> Problem:
    """With the standards as the `earlier` calibration measures them in its own readings, which are `before`.

    Today's differ from those by two connections, and by that measurement's noise.
    """
    firm = replace(earlier.covariance, **{one: 1e-4 * getattr(earlier.covariance, one) for one in _NOISE_PARTS})
    normal = _Earlier(replace(before, dark=before.dark[:0]), replace(earlier, covariance=firm)).followed(
        Loosened(), _ROUGH_ROUNDS
    )[0]
    noise = np.sqrt(np.mean(propagate(normal, np.ones(len(before.frequency))).load_uncertainty ** 2, axis=0) / 2)
    again = problem.of_standards & (problem.defined_uncertainty < _ANY_PART) & (before.uncertainty > 0)
    return replace(
        problem,
        defined=np.where(again, normal.trial.state.gamma, problem.defined),
        defined_uncertainty=np.where(again, np.hypot(noise, earlier.repeatability), problem.defined_uncertainty),
        repeatability=max(problem.repeatability, earlier.repeatability),
        excess_variance=replace(problem.excess_variance, standards=0.0),
        lengths=None,
    )


def _movement(earlier: _Earlier, loose: Loosened, normal: Normal, drift: _Drift, feed: Array) -> Movement:
    """The amounts are a = G (θ - θ0) with G = S Dᵀ Λ, and have the covariance S - G D S + G cov(θ) Gᵀ."""
    trial, variances, directions = normal.trial, earlier.variances(loose), drift.directions
    g = variances[:, None] * directions.T @ trial.state.prior.precision
    of_laws = propagate(normal, np.ones(len(feed))).covariance.total()[2]
    amounts = (g @ trial.law_offsets).reshape(-1, AMOUNTS)
    covariance = (np.diag(variances) - g @ directions * variances + g @ of_laws @ g.T).reshape(2 * amounts.shape)
    places = OFFSET + len(earlier.laws[0].parameters) * (each := np.arange(len(amounts)))
    amounts[:, VOLTAGE_OFFSET] += [
        now.offset - then.offset for now, then in zip(earlier.laws, earlier.earlier.laws, strict=True)
    ]
    if earlier.laws[0].has_offset:
        covariance[each, VOLTAGE_OFFSET, each, VOLTAGE_OFFSET] += earlier.law_covariance[places, places]
    maps = drift.maps[..., :PHASE] + 1j * drift.maps[..., PHASE:]
    overall = np.array([-drift_directions(law)[law.spline].mean(axis=0) for law in trial.state.laws])
    return Movement(amounts, covariance, overall, maps, feed * bool(loose.feed or loose.cable), loose.junction)


def _prepared(problem: Problem, earlier: Correction, law_error: float) -> Problem:
    problem = with_steady_source(problem) if earlier.source else problem
    problem = replace(with_laws_of(problem, earlier), excess_variance=earlier.excess_variance)
    assert problem.inherited
    return without_outliers(problem, problem.inherited[0], law_error)


def refresh(whole: Problem, earlier: Correction, before: Problem | None) -> Refreshed:
    """`before` has the earlier calibration's own readings of the same standards, if there are such."""
    frequencies, problem = check_refreshable(whole, earlier), _prepared(whole, earlier, ROUGH_LAWS)
    for port, part in enumerate(problem.model.ports(problem)):
        _check_drift(part, port, earlier, frequencies)
    modes = earlier.covariance
    none = replace(modes, **{one: getattr(modes, one)[..., :0] for one in _MODE_PARTS})
    if before:
        earlier = replace(earlier, covariance=none)
        problem = _as_found(problem, _prepared(before, earlier, 0.0), earlier)
    for _ in range(2):  # small outliers show only once the laws have followed the drift
        loose, amounts = _chosen(_Earlier(problem.at(evenly(len(frequencies), _SAMPLE)), earlier))
        normal, drift = (prior := _Earlier(problem, earlier)).followed(loose, _ROUNDS, amounts)
        problem = without_outliers(problem, normal.trial.state.laws)
        if len(problem.row) == len(prior.problem.row):
            break
    lasting, feed = prior.lasting(modes if before else none, normal, drift)
    result = Fit(normal, None, outliers=tuple(np.setdiff1d(whole.row, prior.problem.row)))
    return Refreshed(result, lasting, _movement(prior, loose, normal, drift, feed))
