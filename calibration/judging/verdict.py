"""The statistical test of a fit: do the readings contradict the kit?

Each group's Σ r² splits into `between`, which its own responses could remove, and `within`, the scatter of its rows.
A frequency's misfit is its groups' `between` and its priors' cost. Both go to F-tests, as the noise is itself
estimated.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.judging import thresholds as limit
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array, apply

_NOISE_KNOWN = 1e6  # degrees of freedom, where the noise does not come from repeats


@dataclass(frozen=True, eq=False)
class Verdict:
    misfit: Array  # (frequencies,) χ² between the groups and the model
    freedom: Array  # (frequencies,)
    contradicted: Array  # (frequencies,) where the test fails
    unsteady: Array  # (frequencies, groups) whose rows disagree among themselves
    residual: Array  # (frequencies, groups) RMS, in standard deviations
    scatter: Array  # (frequencies,) χ² per degree of freedom within the groups

    @property
    def doubtful(self) -> Array:
        return np.asarray(self.contradicted | self.unsteady.any(axis=1))

    @property
    def passed(self) -> bool:
        return not self.doubtful.any()

    @property
    def tolerable(self) -> bool:
        """It fails at so few frequencies that a larger uncertainty there is the better answer."""
        return bool(max(self.contradicted.mean(), self.unsteady.mean(axis=0).max()) < limit.FEW_FREQUENCIES)

    def excess(self, problem: Problem) -> Array:
        """(frequencies,) by how much the variance exceeds what is expected, and at least 1.

        That counts where the test fails. With exact standards the whole band's χ² counts too, as it is then all noise.
        """
        sound = ~self.doubtful
        own = np.where(sound, 1.0, np.maximum(self.misfit / np.maximum(self.freedom, 1), self.scatter))
        whole = self.misfit[sound].sum() / max(self.freedom[sound].sum(), 1) if _exact(problem) else 1.0
        return np.asarray(np.maximum(own, max(whole, 1.0)))


def _exact(problem: Problem) -> bool:
    return not (problem.given_junction or problem.uncertainty[problem.known].any())


def _significant(problem: Problem, chi2: Array, degrees: Array) -> Array:
    noise_freedom = problem.scatter_freedom / problem.ratios or _NOISE_KNOWN  # the detectors' figures share them
    degrees = np.maximum(degrees, 1)
    return np.asarray(
        ~(fdtrc(degrees, noise_freedom, chi2 / degrees / limit.TOLERANCE) > limit.FALSE_ALARM / chi2.size)
    )


def _contradicted(problem: Problem, misfit: Array, freedom: Array) -> Array:
    contradicted = _significant(problem, np.maximum(misfit, 0), freedom)
    # Errors of definitions persist over frequency, so with such standards a band is no larger a sample than one.
    chi2, degrees = (part.sum(keepdims=True) / (1 if _exact(problem) else len(part)) for part in (misfit, freedom))
    if chi2 > limit.BAND_TOLERANCE * degrees and _significant(problem, chi2, degrees):
        contradicted |= misfit > limit.BAND_TOLERANCE * freedom
    return contradicted


def _unsteady(problem: Problem, within: Array, repeats: Array) -> Array:
    """Single groups, or else one standard whose rows scatter more than the others' over the whole band."""
    unsteady = _significant(problem, within / limit.WITHIN_TOLERANCE, repeats)
    for group in np.flatnonzero(repeats.sum(axis=0)):
        own, degrees = within[:, [group]].sum(axis=0), repeats[:, [group]].sum(axis=0)
        others = np.maximum((within.sum() - own) / np.maximum(repeats.sum() - degrees, 1), limit.LEAST_SCATTER)
        scattered = own > limit.UNSTEADY * degrees * others
        if scattered and _significant(problem, own / others / limit.WITHIN_TOLERANCE, degrees) and not unsteady.any():
            unsteady[:, group] = within[:, group] > repeats[:, group] * others
    return unsteady


def judge(normal: Normal) -> Verdict:
    problem, trial, discrepancy = normal.trial.problem, normal.trial, normal.trial.state.discrepancy
    total, u = problem.per_group(trial.residuals.cost), normal.free_groups()[0]
    between = np.minimum(((2 * normal.row_score - apply(normal.row_information, u)) * u).sum(axis=-1), total)
    misfit, freedom = between.sum(axis=1) + trial.frequency_cost, np.maximum(problem.redundancy, 0)
    if discrepancy and discrepancy.terms > 1:
        # The discrepancy's slope with the level has freedom of its own within each group.
        slope = (discrepancy.e / discrepancy.s + u / (normal.discrepancy_size + 1e-300))[..., problem.channels :]
        misfit -= (slope**2).sum(axis=(1, 2))
    within, repeats = total - between, problem.ratios * np.maximum(problem.rows_in_group - 1, 0)

    total = total + (discrepancy.cost if discrepancy else 0)
    # Each load's z counts for the groups that feel it, in equal shares.
    felt = normal.jacobian[..., problem.coordinates :].any(axis=(0, 2))
    total += trial.z**2 @ (felt / felt.sum(axis=0).clip(1)).T
    residual = np.where(problem.present, np.sqrt(total / np.maximum(problem.ratios * problem.rows_in_group, 1)), np.nan)
    contradicted, unsteady = _contradicted(problem, misfit, freedom), _unsteady(problem, within, repeats)
    return Verdict(misfit, freedom, contradicted, unsteady, residual, within.sum(axis=1) / repeats.sum(axis=1).clip(1))
