"""From readings to the echo z = Γ - Γ0, blind or through a calibration, and the uncertainty of its phase.

Its circle is learnt from an excerpt: a few thousand samples that stand for the whole capture. |z| is then about 1.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sixport_daq.calibration import Calibration
from sixport_daq.core.arrays import Array, as_xy, group_sum, invert
from sixport_daq.core.capture import BLOCK, Block, Capture, Progress, blocks_of, void_flags
from sixport_daq.core.errors import CalibrationRejected, InputError
from sixport_daq.core.flags import Flag
from sixport_daq.signals.calibrated import calibrated_converter
from sixport_daq.signals.converter import Converter, LinearConverter, Tables
from sixport_daq.signals.radar.orbit import AXES, BEND, OFFSET, SQUARE, OrbitFit, first_guesses, law_of, strength_basis
from sixport_daq.signals.radar.turns import SURE_STRENGTH, metres_per_radian

_PIECES, _PIECE = 8, 512  # unbroken pieces, so that the echo's strength can be followed; and the samples of each
_LAGS = 2 ** np.arange(int(np.log2(BLOCK)) - 1)
_PAIRS = 256  # of each block, for each lag
_PIECE_STEP = 0.25  # RMS way between two samples of a piece, in radii
_LONG = 5  # void samples in a row, which break a piece as a gap does
_UNFIT = Flag.SATURATED | Flag.NO_VALUE | Flag.UNLOCKED | Flag.UNLEVELLED

_ENDS = (0.002, 0.998)  # quantiles of a channel that become ±1, so that outliers set no scale
_REACH = 1.5  # of the tables, on that scale
_TRIED, _FIRST_STEPS, _STEPS = 2, 4, 40  # guesses that are followed, the steps that tell which is best, and the rest
_BINS = 24  # of time, and of phase, over which a misfit that is no noise shows
_STRETCH = 32  # samples, over which a way is taken so that noise adds little to it
_OUTLYING = 8.0  # standard deviations of the spare reading

_FEWEST = 48  # samples: twice a blind fit's constants that matter
# On shorter arcs a fit finds circles that are too small, and its covariance does not show it.
_BLIND_ARC, _CALIBRATED_ARC = math.radians(200), math.radians(45)
_MOST_FIT_ERROR = 0.25  # of the fit, as a share of the RMS motion or of one radian, whichever is less
# A fading echo on a short arc draws a blot, which a fit can take for a spiral around a point inside it. Such a
# spiral is steep, and it does not go on turning one way.
_MOST_PITCH, _MOST_PITCH_OF_MANY, _MANY_TURNS = 0.15, 0.35, 4 * math.tau
_BUDGET_SAMPLES = 64
_RANDOM = ("noise", "readout")  # the parts of a calibration's budget that change from sample to sample


class CaptureExcerpt(NamedTuple):
    time: Array  # (samples,)
    values: Array  # (samples, channels)
    piece: Array  # (samples,) counts up wherever samples were skipped, or time has a gap


def _sound(block: Block, capture: Capture) -> Array:
    return np.asarray(np.isfinite(block.values).all(axis=1) & (block.flags & (_UNFIT | void_flags(capture)) == 0))


def _length_and_stride(capture: Capture, progress: Progress | None) -> tuple[int, int]:
    """The number of samples, and the longest stride over which the target moves no further than `_PIECE_STEP`."""
    count, way, pairs, taken = 0, np.zeros(len(_LAGS)), np.zeros(len(_LAGS)), 0
    origin, total, square = None, np.zeros(capture.channels), 0.0
    for block in blocks_of(capture, progress):
        count += len(block.time)
        if not len(values := block.values[_sound(block, capture)]):
            continue
        origin = values[0] if origin is None else origin
        skip = -(-len(values) // _PAIRS)
        some = values[::skip] - origin
        total, square, taken = total + some.sum(axis=0), square + (some**2).sum(), taken + len(some)
        for index, lag in enumerate(_LAGS[len(values) > _LAGS]):
            steps = values[lag::skip] - values[:-lag:skip]
            way[index] += (steps**2).sum()
            pairs[index] += len(steps)
    whole = -(-count // (_PIECES * _PIECE)) or 1
    if not pairs[0]:
        return count, whole
    moved = way / np.maximum(pairs, 1) - way[0] / pairs[0]  # one sample's step is mostly noise
    too_far = moved > _PIECE_STEP**2 * (square / taken - ((total / taken) ** 2).sum())
    return count, min(whole, int(_LAGS[too_far.argmax()])) if too_far.any() else whole


def excerpt_of(capture: Capture, progress: Progress | None = None) -> CaptureExcerpt:
    """Of each eighth of the capture, the piece that spreads most. It reads the capture twice."""
    count, stride = _length_and_stride(capture, progress)
    span = stride * _PIECE
    pieces = max(-(-count // span), 1)
    best: dict[int, tuple[float, int, Array]] = {}
    rows = np.empty((0, 3 + capture.channels))  # the piece, the time, the gaps so far, the values

    def offer(piece: Array) -> None:
        number = int(piece[0, 0])
        spread, section = float(piece[:, 3:].var(axis=0).sum() * len(piece)), number * _PIECES // pieces
        if section not in best or spread > best[section][0]:
            best[section] = spread, number, piece

    gaps, was_void = 0, False
    for block in capture.blocks():
        number = block.first + np.arange(len(block.time))
        void = uniform_filter1d(1.0 * (block.flags & void_flags(capture) != 0), _LONG) > 1 - 0.5 / _LONG
        so_far = gaps + np.cumsum((block.flags & Flag.GAP != 0) | (void & ~np.append(was_void, void[:-1])))
        was_void = bool(void[-1])
        gaps, chosen = int(so_far[-1]), (number % stride == 0) & _sound(block, capture)
        new = [number[chosen] // span, block.time[chosen], so_far[chosen], block.values[chosen]]
        rows = np.concatenate([rows, np.column_stack(new)])
        *whole, rows = np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1)
        for piece in whole:
            offer(piece)
    if len(rows):
        offer(rows)
    rows = np.concatenate([rows[:0], *(piece for _, _, piece in best.values())])
    broken = (np.diff(rows[:, 0], prepend=rows[:1, 0]) > 1) | (np.diff(rows[:, 2], prepend=rows[:1, 2]) > 0)
    return CaptureExcerpt(rows[:, 1], rows[:, 3:], np.cumsum(broken))


@dataclass(frozen=True, eq=False)
class Circle:
    converter: LinearConverter
    spare: Array | None  # (1 + channels,) weights of a sum of the powers that is noise of the size 1, whatever z is
    across: dict[str, float]  # uncertainties of z across its own direction: one sample's "noise", and the "fit"
    arc: float  # radians
    span: float  # radians between the ends of the unwrapped phase
    pitch: float  # the way that z goes along its radius, over the way that it goes round
    depth: float  # (most - least) / (most + least) of a typical detector's power

    def convert(self, values: Array) -> tuple[Array, Array]:
        z, flags = self.converter.convert(values)
        if self.spare is not None:
            misfit = self.spare[0] + self.spare[1:] @ self.converter.tables.look_up(values)[0]
            flags = flags | Flag.DISAGREE.value * (np.abs(misfit) > _OUTLYING)
        return z, flags


def _best_fit(u: Array, swing: Array, piece: Array, true_plane: bool) -> OrbitFit | None:
    basis, tied = strength_basis(piece)
    fits = [OrbitFit(u, swing, basis, tied, one, true_plane) for one in first_guesses(u, swing, basis, true_plane)]
    fits = sorted((fit for fit in fits if np.isfinite(fit.misfit)), key=lambda fit: fit.misfit)[:_TRIED]
    for fit in fits:
        fit.improve(_FIRST_STEPS)
    if best := min(fits, key=lambda fit: fit.misfit, default=None):
        best.improve(_STEPS)
    return best


def _inflation(r: Array, phase: Array) -> float:
    """How many times more the residuals' sums over bins vary than those of noise would."""
    bins = (np.arange(len(r)) * _BINS // len(r), (phase % (2 * np.pi) / (2 * np.pi) * _BINS).astype(int))
    return max(1.0, *(float(np.sum(group_sum(one, r, _BINS + 1) ** 2) / (np.sum(r**2) + 1e-30)) for one in bins))


def _arc(phase: Array, weight: Array) -> float:
    """What is left of a turn without the widest stretch that holds no sound sample."""
    angles = np.sort(phase[weight > 0.5] % (2 * np.pi))
    return float(2 * np.pi - np.diff(angles, append=angles[0] + 2 * np.pi).max()) if len(angles) else 0.0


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
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):  # a trial step may overflow, and is then refused
        if fit := _best_fit(u[sane], swing, piece[sane], true_plane):
            return _described(fit, values[sane], middle, swing)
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
    discrepancy = np.mean(np.sum(along.real * sigma * r, axis=1) ** 2) * (1 - white)

    # The constants' covariance C gives φ the variance J C Jᵀ. What all samples share is only another zero.
    slopes = np.hstack([normal.by_constants, fit.basis.multiply(normal.by_strength[:, None]).toarray()])
    slopes = (slopes - slopes.mean(axis=0)) * np.abs(z)[:, None]
    of_fit = np.sum(slopes.T @ slopes * invert(normal.matrix)) / len(z) * _inflation(r, orbit.phase)

    depth = np.maximum(np.tanh(np.abs(orbit.constants[:, BEND])), swing / np.maximum(np.abs(middle), swing))
    spare = _spare(fit, covariance, converter.tables.look_up(values)[0])
    across = {"noise": float(np.sqrt(noise)), "fit": float(np.sqrt(abs(of_fit) + discrepancy))}
    return Circle(converter, spare, across, _arc(orbit.phase, weight), *_winding(z), float(np.median(depth)))


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """The phase of an echo z has the variance  Σ (across / |z|)² + Σ angle² + (rebound |z|)²."""

    first: Converter | None  # to Γ
    circle: Circle | None
    fixed: complex  # Γ0, where no circle is fitted
    across: dict[str, float]
    angle: dict[str, float]
    rebound: float

    def convert(self, values: Array) -> tuple[Array, Array]:
        if self.first is None:
            assert self.circle is not None
            return self.circle.convert(values)
        gamma, flags = self.first.convert(values)
        return (self.circle.convert(as_xy(gamma))[0] if self.circle else gamma - self.fixed), flags

    def budget(self, strength: Array) -> dict[str, Array]:
        """Radians (samples,) for each source of uncertainty."""
        parts = {name: size / strength for name, size in self.across.items()}
        parts |= {name: np.full(strength.shape, size) for name, size in self.angle.items()}
        return parts | ({"rebound": self.rebound * strength} if self.rebound else {})


