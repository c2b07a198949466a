"""The circle that a target draws, as learnt from an excerpt: a fast converter to the echo z, of about the size 1."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sixport_daq.core.arrays import Array, group_sum, invert
from sixport_daq.core.flags import Flag
from sixport_daq.signals.converter import LinearConverter, Tables
from sixport_daq.signals.radar.baseline import Baseline
from sixport_daq.signals.radar.excerpt import CaptureExcerpt
from sixport_daq.signals.radar.orbit import AXES, BASELINE, BEND, OFFSET, SQUARE, law_of, strength_basis
from sixport_daq.signals.radar.orbit_fit import Freedom, OrbitFit
from sixport_daq.signals.radar.orbit_guesses import first_guesses
from sixport_daq.signals.radar.stray import stray_of
from sixport_daq.signals.radar.turns import way_of

SHORT_ARC = math.radians(200)  # below which a free ellipse comes out too small, and its covariance does not show it
_ENDS = (0.002, 0.998)  # quantiles of a channel that become ±1, so that outliers set no scale
_REACH = 1.5  # of the tables, on that scale
_TRIED, _FIRST_STEPS, _STEPS = 2, 4, 40  # guesses that are followed, the steps that tell which is best, and the rest
_BINS = 24  # of time, and of phase, over which a misfit that is no noise shows
_STRETCH = 32  # samples, over which a way is taken so that noise adds little to it
_RAGGED, _CLEANER = 0.015, 0.8  # radians of stray; and the share of it that a free fit with a misfit must get below
_NO_DRIFT, _FAR_CLEANER = 1e-3, 0.5  # of the readings' range; and the share of the stray that a drift must get below
_FEW_TURNS, _RING = 2 * math.tau, math.radians(300)  # a span, and an arc
_OUTLYING = 8.0  # standard deviations of the spare reading


@dataclass(frozen=True, eq=False)
class Circle:
    baseline: Baseline
    converter: LinearConverter
    spare: Array | None  # (1 + channels,) weights of a sum of the powers that is noise of the size 1, whatever z is
    across: dict[str, float]  # uncertainties of z across its own direction: one sample's "noise", and the "fit"
    along: float  # one sample's noise along z
    misfit: float  # along z, beyond that noise
    stray: float  # radians RMS
    scale: float  # the relative uncertainty that the fit leaves to the size of a motion
    arc: float  # radians
    span: float  # radians between the ends of the unwrapped phase
    way: float  # radians that the phase goes, back and forth
    pitch: float  # the way that z goes along its radius, over the way that it goes round
    depth: float  # (most - least) / (most + least) of a typical detector's power

    def convert(self, time: Array, values: Array, integral: Array | None) -> tuple[Array, Array]:
        values = self.baseline.restored(time, values, integral)
        z, flags = self.converter.convert(values)
        if self.spare is not None:
            misfit = self.spare[0] + self.spare[1:] @ self.converter.tables.look_up(values)[0]
            flags = flags | Flag.DISAGREE.value * (np.abs(misfit) > _OUTLYING)
        return z, flags


def _best_fit(
    u: Array, swing: Array, courses: Array, piece: Array, imbalance: float, freedom: Freedom
) -> OrbitFit | None:
    spline = strength_basis(piece, rigid := freedom == "rigid")
    guesses = first_guesses(u, swing, spline[0], not imbalance, rigid)
    fits = [OrbitFit(u, swing, courses, spline, one, imbalance, freedom) for one in guesses]
    fits = sorted((fit for fit in fits if np.isfinite(fit.misfit)), key=lambda fit: fit.misfit)[:_TRIED]
    for fit in fits:
        fit.improve(_FIRST_STEPS)
    if best := min(fits, key=lambda fit: fit.misfit, default=None):
        best.improve(_STEPS)
        if imbalance and len(swing) == 2 and _arc(best.orbit.phase, np.ones(len(u))) < SHORT_ARC:
            best.prefer_a_circle(_STEPS)
    return best


def _inflation(r: Array, phase: Array) -> float:
    """How many times more the residuals' sums over bins vary than those of noise would: Σ (Σ_bin r)² / Σ r²."""
    bins = (np.arange(len(r)) * _BINS // len(r), (phase % (2 * np.pi) / (2 * np.pi) * _BINS).astype(int))
    return max(1.0, *(float(np.sum(group_sum(one, r, _BINS + 1) ** 2) / (np.sum(r**2) + 1e-30)) for one in bins))


def _arc(phase: Array, weight: Array) -> float:
    """What is left of a turn without the widest stretch that holds no sound sample."""
    angles = np.sort(phase[weight > 0.5] % (2 * np.pi))
    return float(2 * np.pi - np.diff(angles, append=angles[0] + 2 * np.pi).max()) if len(angles) else 0.0


def _winding(z: Array) -> tuple[float, float, float]:
    """A circle's `span`, `way` and `pitch`."""
    phase, strength = np.unwrap(np.angle(z)), np.log(np.abs(z))
    around, along = (np.abs(part[_STRETCH:] - part[:-_STRETCH]).sum() for part in (phase, strength))
    return float(np.ptp(phase)), float(way_of(phase, np.ptp(phase) / 4)[-1]), float(along / around)


def _converter(fit: OrbitFit, middle: Array, swing: Array) -> tuple[LinearConverter, Array]:
    """Generalised least squares for z, with the term in |z|² as one more noise. Also that covariance C of the powers.

    With the powers P = c + W (Re z, Im z) and W (channels, 2):  z = (1, j) (Wᵀ C⁻¹ W)⁻¹ Wᵀ C⁻¹ (P - c).
    """
    constants = fit.orbit.constants
    square = np.abs(fit.echo(fit.orbit)) ** 2 - 1
    noise = np.diag(np.mean((fit.noise * fit.orbit.law.slope) ** 2, axis=0))
    covariance = noise + np.outer(constants[:, SQUARE], constants[:, SQUARE]) * np.mean(square**2)
    weighted = np.linalg.solve(covariance, constants[:, AXES])
    weights = [1, 1j] @ np.linalg.solve(constants[:, AXES].T @ weighted, weighted.T)
    law, ends = law_of(constants), (middle - _REACH * swing, middle + _REACH * swing)
    tables = Tables.of(lambda values: law((values - middle) / swing).power, *ends)
    return LinearConverter(tables, np.concatenate([[-weights @ constants[:, OFFSET]], weights])), covariance


def _spare(fit: OrbitFit, covariance: Array, powers: Array) -> Array | None:
    """The sum that neither z nor |z|² moves, scaled by its own scatter over the (channels, samples) `powers`."""
    constants = fit.orbit.constants
    if len(constants) < 4:
        return None
    size = np.sqrt(np.diag(covariance))
    weights = np.linalg.svd((constants[:, 1 : SQUARE + 1] / size[:, None]).T)[2][-1] / size
    sums = weights @ powers
    scatter = max(np.quantile(np.abs(sums - np.median(sums)), 0.9) / 1.645, np.linalg.norm(weights * size) / 3)
    return np.asarray(np.concatenate([[-np.median(sums)], weights]) / scatter)


def learn_circle(excerpt: CaptureExcerpt, corner: float, imbalance: float) -> Circle | None:
    """From readings coupled at `corner` hertz, or with no `imbalance` Re Γ and Im Γ. None if they draw no circle.

    Within a turn or two a fading looks like a drift, so that is believed only if it makes the circle far cleaner.
    Strength, laws and drift that are free to follow a second echo leave the centre adrift. So where the strength
    changes as fast as the echo turns, a rigid ellipse is fitted too, and the cleaner circle is taken.
    """
    free = _learnt(excerpt, corner, imbalance, "drifting")
    if free is None:
        return None
    drifts = np.ptp(free.baseline.drift, axis=1).max() > _NO_DRIFT * np.ptp(excerpt.values, axis=0).max()
    if drifts and free.span < _FEW_TURNS and (steady := _learnt(excerpt, corner, imbalance, "steady")):
        free = free if free.stray < _FAR_CLEANER * steady.stray else steady
    if free.stray < _RAGGED or not (rigid := _learnt(excerpt, corner, imbalance, "rigid")):
        return free
    cleaner = rigid.stray * (1 if free.misfit < free.along else _CLEANER) < free.stray
    return rigid if cleaner and rigid.arc > _RING else free


def _learnt(excerpt: CaptureExcerpt, corner: float, imbalance: float, freedom: Freedom) -> Circle | None:
    baseline = Baseline.of(excerpt, corner)
    values = baseline.restored(excerpt.time, excerpt.values, excerpt.integral)
    low, high = np.quantile(values, _ENDS, axis=0)
    middle, swing = (low + high) / 2, (high - low) / 2
    if np.count_nonzero(swing) < 2:
        return None
    # A channel that stands still, such as a reference detector's, is left nothing to say.
    swing = np.full(2, swing.max()) if not imbalance else np.maximum(swing, 1e-3 * swing.max())
    u = (values - middle) / swing
    sane = (np.abs(u) < _REACH).all(axis=1)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        excerpt = excerpt.only(sane)
        if fit := _best_fit(u[sane], swing, baseline.courses(excerpt, swing), excerpt.piece, imbalance, freedom):
            weights = fit.orbit.constants[:, BASELINE].copy()
            weights[:, 1:] *= swing[:, None]
            return _described(fit, excerpt, replace(baseline, weights=weights), middle, swing)
    return None


def _described(fit: OrbitFit, excerpt: CaptureExcerpt, baseline: Baseline, middle: Array, swing: Array) -> Circle:
    values = baseline.restored(excerpt.time, excerpt.values, excerpt.integral)
    normal, orbit, r, z = fit.normal(), fit.orbit, fit.residuals(fit.orbit), fit.echo(fit.orbit)
    weight = fit.weights(r)
    converter, covariance = _converter(fit, middle, swing)
    along = converter.weights[1:] * (np.conj(z) / np.abs(z))[:, None]  # (samples, channels) radial + j tangential
    sigma = fit.noise * orbit.law.slope

    # What changes from each sample to the next is noise. The rest of the misfit is the model's.
    r = r * np.sqrt(weight)[:, None]
    white = min(np.sum(np.diff(r, axis=0) ** 2) / (2 * np.sum(r**2) + 1e-30), 1)
    noise, radial = (np.mean(np.sum((part * sigma) ** 2, axis=1)) * white for part in (along.imag, along.real))
    discrepancy = np.mean(np.sum(along.real * sigma * r, axis=1) ** 2) * (1 - white)

    # The constants' covariance C gives φ the variance J C Jᵀ. What all samples share is only another zero.
    slopes = np.hstack([normal.by_constants, fit.basis.multiply(normal.by_strength[:, None]).toarray()])
    of_constants, turned = invert(normal.matrix) * _inflation(r, orbit.phase), np.unwrap(orbit.phase)
    stretch = (turned - turned.mean()) @ slopes / (len(z) * turned.var())
    slopes = (slopes - slopes.mean(axis=0)) * np.abs(z)[:, None]
    of_fit = np.sum(slopes.T @ slopes * of_constants) / len(z)

    depth = np.maximum(np.tanh(np.abs(orbit.constants[:, BEND])), swing / np.maximum(np.abs(middle), swing))
    spare = _spare(fit, covariance, converter.tables.look_up(values)[0])
    across = {"noise": float(np.sqrt(noise)), "fit": math.sqrt(abs(of_fit))}
    echo = converter.convert(values)[0]
    stray = stray_of(excerpt.time, echo, turned, 0 * turned, math.sqrt(radial)).typical
    sizes = math.sqrt(radial), math.sqrt(discrepancy), stray, math.sqrt(abs(stretch @ of_constants @ stretch))
    arc = _arc(orbit.phase, weight)
    return Circle(baseline, converter, spare, across, *sizes, arc, *_winding(z), float(np.median(depth)))
