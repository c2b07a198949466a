"""From an excerpt to the echo z = Γ - Γ0, on a scale where it is about 1, and how far its phase can be trusted."""

from dataclasses import dataclass

import numpy as np

from sixport_daq.core.arrays import Array, group_sum, invert
from sixport_daq.core.flags import Flag
from sixport_daq.signals.converter import LinearConverter, Tables
from sixport_daq.signals.radar.fitting import OrbitFit
from sixport_daq.signals.radar.orbit import AXES, BEND, OFFSET, SQUARE, law_of, strength_basis
from sixport_daq.signals.radar.start import first_guesses

_ENDS = (0.002, 0.998)  # quantiles of a channel that become ±1, so that wild samples set no scale
_REACH = 1.5  # of the tables, on that scale
_TRIED, _FIRST_STEPS, _STEPS = 2, 4, 40  # guesses that are followed, the steps that tell which is best, and the rest
_BINS = 24  # of time, and of phase, over which a misfit that is no noise shows
_STRETCH = 32  # samples, over which a way is taken so that noise adds little to it
_OUTLYING = 8.0  # standard deviations of the spare reading


@dataclass(frozen=True, eq=False)
class Circle:
    """`noise` and `blur` are errors of z across its own direction: from one sample, and from the fit."""

    converter: LinearConverter
    spare: Array | None  # (1 + channels,) weights of a sum of the powers that is noise of the size 1, whatever z is
    noise: float
    blur: float
    arc: float  # radians
    span: float  # radians between the ends of the unwrapped phase
    pitch: float  # the way that z goes along its radius, over the way that it goes round
    depth: float  # (most - least) / (most + least) of a typical detector's power

    def convert(self, values: Array) -> tuple[Array, Array]:
        z, flags = self.converter.convert(values)
        if self.spare is not None:
            misfit = self.spare[0] + self.spare[1:] @ self.converter.tables.powers(values)[0]
            flags = flags | Flag.DISAGREE.value * (np.abs(misfit) > _OUTLYING)
        return z, flags


def _best_fit(u: Array, swing: Array, piece: Array, true_plane: bool) -> OrbitFit | None:
    basis, tied = strength_basis(piece)
    fits = [OrbitFit(u, swing, basis, tied, one, true_plane) for one in first_guesses(u, swing, basis, true_plane)]
    fits = sorted((fit for fit in fits if np.isfinite(fit.misfit)), key=lambda fit: fit.misfit)[:_TRIED]
    for fit in fits:
        fit.improve(_FIRST_STEPS)
    if not fits:
        return None
    best = min(fits, key=lambda fit: fit.misfit)
    best.improve(_STEPS)
    return best


def _inflation(r: Array, phase: Array) -> float:
    """How many times more the residuals' sums over bins vary than those of noise would."""
    bins = (np.arange(len(r)) * _BINS // len(r), (phase % (2 * np.pi) / (2 * np.pi) * _BINS).astype(int))
    return max(1.0, *(float(np.sum(group_sum(one, r, _BINS + 1) ** 2) / (np.sum(r**2) + 1e-30)) for one in bins))


def _arc(phase: Array, weight: Array) -> float:
    """What is left of a turn without the widest stretch that holds no sound sample."""
    angles = np.sort(phase[weight > 0.5] % (2 * np.pi))
    return float(
        2 * np.pi - np.diff(angles, append=angles[:1] + 2 * np.pi).max(initial=0 if len(angles) else 2 * np.pi)
    )


def _winding(z: Array) -> tuple[float, float]:
    """A circle's `span` and `pitch`."""
    phase, strength = np.unwrap(np.angle(z)), np.log(np.abs(z))
    around, along = (np.abs(part[_STRETCH:] - part[:-_STRETCH]).sum() for part in (phase, strength))
    return float(np.ptp(phase)), float(along / around)


def _converter(fit: OrbitFit, middle: Array, swing: Array) -> tuple[LinearConverter, Array]:
    """Generalised least squares for z, with the term in |z|² as one more noise. Also that covariance of the powers."""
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


def learn_circle(values: Array, piece: Array, true_plane: bool) -> Circle | None:
    """From (samples, channels) readings, or Re Γ and Im Γ in a `true_plane`. None if they draw no circle."""
    low, high = np.quantile(values, _ENDS, axis=0)
    middle, swing = (low + high) / 2, (high - low) / 2
    if np.count_nonzero(swing) < 2:
        return None
    # A channel that stands still, such as a reference detector's, is left nothing to say.
    swing = np.full(2, swing.max()) if true_plane else np.maximum(swing, 1e-3 * swing.max())
    u = (values - middle) / swing
    sane = (np.abs(u) < _REACH).all(axis=1)
    try:
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then not taken
            if (fit := _best_fit(u[sane], swing, piece[sane], true_plane)) is None:
                return None
            return _described(fit, values[sane], middle, swing)
    except np.linalg.LinAlgError:
        return None


def _described(fit: OrbitFit, values: Array, middle: Array, swing: Array) -> Circle:
    normal, orbit, r, z = fit.normal(), fit.orbit, fit.residuals(fit.orbit), fit.echo(fit.orbit)
    weight = fit.weights(r)
    converter, covariance = _converter(fit, middle, swing)
    along = converter.weights[1:] * (np.conj(z) / np.abs(z))[:, None]  # (samples, channels) radial + j tangential
    sigma = fit.noise * orbit.law.slope

    # What changes from each sample to the next is noise. The rest of the misfit is the model's, and is taken to be
    # as large across the echo as it is along it, where it shows.
    r = r * np.sqrt(weight)[:, None]
    white = min(np.sum(np.diff(r, axis=0) ** 2) / (2 * np.sum(r**2) + 1e-30), 1)
    noise = np.mean(np.sum((along.imag * sigma) ** 2, axis=1)) * white
    lack = np.mean(np.sum(along.real * sigma * r, axis=1) ** 2) * (1 - white)

    # The constants' covariance C gives φ the variance J C Jᵀ. What all samples share is only another zero.
    slopes = np.hstack([normal.by_constants, fit.basis.multiply(normal.by_strength[:, None]).toarray()])
    slopes = (slopes - slopes.mean(axis=0)) * np.abs(z)[:, None]
    of_fit = np.sum(slopes.T @ slopes * invert(normal.matrix)) / len(z) * _inflation(r, orbit.phase)

    depth = np.maximum(np.tanh(np.abs(orbit.constants[:, BEND])), swing / np.maximum(np.abs(middle), swing))
    spare = _spare(fit, covariance, converter.tables.powers(values)[0])
    blur = float(np.sqrt(abs(of_fit) + lack))
    arc = _arc(orbit.phase, weight)
    return Circle(converter, spare, float(np.sqrt(noise)), blur, arc, *_winding(z), float(np.median(depth)))