def _circle(name: str, values: Array, piece: Array, frequency: float, calibrated: bool) -> Circle:
    """It is refused unless the samples do lie on a circle, and go far enough round it."""
    least = _CALIBRATED_ARC if calibrated else _BLIND_ARC
    way = f"{1e3 * abs(least * metres_per_radian(frequency)):.2g} mm"
    other = "give the fixed reflection (--fixed-reflection): Γ with no target" if calibrated else "use a calibration"
    remedy = f"Move the target by more than {way} during the capture, or {other}."
    if len(values) < _FEWEST:
        raise InputError(f"{name} has {len(values)} sound samples, and a circle takes {_FEWEST}. Capture for longer.")
    if circle := learn_circle(values, piece, calibrated):
        echo = circle.convert(values)[0]
        strength = np.quantile(np.abs(echo), 0.75)
        if strength > (SURE_STRENGTH + 1) * circle.across["noise"]:
            if circle.pitch > (_MOST_PITCH_OF_MANY if circle.span > _MANY_TURNS else _MOST_PITCH):
                raise CalibrationRejected(
                    f"{name}: the arc that the target draws is too short to calibrate on, beside the changes of its "
                    f"echo's strength. {remedy}"
                )
            motion = np.std(np.unwrap(np.angle(echo)))
            if circle.arc < least or circle.across["fit"] > _MOST_FIT_ERROR * strength * min(motion, 1):
                raise CalibrationRejected(
                    f"{name}: the arc that the target draws is too short or too ragged to calibrate on: about "
                    f"{math.degrees(circle.arc):.0f}°, where {math.degrees(least):.0f}° are the least. {remedy}"
                )
            return circle
    raise CalibrationRejected(
        f"{name}: the samples draw no arc to calibrate on. The target is at rest, or its echo is lost in the noise. "
        + remedy
    )


