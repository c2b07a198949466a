"""Whether a discrepancy that follows the level is the diodes' changing match, or the generator's harmonics.

Each is a model of u1, the slope of the groups' responses with the drive. Detector i has the wave w_i = A b + B a, and
its own drive rises h_i times as fast as the mean. A further wave δw changes its response by 2 Re(w_i* δw), with

    match:      δw = Σ_j (S_ij + A_i S S_2j) h_j w_j Δ_j    diode j's reflection moves by Δ_j; S is the load's
    harmonics:  δw = Σ_n c_n h_i (w_i / |w_i|)^(1 - n)      as the peak voltage has them, for n = 2 and 3

The coefficients are unknown, so each model is a Gaussian covariance K of u1. The match is a function of the load's S
alone. Harmonics' c_n follow its S at their own frequencies too, which adds a part that is new with every load.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from sixport_daq.calibration.dual.layout import Layout
from sixport_daq.calibration.fitting.cost import Trial
from sixport_daq.calibration.known.excess_variance import ExcessVariance, drives, error_scale
from sixport_daq.core.arrays import Array, abs2, evenly, solve_scaled
from sixport_daq.core.feed import OF_DUT, detector_waves

_SAMPLE, _SAMPLE_RESPONSES = 7, 400  # the most that is used: frequencies, and detectors x groups x frequencies
_FREE = 3.0  # a relative size of u0 that leaves it free: there a standard's error would pass for either
_SEEN = 1e-9  # of the largest information, from which a direction of u1 counts
_SIZES = np.geomspace(0.03, 30, 70)[:, None]  # of u1, over what the fit found
# The share of u1's variance that is the harmonics', and its prior: each cause alone is as likely as both together.
_SHARES = np.array([0, 0.03, 0.1, 0.25, 0.5, 0.75, 1])
_ODDS = np.array([5, 1, 1, 1, 1, 1, 5])
_BESIDE_MATCH, _BESIDE_HARMONICS = 0.0005, 0.03  # the share of each model's variance that is new with every load
_INDEPENDENT = 2  # frequencies that a band counts for at most, as either cause persists over it


def _slopes_seen(trial: Trial) -> tuple[Array, Array]:
    """W (equations, frequencies x groups x detectors) and y, such that the readings say y = W u1 + unit noise.

    u0 and the laws are integrated out.
    """
    problem, state, response = trial.problem, trial.state, trial.response
    assert state.discrepancy
    u1, free = (
        slice(problem.channels, problem.channels + problem.detectors),
        error_scale(response, state.pairs[:, None]),
    )
    groups = trial.groups(2).without(state.discrepancy.e * np.tile(response, 2))
    groups = groups.marginalised(np.dstack([_FREE * free, 0 * free]))[0]
    score = groups.score[..., u1].ravel()
    cross = groups.cross[:, :, u1].reshape(len(score), -1)
    followed = solve_scaled(groups.laws + state.prior.precision, cross.T)
    information = block_diag(*np.concatenate(groups.information[..., u1, u1])) - cross @ followed
    score = score + (groups.law_side - state.prior.precision @ trial.law_offsets) @ followed
    values, vectors = np.linalg.eigh(information)
    root, vectors = np.sqrt(values[seen := values > _SEEN * values[-1]]), vectors[:, seen]
    return (vectors * root).T, score @ vectors / root


def _rates(trial: Trial) -> Array:
    """h (frequencies, groups, detectors): the slope of each detector's drive over their mean, in each group."""
    problem = trial.problem
    t = trial.t - problem.per_row(problem.per_group(trial.t) / problem.rows_in_group.clip(1).reshape(*problem.shape, 1))
    return np.asarray(problem.per_group(drives(trial.curves).T * t) / (problem.per_group(t**2) + 1e-12))


def _waves(trial: Trial) -> tuple[Array, Array]:
    """w (frequencies, groups, detectors), and each load's S (frequencies, groups, ports, ports)."""
    model, pairs, gamma = trial.problem.model, trial.state.pairs[:, None, : trial.problem.detectors], trial.state.gamma
    if isinstance(model, Layout):
        inputs = model.inputs(gamma)
        return detector_waves(pairs, inputs), inputs[..., OF_DUT].reshape(*inputs.shape[:2], 2, 2).mT
    return pairs[..., 0] * gamma[..., None] + pairs[..., 1], gamma[..., None, None]


def _covariances(trial: Trial) -> tuple[Array, Array]:
    """K (frequencies, groups x detectors, groups x detectors) of the match and of harmonics."""
    (w, s), h, count = _waves(trial), _rates(trial), trial.problem.detectors
    pairs, port = trial.state.pairs[:, None, :count], np.arange(count) // 4
    gain = np.sqrt(abs2(pairs).sum(axis=-1) / 2)
    scale = error_scale(abs2(w), pairs).reshape(len(w), -1)

    def of(z: Array, shared: bool = False) -> Array:
        """Of Re Σ c z for (frequencies, groups, detectors, terms), with each c a detector's own unless `shared`."""
        z = z.reshape(len(z), -1, z.shape[-1])
        k = (z @ z.conj().mT).real * (1 if shared else np.tile(np.eye(count), (w.shape[1],) * 2))
        return np.asarray(k / np.mean(k.diagonal(0, 1, 2) / scale**2))

    seen, sent, loads = (w.conj() * gain)[..., None], (w / gain)[:, :, None], s[:, :, port][..., port]
    others = (port[:, None] == port) - np.eye(count)
    direct = of(seen * sent * h[:, :, None] * others)
    by_load = of((w.conj() * pairs[..., 0])[..., None] * loads * sent * h[:, :, None], shared=True)
    # Once the diodes are driven hard, their reflections move alike for every load, as another junction's would.
    smooth = (of(seen * sent * others) + of(seen * sent * loads)) / 2
    turning = of((np.abs(w) * gain * h)[..., None] * np.exp(-1j * np.angle(w)[..., None] * [2, 3]))
    new = np.eye(scale.shape[1]) * scale[:, None] ** 2
    # A standard's S at a harmonic is close to a power of its S, so most of their effect looks smooth as well.
    harmonics = 0.15 * turning + 0.25 * direct + 0.6 * smooth + _BESIDE_HARMONICS * new
    return (direct + by_load + smooth) / 3 + _BESIDE_MATCH * new, harmonics


def with_cause(trial: Trial) -> ExcessVariance:
    """The fit's excess variance, with the posterior mean of the share of `by_level`² that is the diodes' match."""
    problem, excess = trial.problem, trial.problem.excess_variance
    if not excess.by_level or problem.refreshing:
        return excess
    most = int(np.clip(_SAMPLE_RESPONSES // (problem.detectors * len(problem.names)), 1, _SAMPLE))
    some = evenly(len(problem.frequency), most)
    trial = Trial(problem.at(some), trial.state.at(some))
    seen, y = _slopes_seen(trial)
    match, harmonics = (seen @ block_diag(*k) @ seen.T for k in _covariances(trial))

    def deviance(share: float) -> float:
        """ln|1 + K| + yᵀ (1 + K)⁻¹ y, at the best size."""
        values, vectors = np.linalg.eigh(share * harmonics + (1 - share) * match)
        variance = 1 + (excess.by_level * _SIZES) ** 2 * values.clip(0)
        return float((np.log(variance) + (y @ vectors) ** 2 / variance).sum(axis=1).min())

    deviances = np.array([deviance(share) for share in _SHARES]) / max(len(some) / _INDEPENDENT, 1)
    odds = _ODDS * np.exp((deviances.min() - deviances) / 2)
    return replace(excess, of_match=float(1 - np.average(_SHARES, weights=odds)))
