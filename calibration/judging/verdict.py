"""The statistical test of a fit: do the readings contradict the kit?"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.core.arrays import Array, abs2, apply

_FALSE_ALARM = 0.001  # for each of the tests below
_TOLERANCE = 1.3  # misfit up to this many times the expected variance is never significant
_BAND_TOLERANCE = 3.0  # the same for the whole band, where even a harmless misfit adds up to significance
_UNSTEADY = 4.0
_FEW = 0.2  # of the frequencies


@dataclass(frozen=True, eq=False)
class Verdict:
    misfit: Array  # (frequencies,) χ² between the cells and the model
    freedom: Array  # (frequencies,)
    contradicted: Array  # (frequencies,) where the test fails
    unsteady: Array  # (frequencies, standards) cells whose rows disagree among themselves
    residual: Array  # (frequencies, standards) RMS, in standard deviations
    scatter: Array  # (frequencies,) χ² per degree of freedom within the cells

    @property
    def doubtful(self) -> Array:
        return np.asarray(self.contradicted | self.unsteady.any(axis=1))

    @property
    def passed(self) -> bool:
        return not self.doubtful.any()

    @property
    def tolerable(self) -> bool:
        """It fails at so few frequencies that a larger uncertainty there is the better answer."""
        return bool(max(self.contradicted.mean(), self.unsteady.mean(axis=0).max()) < _FEW)

    @property
    def excess(self) -> Array:
        """(frequencies,) by how much the variance exceeds what is expected where the test fails, and otherwise 1."""
        ratio = np.maximum(self.misfit / np.maximum(self.freedom, 1), self.scatter)
        return np.where(self.doubtful, np.maximum(ratio, 1), 1.0)

    @property
    def ratio(self) -> float:
        """χ² per degree of freedom: about 1 for a sound fit."""
        return float(self.misfit.sum() / max(self.freedom.sum(), 1))


def judge(normal: Normal) -> Verdict:
    problem, trial = normal.trial.problem, normal.trial
    total = problem.per_cell(abs2(trial.residuals.values).sum(axis=1))
    change = normal.free_cells()[0]
    between = ((2 * normal.row_pull - apply(normal.row_information, change)) * change).sum(axis=-1)
    between = np.minimum(between, total)
    misfit = between.sum(axis=1) + trial.prior_cost
    if normal.width > 4 and (lack := trial.state.lack):
        # The lack's slope with the level has freedom of its own within each cell.
        slope = lack.amount[..., 4:] / lack.spread[..., 4:] + change[..., 4:] / (normal.lack_size[..., 4:] + 1e-300)
        misfit -= (slope**2).sum(axis=(1, 2))
    freedom = np.maximum(problem.redundancy, 0)
    noise_freedom = problem.scatter_freedom / 3 or 1e6  # eight noise figures share the degrees of freedom

    def significant(chi2: Array, degrees: Array) -> Array:
        degrees = np.maximum(degrees, 1)
        return np.asarray(~(fdtrc(degrees, noise_freedom, chi2 / degrees / _TOLERANCE) > _FALSE_ALARM / chi2.size))

    contradicted = significant(np.maximum(misfit, 0), freedom)
    # Errors of definitions persist over frequency, so with such standards the band is no larger a sample than a point.
    exact = not problem.spread[problem.known].any()
    whole = np.array([misfit.sum(), freedom.sum()]) / (1 if exact else len(misfit))
    if whole[0] > _BAND_TOLERANCE * whole[1] and significant(whole[:1], whole[1:])[0]:
        contradicted |= misfit > _BAND_TOLERANCE * freedom

    within, repeats = total - between, 3 * np.maximum(problem.rows_in_cell - 1, 0)
    unsteady = significant(within / 2, repeats)
    for standard in np.flatnonzero(repeats.sum(axis=0)):
        own, degrees = within[:, [standard]].sum(axis=0), repeats[:, [standard]].sum(axis=0)
        others = (within.sum() - own) / np.maximum(repeats.sum() - degrees, 1)
        scattered = own > _UNSTEADY * degrees * np.maximum(others, 0.25)
        if scattered and significant(own / np.maximum(others, 0.25) / 2, degrees)[0] and not unsteady.any():
            unsteady[:, standard] = within[:, standard] > repeats[:, standard] * np.maximum(others, 0.25)

    if lack := trial.state.lack:
        total += ((lack.amount / lack.spread) ** 2).sum(axis=-1)
    total[:, problem.loose] += (trial.offsets**2).reshape(len(total), -1, 2).sum(axis=-1)
    residual = np.where(problem.rows_in_cell > 0, np.sqrt(total / np.maximum(3 * problem.rows_in_cell, 1)), np.nan)
    return Verdict(misfit, freedom, contradicted, unsteady, residual, within.sum(axis=1) / repeats.sum(axis=1).clip(1))
