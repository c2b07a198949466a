"""Γ from four powers by weighted least squares, for many points at once.

With each detector's form F and noise σ, it finds the Γ and the incident power b that minimise

    χ² = Σ ((P - b F·(1, Re Γ, Im Γ, |Γ|²)) / σ)²

A steady source may be a fifth channel after the four detectors.
Points run along the last axis throughout, which keeps NumPy's inner loops long.
"""

from dataclasses import dataclass

import numpy as np

from sixport_daq.core.arrays import Array, abs2, apply
from sixport_daq.core.model import quadratic_roots

_DETECTORS = 4
_SETTLED = 1e-3  # a step that lowers χ² by less than this ends the search
_NEARLY_SINGULAR = 0.02  # volume spanned by the four unit forms; the ideal Riblet-Hansson junction has 0.2
_POOR_FIT = 25.0  # χ² from which other starts are tried
_JUST_ACTIVE = 1.05  # |Γ| at which a solution has lost the whole margin to a passive one
_WELL_KNOWN = 40.0  # a source's power over its uncertainty
_SAME_GAMMA = 0.01  # solutions closer than this are one
ALTERNATIVE_MARGIN = 14.0  # a second solution within this χ² is less than a thousand times less likely
# (3, terms, 4): for each place p, the three (i, j, k) that make (p, i, j, k) an even permutation
_EVEN = np.array([[np.roll(rest, turn) for rest in ((1, 2, 3), (0, 3, 2), (0, 1, 3), (0, 2, 1))] for turn in range(3)])
_EVEN = _EVEN.transpose(2, 0, 1).copy()


@dataclass(frozen=True, eq=False)
class Solution:
    gamma: Array  # (n,)
    incident: Array  # (n,) |b|²
    misfit: Array  # (n,) how far the circles miss each other, in standard deviations of the noise
    influence: Array  # (3, channels, n) change of Re Γ, Im Γ and misfit for one standard deviation on each power
    alternative: Array  # (n,) another Γ that explains the readings as well, or NaN

    @property
    def covariance(self) -> Array:
        """(n, 2, 2), from the noise alone."""
        return np.asarray(np.einsum("ain,bin->nab", self.influence[:2], self.influence[:2]))


def solve_powers(forms: Array, powers: Array, sigma: Array, passive: bool = False) -> Solution:
    """Solve with `forms` (channels, 4, n), and `powers` and their noise `sigma` (channels, n).

    With `passive`, an active Γ gives way to its mirror image however much better it fits: the errors of the forms,
    which χ² leaves out, may be all that tells the two apart.
    """
    with np.errstate(all="ignore"):  # dead or missing readings end as NaN, which the caller flags
        weighted, readings = forms / sigma[:, None], powers / sigma
        start, volume = linear_solution(forms, powers)
        if len(forms) > _DETECTORS:
            return _with_source(weighted, readings, start, passive)
        # Nearly every point settles in two steps, and the second comes free with its description.
        nothing = np.full(start.shape, np.nan, dtype=complex)
        solution, gained = _stepped(weighted, readings, _step(weighted, readings, _finite(start))[0], nothing)
        regular = (volume > _NEARLY_SINGULAR) & (not passive or np.abs(solution.gamma) <= _JUST_ACTIVE)
        if (done := regular & (gained < _SETTLED) & (solution.misfit**2 < _POOR_FIT)).all():
            return solution
        usable = np.isfinite(readings).all(axis=0) & np.isfinite(weighted).all(axis=(0, 1))
        if (rest := np.flatnonzero(usable & ~done)).size:
            searched = _searched(weighted[..., rest], readings[:, rest], start[rest], regular[rest], passive)
            for name, values in vars(searched).items():
                getattr(solution, name)[..., rest] = values
        if (folded := np.flatnonzero(usable & (volume <= _NEARLY_SINGULAR))).size:
            curvature = solution.incident[folded] * np.linalg.norm(weighted[:, 3, folded], axis=0)
            solution.influence[:2, :, folded] = _bounded(solution.influence[:2, :, folded], curvature)
        return solution


def _with_source(forms: Array, readings: Array, start: Array, passive: bool) -> Solution:
    """A source that is well known tells Γ from its mirror image. The misfit is that of the detectors alone."""
    gamma, alternative = descend(forms, readings, start)[0], np.full(start.shape, np.nan, dtype=complex)
    usable = np.isfinite(readings).all(axis=0) & np.isfinite(forms).all(axis=(0, 1))
    if (weak := np.flatnonzero(usable & (readings[_DETECTORS] < _WELL_KNOWN))).size:
        gamma[weak], alternative[weak] = _best_of_starts(forms[..., weak], readings[:, weak], gamma[weak], passive)
    return describe(forms, readings, gamma, alternative)


