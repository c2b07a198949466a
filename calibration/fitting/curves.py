"""Detector laws from measured curves, as a prior for the fit.

With the curve's powers p and a scale k common to all detectors, each law minimises

    Σ ((P(v) - k p G(f)) / σ)²  +  (θ - θ0)ᵀ Λ (θ - θ0)

where Λ leaves the law's own scale free. G is the detector's gain at each frequency of the curves, and 1 on average.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from sixport_daq.calibration.fitting.law_prior import typical_covariance
from sixport_daq.calibration.fitting.start import with_splines
from sixport_daq.calibration.known.given import GivenCurves
from sixport_daq.core.arrays import Array, invert
from sixport_daq.core.curve import Curve
from sixport_daq.core.errors import InputError
from sixport_daq.core.law import OFFSET, Law
from sixport_daq.core.laws import law_class, law_kinds
from sixport_daq.core.readings import detector_names

# How far ln P in use may be from the curve, which was taken with another source, day and temperature.
_OWN_CURVE, _SHARED_CURVE = 0.015, 0.06
_ANY_SCALE = 10.0  # uncertainty of ln P as a whole
_ROUNDS = 3  # in which the noise and the gains are learnt
_MOST_SCATTER = 0.2  # of ln P about the law; more is no curve of this kind
_CLEAR = 0.4  # quantile of the powers below which a reading may be lost in the noise, and cannot tell the shape
_STRONG = 0.5  # quantile of the powers above which a gain is judged, clear of the offset
_QUIETER = 3.0  # times less than the usual first guess: the least noise that one's own curves can vouch for
_CORRECTED = 3.0  # times the typical correction that a curve may ask for, as it shows the shape directly


@dataclass(frozen=True, eq=False)
class CurveLaws:
    laws: tuple[Law, ...]
    covariance: Array  # (law parameters, law parameters)
    frequency: Array  # (frequencies,) of the curves; one NaN if they state none
    log_gain: Array  # (frequencies, detectors) ln G

    def gains(self, frequency: Array) -> Array:
        """G (frequencies, detectors). Beyond the curves' frequencies it stays as at the last."""
        logs = [np.interp(frequency, np.nan_to_num(self.frequency), column) for column in self.log_gain.T]
        return np.asarray(np.exp(np.column_stack(logs)))


def _lit(curves: GivenCurves, detector: int) -> tuple[Array, Array]:
    """One detector's readings and powers with RF on."""
    rows = np.isfinite(curves.values[:, detector]) & (curves.power > 0)
    return curves.values[rows, detector], curves.power[rows]


def _dark(curves: GivenCurves, detector: int) -> float:
    """From dark rows, or else from the line through the two weakest readings."""
    column = curves.values[:, detector]
    if (dark := np.isfinite(column) & (curves.power == 0)).any():
        return float(column[dark].mean())
    readings, power = _lit(curves, detector)
    weakest = np.unique(power)[:2]
    low, next_low = (readings[power == one].mean() for one in weakest)
    return float(low - (next_low - low) * weakest[0] / (weakest[1] - weakest[0]))


def _log_ratio(law: Law, readings: Array, power: Array) -> Array:
    """ln(base / p), or NaN where the base is not above zero."""
    with np.errstate(all="ignore"):
        return np.asarray(np.log(law.base(readings, law.position(readings))[0].power / power))


def _base_shapes(kind: type[Law], curves: GivenCurves, seen: Array) -> tuple[list[Law], float]:
    """The best of the kind's guesses for each detector, and the mean scatter of ln P that they leave."""
    laws, scatter = [], []
    for detector in range(curves.values.shape[1]):
        (readings, power), dark = _lit(curves, detector), _dark(curves, detector)
        sizes = kind.sizes_to_scan(np.abs(readings - dark).max())
        sizes = kind.likely_sizes(np.polyfit(np.log(power), readings, 1)[0])[0] if sizes is None else sizes
        guesses = [kind.unfitted(np.append(readings, seen[:, detector]), dark, 0.0, size) for size in sizes]
        clear = power >= np.quantile(power, _CLEAR, method="lower")
        misses = np.nan_to_num([np.std(_log_ratio(law, readings, power)[clear]) for law in guesses], nan=np.inf)
        laws.append(guesses[int(misses.argmin())])
        scatter.append(misses.min())
    return laws, float(np.mean(scatter))


def kind_of(curves: GivenCurves) -> type[Law]:
    """The kind whose base shape is nearest. A reading in volts is not taken to be linear, as that is a diode too."""
    kinds = [kind for kind in map(law_class, law_kinds()) if kind.is_linear == (curves.unit == "W")]
    best: type[Law] = min(kinds, key=lambda kind: _base_shapes(kind, curves, curves.values[:0])[1])
    return best