def dead_channels(capture: Capture) -> CalibrationRejected:
    return CalibrationRejected(
        f"{capture.name}: with {' and '.join(capture.dead)} dead, the other channels do not show the motion. Check "
        "the wiring and --channels, and capture again."
    )


def blind_front_end(capture: Capture, excerpt: CaptureExcerpt, frequency: float, port_reflection: float) -> FrontEnd:
    """An echo a that the port's reflection S sends out again turns the phase by up to |S| a, and leaves a circle.

    So no capture can show it. The depth of the detectors' swing stands in for a; I and Q have lost that.
    """
    try:
        circle = _circle(capture.name, excerpt.values, excerpt.piece, frequency, calibrated=False)
    except CalibrationRejected as problem:
        raise dead_channels(capture) if capture.dead else problem from None
    rebound = port_reflection * circle.depth / math.sqrt(2) if capture.channels == 4 else 0.0
    return FrontEnd(None, circle, 0, circle.across, {}, rebound)


def calibrated_front_end(
    capture: Capture, excerpt: CaptureExcerpt, frequency: float, calibration: Calibration, fixed: complex | None
) -> FrontEnd:
    """A calibration's error changes smoothly over the Smith chart, by about its own size.

    A fitted centre moves with it, so it turns the phase by that size in radians. A `fixed` one does not.
    """
    converter = calibrated_converter(calibration, frequency, capture)
    gamma, flags = converter.convert(excerpt.values)
    sound = np.isfinite(gamma) & (flags & Flag.DISAGREE == 0)
    if not sound.any():
        raise InputError(f"{capture.name} has no sample that agrees with the calibration. Check the channels and unit.")
    parts = converter.budget(excerpt.values[sound][:: -(-sound.sum() // _BUDGET_SAMPLES)])
    variance = {name: float(np.median(np.trace(part, axis1=1, axis2=2))) / 2 for name, part in parts.items()}
    noise, steady = (math.sqrt(sum(v for name, v in variance.items() if (name in _RANDOM) == r)) for r in (True, False))
    if fixed is not None:
        return FrontEnd(converter, None, fixed, {"noise": noise, "calibration": steady}, {}, 0.0)
    circle = _circle(capture.name, as_xy(gamma[sound]), excerpt.piece[sound], frequency, calibrated=True)
    return FrontEnd(converter, circle, 0, circle.across, {"calibration": steady}, 0.0)