def _searched(forms: Array, readings: Array, start: Array, regular: Array, passive: bool) -> Solution:
    gamma, chi2 = descend(forms, readings, start)
    alternative = np.full(gamma.shape, np.nan, dtype=complex)
    if (hard := np.flatnonzero(~(regular & (chi2 < _POOR_FIT)) | (passive and np.abs(gamma) > _JUST_ACTIVE))).size:
        gamma[hard], alternative[hard] = _best_of_starts(forms[..., hard], readings[:, hard], gamma[hard], passive)
    return describe(forms, readings, gamma, alternative)


def _bounded(influence: Array, curvature: Array) -> Array:
    """Where a slope vanishes, an error still ends at about 1 / √curvature: each variance v becomes v / (1 + κ v).

    `influence` is (2, 4, n), and `curvature` κ (n,) that of the readings, in standard deviations, over |Γ|².
    """
    axes, sizes, readings = np.linalg.svd(np.nan_to_num(influence).clip(-1e9, 1e9).transpose(2, 0, 1), False)
    sizes /= np.sqrt(1 + curvature[:, None] * sizes**2)
    return np.where(np.isnan(influence), np.nan, (axes * sizes[:, None] @ readings).transpose(1, 2, 0))


def _cross(first: Array, second: Array, third: Array) -> Array:
    """The vector normal to three (4, n) vectors, as long as the volume that they span."""
    i, j, k = _EVEN
    terms = second.take(j, 0) * third.take(k, 0) - second.take(k, 0) * third.take(j, 0)
    return np.asarray(np.einsum("tin,tin->in", first.take(i, 0), terms))


def _products(vectors: Array) -> Array:
    """(vectors, vectors, n): the dot product of each (4, n) vector with each."""
    return np.asarray(np.einsum("ain,bin->abn", vectors, vectors))


def _dot_each(forms: Array, vector: Array) -> Array:
    return np.asarray(np.einsum("ikn,in->kn", forms, vector))


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("in,in->n", first, second))


def linear_solution(forms: Array, powers: Array) -> tuple[Array, Array]:
    """Cramer's rule with |Γ|² as a free unknown, and how far that system is from singular."""
    if len(forms) > _DETECTORS:  # the normal equations Fᵀ W F x = Fᵀ W P, with W = 1 / |each row of F|²
        size = (forms**2).sum(axis=1)
        forms, powers = np.einsum("ikn,iln->kln", forms / size[:, None], forms), _dot_each(forms, powers / size)
    constant, real, imaginary, square = forms.swapaxes(0, 1)
    incident_row = _cross(real, imaginary, square)
    mixed = _cross(powers, constant, square)
    gamma = (1j * _dot(mixed, real) - _dot(mixed, imaginary)) / _dot(incident_row, powers)
    volume = np.abs(_dot(incident_row, constant)) / np.sqrt(np.einsum("ikn,ikn->in", forms, forms).prod(axis=0))
    return gamma, volume


def _linearise(forms: Array, readings: Array, gamma: Array) -> tuple[Array, Array, Array]:
    """The response R (4, n), the incident power b, and (3, 4, n) vectors with R projected out.

    Those are the slopes of b R along Re Γ and Im Γ, and the residual.
    """
    place, linear = np.array([gamma.real, gamma.imag]), forms[:, 1:3].swapaxes(0, 1)
    half = forms[:, 3] * place[:, None]
    response = forms[:, 0] + np.einsum("ain,an->in", mean_slope := linear + half, place)
    vectors = np.concatenate([mean_slope + half, readings[None]])
    shares = np.einsum("ain,in->an", vectors, response) / _dot(response, response)
    vectors -= shares[:, None] * response
    vectors[:2] *= shares[2]
    return response, shares[2], vectors


def _finite(start: Array) -> Array:
    return np.where(np.isfinite(start), start, 0)


def _step(forms: Array, readings: Array, gamma: Array) -> tuple[Array, Array, Array]:
    """One of Gauss-Newton: the new Γ, χ² at the old one, and by how much that should fall."""
    _, incident, vectors = _linearise(forms, readings, gamma)
    # On the circle through the q-points one slope vanishes, and only the curvature of |Γ|² holds the step.
    bend, dots = np.maximum(-2 * incident * _dot(vectors[2], forms[:, 3]), 0), _products(vectors)
    xx, xy, yy, gx, gy = dots[0, 0] + bend, dots[0, 1], dots[1, 1] + bend, dots[0, 2], dots[1, 2]
    step = (yy * gx - xy * gy + 1j * (xx * gy - xy * gx)) / (xx * yy - xy * xy)
    moved = gamma + step / np.maximum(1, 2 * np.sqrt(abs2(step) / (1 + abs2(gamma))))
    return moved, dots[2, 2], step.real * gx + step.imag * gy


