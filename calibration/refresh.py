"""A refresh: the one fit, with an earlier junction as a prior that is firm except along the directions of drift.

From day to day a junction drifts by its detectors' gains, and by a bilinear map of Γ (cable and connector):
pairs → pairs exp(Σ a[k] T[k]), with six real amounts a at each port. A dual six-port's feed follows those maps, and
the thru shows each state's C3 afresh.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.dual.closed_forms import reflections
from sixport_daq.calibration.dual.layout import FEED_UNITS, layout_of
from sixport_daq.calibration.dual.repeating import with_state_uncertainty
from sixport_daq.calibration.dual.search import loads_for
from sixport_daq.calibration.fitting.cost import State
from sixport_daq.calibration.fitting.fit import Fit, refine
from sixport_daq.calibration.fitting.law_prior import with_laws_of
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.known.problem import UNKNOWN, JunctionPrior, LawPrior, Problem
from sixport_daq.calibration.known.source import ANY_POWER
from sixport_daq.calibration.one_port.model import with_steady_source
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, apply, invert
from sixport_daq.core.errors import CalibrationRejected, InputError, suggest
from sixport_daq.core.feed import PORTS, in_other_waves
from sixport_daq.core.model import REFERENCE
from sixport_daq.core.units import format_bands

_REAL = np.array([[[1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]], dtype=complex)
_BILINEAR = np.concatenate([_REAL, 1j * _REAL])  # T
_DRIFT_PRIOR = 0.3  # wide, so that today's standards alone decide
_UNEVEN_GAIN = 0.001  # the part of a gain's drift that differs from one frequency to the next
_LEAK_DRIFT = 0.002  # of each part of a feed's C1 and C2, beyond what follows from the maps and from C3
_MOST_DRIFT = 0.25  # in Γ; more is a wrong standard or another set-up
_PASSES = 4  # drift is linear only when small, so the prior is moved by each estimate and the fit repeated


def refresh_standards(kit: Kit, names: list[str]) -> list[str]:
    """The kit's first thru, short, open and load; all known standards if it lacks one, as waveguide kits do."""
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


def _with_feed_of(problem: Problem, earlier: Correction, frequencies: Array) -> Problem:
    """C1 and C2 are defined as they were, within what was known of them. So is how well the states repeat."""
    layout, feed = layout_of(problem), earlier.feed
    assert feed
    states, variance = [*map(feed.states.index, layout.states)], np.einsum("naa->na", earlier.covariance.total()[0])
    variance = variance[frequencies, problem.coordinates :].reshape(len(frequencies), len(feed.states), -1, 2)
    own = np.hypot(np.sqrt(variance.mean(axis=-1).max(axis=0))[states], [_LEAK_DRIFT, _LEAK_DRIFT, np.inf])
    uncertainty = np.append((own / FEED_UNITS).clip(max=UNKNOWN), problem.defined_uncertainty[layout.feed.stop :])
    defined = layout.with_constants(problem.defined, feed.constants[frequencies][:, states])
    return with_state_uncertainty(replace(problem, defined=defined, defined_uncertainty=uncertainty), feed.uncertainty)


def _with_feed_moved(problem: Problem, change: Array, gamma: Array) -> Problem:
    """By each port's `change` (frequencies, ports, 2, 2), and to the C3 of `gamma`: the arm's drift scales C1 alike."""
    layout = layout_of(problem)
    constants = in_other_waves(layout.constants(problem.defined), change[:, 0], change[:, 1])
    constants[..., ::2] *= layout.constants(gamma)[..., 2:] / constants[..., 2:]
    return replace(problem, defined=layout.with_constants(problem.defined, constants))


def refresh(problem: Problem, earlier: Correction) -> Fit:
    frequencies = check_refreshable(problem, earlier)
    problem = with_steady_source(problem) if earlier.source else problem
    problem = replace(with_laws_of(problem, earlier), excess_variance=earlier.excess_variance)
    for port, part in enumerate(parts := problem.model.ports(problem)):
        _check_drift(part, port, earlier, frequencies)
    assert problem.inherited
    (laws, prior), pairs, gamma = problem.inherited, earlier.channel_pairs[frequencies], problem.defined
    # The earlier junction given the laws: its mean follows them by `coupling`, and `local` is what is left.
    (junction, cross, law_covariance), own = earlier.covariance.total(), slice(problem.coordinates)
    coupling = cross[frequencies, own] @ invert(law_covariance)
    local = junction[frequencies, own, own] - coupling @ cross[frequencies, own].mT
    # A law's scale is uncertain together with the junction, and means nothing alone. Untied, it is the gain's drift.
    scales = np.kron(np.eye(len(laws)), np.isin(places := np.arange(len(laws[0].parameters)), places[laws[0].spline]))
    untied = np.eye(scales.shape[1]) - scales.T @ scales / scales[0].sum()
    coupling, covariance = coupling @ untied, untied @ invert(prior.precision) @ untied
    prior = LawPrior(prior.mean, invert(covariance + _DRIFT_PRIOR**2 * scales.T @ scales))
    problem = replace(problem, inherited=(laws, prior))
    gains = tangent.EACH * np.delete(np.arange(len(laws)), REFERENCE) + tangent.GAIN
    local[:, gains, gains] += _UNEVEN_GAIN**2
    if earlier.source:  # today's setting need not be the earlier one
        local[:, tangent.SIZE + tangent.GAIN, tangent.SIZE + tangent.GAIN] += ANY_POWER**2
    if earlier.feed:
        problem, gamma = _with_feed_of(problem, earlier, frequencies), loads_for(problem, laws, pairs)
    port_of = np.arange(problem.channels) // parts[0].channels
    on_port = (port_of == np.arange(len(parts))[:, None])[..., None]  # (ports, channels, 1)
    for _ in range(_PASSES):
        directions = np.dstack([tangent.direction(pairs, one * pairs @ t) for one in on_port for t in _BILINEAR])
        drift = _DRIFT_PRIOR**2 * directions @ directions.mT
        held = replace(problem, junction_prior=JunctionPrior.of(pairs, local + drift, coupling))
        normal = refine(held, State(pairs, gamma, laws, prior), laws)
        a = -(_DRIFT_PRIOR**2) * apply(directions.mT, normal.trial.prior_score).reshape(len(pairs), len(parts), -1)
        change = expm(np.tensordot(a, _BILINEAR, axes=1))  # (frequencies, ports, 2, 2)
        pairs, mapping = tangent.carried(pairs, change[:, port_of])
        local, coupling = mapping @ local @ mapping.mT, mapping @ coupling
        if earlier.feed:
            problem = _with_feed_moved(problem, change, gamma := normal.trial.state.gamma)
    return Fit(normal, None)