def _fitted(law: Law, prior: Array, readings: Array, power: Array) -> tuple[Law, Array]:
    """The law with the noise that its residuals show, and its parameters' covariance."""
    from scipy.optimize import least_squares

    root = np.linalg.cholesky(invert(prior)).T

    def evaluated(theta: Array) -> tuple[Curve, Array]:
        curve = Curve(replace(law, parameters=theta), readings)
        return curve, (curve.power - power) / curve.sigma

    with np.errstate(all="ignore"):
        found = least_squares(
            lambda theta: np.append(evaluated(theta)[1], root @ (theta - law.parameters)),
            law.parameters,
            lambda theta: np.vstack([Curve.sensitivity(*evaluated(theta)), root]),
            x_scale="jac",
        )
    covariance = invert(found.jac.T @ found.jac)
    freedom = len(readings) - np.trace(covariance @ found.jac[: len(readings)].T @ found.jac[: len(readings)])
    square = found.fun[: len(readings)] ** 2 * len(readings) / max(freedom, 1)
    # The weak readings show the floor, and the strong ones the fraction.
    weak = power <= np.quantile(power, _STRONG)
    floor, fraction = (max(float(np.sqrt(square[half].mean())), 1.0) for half in (weak, ~weak))
    return replace(law, parameters=found.x, floor=floor * law.floor, fraction=fraction * law.fraction), covariance


def _one_law(start: Law, curves: GivenCurves, detector: int, scale: float, group: Array) -> tuple[Law, Array, Array]:
    """The law, its covariance, and ln G for each `group` (rows,) of the curves."""
    rows = np.isfinite(curves.values[:, detector]) & ((curves.power > 0) | start.has_offset)
    readings, power, group, groups = curves.values[rows, detector], scale * curves.power[rows], group[rows], group.max()
    off_base = _log_ratio(start, readings[power > 0], power[power > 0])
    start.parameters[start.spline] = -np.nanmedian(off_base)
    prior = typical_covariance(start, _CORRECTED * start.typical_correction, ripple=float(np.nanstd(off_base)))
    prior[start.spline, start.spline] += _ANY_SCALE**2
    strong, log_gain, law = power >= np.quantile(power[power > 0], _STRONG), np.zeros(groups + 1), start
    if not curves.shared:
        law = replace(start, floor=start.floor / _QUIETER, fraction=start.fraction / _QUIETER)
    for _ in range(_ROUNDS):
        with np.errstate(all="ignore"):
            miss = np.log(Curve(law, readings[strong]).power / power[strong])
        count = np.bincount(group[strong], minlength=groups + 1)
        log_gain = np.bincount(group[strong], miss - miss.mean(), groups + 1) / count.clip(1)
        noise = replace(start, floor=law.floor, fraction=law.fraction)
        law, covariance = _fitted(noise, prior, readings, power * np.exp(log_gain[group]))
    curve = Curve(law, readings[strong])
    if not np.median(curve.sigma / curve.power) < _MOST_SCATTER or not np.all(curve.slope * law.scale > 0):
        name = detector_names(curves.values.shape[1])[detector]
        raise InputError(
            f"{curves.name}: the curve of {name} is not that of a {law.kind} detector. Check its "
            "column and the units, leave out readings in saturation, or give another --detector."
        )
    in_use = typical_covariance(law, _SHARED_CURVE if curves.shared else _OWN_CURVE)
    covariance[law.spline, law.spline] += in_use[law.spline, law.spline]
    covariance[OFFSET, OFFSET] += law.floor**2
    # Scatter in proportion to the signal is mostly the curve's source's, and says little of the noise in use.
    return (
        replace(law, fraction=min(law.fraction, start.fraction / (1 if curves.shared else _QUIETER))),
        covariance,
        log_gain,
    )


def laws_from_curves(curves: GivenCurves, kind: type[Law], seen: Array) -> CurveLaws:
    """The splines reach over the (rows, detectors) readings `seen` as well."""
    bare, scatter = _base_shapes(kind, curves, seen)
    if not np.isfinite(scatter):
        raise InputError(f"{curves.name}: these are not the curves of {kind.kind} detectors. Give another --detector.")
    frequency, group = np.unique(curves.frequency, return_inverse=True)
    scale = float(np.exp(np.mean([np.nanmedian(_log_ratio(law, *_lit(curves, i))) for i, law in enumerate(bare)])))
    each = [_one_law(law, curves, detector, scale, group) for detector, law in enumerate(with_splines(bare))]
    laws, covariances, log_gains = zip(*each, strict=True)
    stated = np.isfinite(frequency) | np.isnan(frequency).all()
    return CurveLaws(laws, block_diag(*covariances), frequency[stated], np.column_stack(log_gains)[stated])