def descend(forms: Array, readings: Array, start: Array, steps: int = 40) -> tuple[Array, Array]:
    """Γ and χ². Points drop out as they settle. Through `minimise_each`, this inner loop takes half as long again."""
    gamma = _finite(start)
    chi2 = np.empty(gamma.shape)
    active = np.arange(gamma.size)
    for _ in range(steps):
        gamma[active], chi2[active], gain = _step(forms, readings, gamma[active])
        moving = gain > _SETTLED
        if not (count := np.count_nonzero(moving)):
            break
        if count < len(moving) / 2:
            active, forms, readings = active[moving], forms.compress(moving, -1), readings.compress(moving, -1)
    return gamma, chi2


def _best_of_starts(forms: Array, readings: Array, first: Array, passive: bool) -> tuple[Array, Array]:
    """When the q-points lie on one circle, the readings fix only a line of solutions: try both its physical points."""
    size = np.linalg.norm(forms[:_DETECTORS], axis=1)
    left, values, right = np.linalg.svd((forms[:_DETECTORS] / size[:, None]).transpose(2, 0, 1))
    sure = apply(right[:, :3].mT, apply(left.mT, (readings[:_DETECTORS] / size).T)[:, :3] / values[:, :3]).T
    weak = right[:, 3].T

    def cone(a: Array, b: Array) -> Array:
        return np.asarray((a[0] * b[3] + a[3] * b[0]) / 2 - a[1] * b[1] - a[2] * b[2])

    ends = [sure + t * weak for t in quadratic_roots(cone(weak, weak), cone(sure, weak), cone(sure, sure))]
    starts = [first, *((end[1] + 1j * end[2]) / end[0] for end in ends)]
    together = descend(np.tile(forms, len(starts)), np.tile(readings, len(starts)), np.concatenate(starts))
    minima, costs = (part.reshape(len(starts), -1) for part in together)
    costs = np.where(np.isfinite(costs) & np.isfinite(minima), costs, np.inf)
    if passive:
        size = np.where(np.isfinite(costs), np.abs(minima), np.inf)
        costs[size > np.maximum(size.min(axis=0) + _SAME_GAMMA, _JUST_ACTIVE)] = np.inf
    plausible = costs <= costs.min(axis=0) + ALTERNATIVE_MARGIN
    points = np.arange(first.size)
    # Among equally good solutions the passive one is reported; the other is kept as the alternative.
    active = np.interp(np.abs(minima), [1, _JUST_ACTIVE], [0, ALTERNATIVE_MARGIN])
    best = minima[np.where(plausible, costs + active, np.inf).argmin(axis=0), points]
    distance = np.where(plausible, np.abs(minima - best), 0)
    return best, np.where(distance.max(axis=0) > _SAME_GAMMA, minima[distance.argmax(axis=0), points], np.nan)


def describe(forms: Array, readings: Array, gamma: Array, alternative: Array) -> Solution:
    return _describe(forms, readings, gamma, alternative)[0]


def _describe(forms: Array, readings: Array, gamma: Array, alternative: Array) -> tuple[Solution, Array]:
    """The solution at this Γ, and the residuals (4, n) there."""
    response, incident, vectors = _linearise(forms, readings, gamma)
    (along_x, along_y, residual), dots = vectors, _products(vectors)
    xx, xy, yy = dots[0, 0], dots[0, 1], dots[1, 1]
    spare = np.zeros_like(response)
    spare[:_DETECTORS] = _cross(response, along_x, along_y)
    influence = np.array([yy * along_x - xy * along_y, xx * along_y - xy * along_x, spare])
    influence[:2] /= xx * yy - xy * xy
    influence[2] /= np.sqrt(_dot(spare, spare))
    if len(forms) > _DETECTORS:
        return Solution(gamma, incident, _dot(influence[2], residual), influence, alternative), residual
    misfit = np.copysign(np.sqrt(dots[2, 2]), _dot(spare, residual))
    return Solution(gamma, incident, misfit, influence, alternative), residual


def _stepped(forms: Array, readings: Array, gamma: Array, alternative: Array) -> tuple[Solution, Array]:
    """One more step on, which is the influence of the residuals; and by how much χ² fell."""
    before, residual = _describe(forms, readings, gamma, alternative)
    x, y, misfit = np.einsum("ain,in->an", before.influence, residual)
    after = Solution(gamma + x + 1j * y, before.incident, misfit, before.influence, alternative)
    return after, before.misfit**2 - misfit**2
