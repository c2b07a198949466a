"""Hum in a measurement: how much of it the dark rows show, and what the spare equations take out of Γ."""

import numpy as np

from sixport_daq.calibration.applying.budget import GAMMA, MISFIT
from sixport_daq.core.arrays import Array, apply, group_sum
from sixport_daq.core.hum import FEWEST_DARK, REMEDY, DarkNoise, dark_noise, hum_size, own_floor
from sixport_daq.core.law import Law
from sixport_daq.core.readings import Readings

_BY_CHANCE = 3.0  # over √rows: the share by which they may show more hum than there is
_STUDENT = 2.0  # over the rows: the allowance on a variance that comes from so few
_LOUDER = 2.0  # times the hum elsewhere, from which a run has its own, and from which it is worth a warning
_AT_REST = 0.05  # of the hum; about one row in thirty is that near any one value
_AT_CALIBRATED, _AT_MEDIAN = 0.3, 0.6  # shares of the rows at rest there, which no hum leaves


def dark_runs(readings: Readings) -> tuple[Array, Array]:
    """The places of the sound dark rows in the order of time, and (rows,) the last run of them before each row."""
    dark = readings.dark & np.isfinite(readings.values).all(axis=1)
    if not np.isfinite(readings.time).all():
        return np.flatnonzero(dark), np.zeros(len(readings), dtype=int)
    run, order = np.empty(len(readings), dtype=int), np.argsort(readings.time, kind="stable")
    run[order] = np.maximum(np.cumsum(np.diff(dark[order].astype(int), prepend=0) > 0) - 1, 0)
    return order[dark[order]], run


def _rests(dark: Array, hum: float, laws: tuple[Law, ...]) -> bool:
    """Whether many of these rows are undisturbed, as they are between a neighbour's bursts."""
    common = dark.mean(axis=1) - np.mean([law.offset if law.dark is None else law.dark for law in laws])
    calibrated, median = (np.mean(np.abs(common - rest) < _AT_REST * hum) for rest in (0, np.median(common)))
    return bool(calibrated > _AT_CALIBRATED or median > _AT_MEDIAN)


def further_hum(dark: Array, run: Array, laws: tuple[Law, ...]) -> Array:
    """(2, runs) the variances beyond the calibration's: of the hum, and of what it leaves unequal between channels.

    `dark` is (rows, detectors), and `run` (rows,) rises. The runs are pooled, but for one that is far louder.
    """
    count, known, floor = np.bincount(run), laws[0].hum, own_floor(laws)
    away = dark - (group_sum(run, dark, len(count)) / count[:, None])[run]
    away *= np.sqrt(count / np.maximum(count - 1, 1))[run, None]

    def beyond(shown: DarkNoise, rows: Array) -> tuple[float, float]:
        if not shown.hum > max(floor, known * (1 + _BY_CHANCE / np.sqrt(len(rows)))) or _rests(rows, shown.hum, laws):
            return 0.0, 0.0
        return shown.hum**2 * (1 + _STUDENT / len(rows)) - known**2, max(shown.own**2 - floor**2, 0)

    pooled = dark_noise(away if count.min() >= FEWEST_DARK else dark)
    variances = np.tile(beyond(pooled, dark), (len(count), 1))
    common = np.bincount(run, away.mean(axis=1) ** 2) / count
    for one in np.flatnonzero(common > (_LOUDER * max(pooled.hum, known, floor / _LOUDER)) ** 2):
        variances[one] = np.maximum(variances[one], beyond(dark_noise(own := dark[run == one]), own))
    return variances.T


def hum_warning(readings: Readings, laws: tuple[Law, ...]) -> str:
    """If the dark rows show hum that the calibration did not, or nothing."""
    dark, run = dark_runs(readings)
    further = further_hum(readings.values[dark], run[dark], laws)[0].max() if dark.size else 0.0
    if not (hum := float(np.sqrt(further + laws[0].hum ** 2))) > _LOUDER * laws[0].hum:
        return ""
    return (
        f"likely mains hum: the dark readings show {hum_size(hum, laws)} on all channels alike, "
        f"{'more than' if laws[0].hum else 'which was not there'} at calibration. The uncertainty is larger for it. "
        f"To be rid of it, {REMEDY}."
    )


def without_hum(covariance: Array, spare: Array) -> tuple[Array, Array]:
    """The best estimate is Γ - K s, with K = cov(Γ, s) cov(s)⁻¹, as the `spare` numbers s should be 0.

    `covariance` is (numbers, numbers, rows) of Γ and then of s, which is (spare numbers, rows). Returns the change of Γ
    (rows,), and the map T (numbers, numbers, rows) that turns any covariance C into T C Tᵀ.
    """
    whole, rest = np.nan_to_num(covariance.transpose(2, 0, 1), posinf=0, neginf=0), slice(MISFIT, MISFIT + len(spare))
    k = np.linalg.solve(whole[:, rest, rest] + 1e-30 * np.eye(len(spare)), whole[:, rest, GAMMA]).mT
    mapping = np.tile(np.eye(len(covariance)), (len(whole), 1, 1))
    mapping[:, GAMMA, rest] = -k
    return -apply(k, np.nan_to_num(spare.T)) @ [1, 1j], mapping.transpose(1, 2, 0)
