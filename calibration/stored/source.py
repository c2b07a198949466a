"""What a calibration keeps of a steady source: its power at each level setting, and what to tell the user."""

import numpy as np

from sixport_daq.calibration.applying.source import Source
from sixport_daq.calibration.fitting.cost import Residuals, Trial
from sixport_daq.calibration.known.source import SOURCE, same_level
from sixport_daq.core.arrays import Array, group_sum
from sixport_daq.core.law import NEPERS_PER_DB
from sixport_daq.core.notes import Note

_RESTLESS = 0.15  # dB; a wander that is worth a remedy


def _log_powers(trial: Trial) -> tuple[Array, Array]:
    """ln P0 = ln(b R F) of the source in each row (rows,), with b by the detectors alone, and its slopes by θ."""
    (curves, power, sigma), response = trial.powers, trial.problem.per_row(trial.response) * trial.factor
    seen = Residuals(power, 1 / sigma, response[:, :SOURCE])
    expected = seen.gain * response[:, :SOURCE]  # b R F / σ
    shares = expected / (expected**2).sum(axis=1, keepdims=True)
    slopes = (shares.T[..., None] * curves.sensitivity()).transpose(1, 0, 2).reshape(len(power), -1)
    return np.log(np.abs(seen.b) * response[:, SOURCE]), slopes


def source_of(trial: Trial, pairs: Array, earlier: Source | None) -> Source:
    """Each other setting is compared with the steady one, group by group. A refresh keeps those of the `earlier` one.

    A setting's step is the mean over the groups of ln P - ln P_steady, and its scatter is
    √(wander² + the variance of that step from frequency to frequency).
    """
    problem = trial.problem
    assert problem.source
    wander, levels = problem.excess_variance.wander, [problem.source.level]
    log_power, slopes = _log_powers(trial)
    steps, scatter, both = [np.zeros(1 + slopes.shape[1])], [wander], np.column_stack([log_power, slopes])

    def group_means(rows: Array) -> tuple[Array, Array]:
        count = np.bincount(problem.group[rows], minlength=problem.present.size)
        return group_sum(problem.group[rows], both[rows], len(count)) / np.maximum(count, 1)[:, None], count > 0

    top, at_top = group_means(problem.steady)
    for level in np.unique(problem.level[np.isfinite(problem.level)].round(2))[::-1].tolist():
        means, present = group_means(same_level(problem.level, level) & ~problem.steady)
        if len(step := (means - top)[present & at_top]) > 1:
            levels, steps = [*levels, level], [*steps, step.mean(axis=0)]
            # A generator's steps differ from one frequency to the next.
            by_frequency = np.flatnonzero(present & at_top) // len(problem.names)
            sums, counts = np.bincount(by_frequency, step[:, 0]), np.bincount(by_frequency)
            scatter.append(np.hypot(wander, (sums[by_frequency] / counts[by_frequency]).std()))
    if earlier and same_level(earlier.levels[:1], problem.source.level).all():
        for place in np.flatnonzero(~same_level(earlier.levels[:, None], np.array(levels)).any(axis=1)):
            levels, scatter = [*levels, earlier.levels[place]], [*scatter, earlier.scatter[place]]
            steps.append(np.append(earlier.log_power[place], earlier.by_laws[place]))
    kept, table = slice(len(trial.state.laws[0].parameters)), np.array(steps)  # see `Covariance.with_law`
    return Source(pairs, np.array(levels)[kept], table[kept, 0], table[kept, 1:], np.array(scatter)[kept])


def source_note(source: Source) -> str:
    wander = source.scatter[0] / NEPERS_PER_DB
    note = f"no output is a reference, so the source is taken as steady; it wandered by about {wander:.1g} dB."
    remedy = " Let it warm up, and leave its level alone." * bool(wander > _RESTLESS)
    return Note(note + remedy, "No output is a reference: keep the source steady.")
