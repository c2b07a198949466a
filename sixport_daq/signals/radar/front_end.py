"""From readings to the echo z = Γ - Γ0, blind or through a calibration, and the uncertainty of its phase."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeGuard

import numpy as np

from sixport_daq.calibration import Calibration
from sixport_daq.core.arrays import Array, as_xy
from sixport_daq.core.capture import Capture
from sixport_daq.core.errors import CalibrationRejected, InputError, warn
from sixport_daq.core.flags import Flag
from sixport_daq.signals.calibrated import calibrated_converter, miswiring
from sixport_daq.signals.converter import Converter
from sixport_daq.signals.radar.baseline import Baseline, shown_corner
from sixport_daq.signals.radar.circle import SHORT_ARC, Circle, learn_circle
from sixport_daq.signals.radar.excerpt import CaptureExcerpt
from sixport_daq.signals.radar.turns import SURE_STRENGTH, metres_per_radian
from sixport_daq.summaries.motion import length_text, rate_text, spectrum_of, strongest_lines

_FEWEST = 48  # samples: twice a blind fit's constants that matter
_IMBALANCE = 0.08  # of I and Q, in gain and in radians: all that tells a short arc's circle from an ellipse
_JUNCTION_SCALE = 0.35  # RMS share by which a short arc's length is wrong, if an unknown junction is taken as perfect
_CALIBRATED_ARC = math.radians(45)  # that need not be retraced
_FADING = 0.1  # of the echo's strength, for each radian of such an arc
_RETRACED = 2.0  # the way over the span
_OFF_BOW, _SHALLOW = 0.2, 0.2  # of a bow's length: its scatter at most; and a depth that no long arc has
_MOST_FIT_ERROR = 0.25  # as a share of the RMS motion or of one radian, whichever is less
_RING_MOTION, _FILLED = 1.5, 0.15  # radians in the place of that one, for a hollow ring; and the misfit that needs one
# A fading echo on a short arc draws a blot, which a fit can take for a spiral around a point inside it. Such a
# spiral is steep, it does not go on turning one way, and it is not hollow as the ring of two moving echoes is.
_MOST_PITCH, _MOST_PITCH_OF_MANY, _MANY_TURNS, _HOLLOW = 0.15, 0.35, 4 * math.tau, 0.35
_CLEANER, _CLEAN = 0.5, 0.1  # the raggedness with a coupling undone: beside that without, and at most
_UNCOUPLED = 0.02  # of the corner that the fit began with
_USUAL_DEPTH = 0.3  # where AC coupling hides it
_AGREEING = 0.9  # of the samples, for a calibration to be used
_BUDGET_SAMPLES = 64
_RANDOM = ("noise", "readout")  # the parts of a calibration's budget that change from sample to sample


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """The phase of an echo z has the variance  Σ (across / |z|)² + Σ angle² + (rebound |z|)²."""

    first: Converter | None  # to Γ
    circle: Circle | None
    fixed: complex  # Γ0, where no circle is fitted
    across: dict[str, float]
    angle: dict[str, float]
    rebound: float
    plane: Array | None = None  # (4, 2) that makes a pair of four readings

    def convert(self, time: Array, values: Array, integral: Array | None) -> tuple[Array, Array]:
        """The `integral` of the values is needed only behind AC coupling."""
        if self.first is None:
            assert self.circle is not None
            if self.plane is not None:
                values, integral = values @ self.plane, None if integral is None else integral @ self.plane
            return self.circle.convert(time, values, integral)
        gamma, flags = self.first.convert(values)
        return (self.circle.convert(time, as_xy(gamma), None)[0] if self.circle else gamma - self.fixed), flags

    @property
    def corner(self) -> float:
        """Of the AC coupling as fitted, in hertz; 0 for none."""
        if self.circle is None:
            return 0.0
        share = 1 + float(np.median(self.circle.baseline.weights[:, 0]))
        return self.circle.baseline.corner * share if share > _UNCOUPLED else 0.0

    @property
    def integrates(self) -> bool:
        return bool(self.circle and self.circle.baseline.corner)

    def budget(self, strength: Array) -> dict[str, Array]:
        """Radians (samples,) for each source of uncertainty."""
        parts = {name: size / strength for name, size in self.across.items()}
        parts |= {name: np.full(strength.shape, size) for name, size in self.angle.items()}
        return parts | ({"rebound": self.rebound * strength} if self.rebound else {})


def _echo(circle: Circle, excerpt: CaptureExcerpt) -> Array:
    return circle.convert(excerpt.time, excerpt.values, excerpt.integral)[0]


def _trusted(circle: Circle | None, excerpt: CaptureExcerpt, imbalance: float) -> TypeGuard[Circle]:
    if circle is None:
        return False
    echo = _echo(circle, excerpt)
    least, strength = np.quantile(np.abs(echo), [0.01, 0.75])
    steep = circle.pitch > (_MOST_PITCH_OF_MANY if circle.span > _MANY_TURNS else _MOST_PITCH)
    hollow = least > _HOLLOW * strength
    # A drift may bend as an arc does, but it does not come back along it.
    retraced = len(excerpt.mean) == 2 and circle.way > _RETRACED * circle.span
    most_error = _MOST_FIT_ERROR * min(np.std(np.unwrap(np.angle(echo))), _RING_MOTION if hollow else 1)
    return bool(
        strength > (SURE_STRENGTH + 1) * circle.across["noise"]
        and (hollow or not (steep or circle.misfit > _FILLED * strength))
        and (retraced or circle.arc > (SHORT_ARC if imbalance else _CALIBRATED_ARC))
        and math.hypot(circle.across["fit"], circle.misfit) < most_error * strength
    )


class _Bow(NamedTuple):
    """A track that is a line with a bend."""

    plane: Array  # (channels, 2) the directions along it, and of the bend
    depth: float  # RMS of the bend, over that along it


def _bow_of(excerpt: CaptureExcerpt, corner: float) -> _Bow | None:
    values = Baseline.of(excerpt, corner).restored(excerpt.time, excerpt.values, excerpt.integral)
    time = np.interp(excerpt.time, excerpt.time[[0, -1]], (-1, 1))
    values = values - (slow := np.vander(time, 3)) @ np.linalg.lstsq(slow, values)[0]
    along = np.linalg.svd(values, full_matrices=False)[2][0]
    if not (size := (x := values @ along).std()):
        return None
    terms = np.column_stack([(x / size) ** 2, x / size, slow])
    fitted = np.linalg.lstsq(terms, values)[0]
    depth = np.linalg.norm(fitted[0]) * terms[:, 0].std() / size
    if not (depth and np.linalg.norm((values - terms @ fitted).std(axis=0)) < _OFF_BOW * size):
        return None
    return _Bow(np.column_stack([along, fitted[0] / np.linalg.norm(fitted[0])]), float(depth))


def _short_front_end(excerpt: CaptureExcerpt, bow: _Bow, corner: float) -> FrontEnd | None:
    """A short arc does not show the junction or the laws. They are taken to draw a circle, which they roughly do."""
    pair = excerpt._replace(values=excerpt.values @ bow.plane, integral=excerpt.integral @ bow.plane, mean=np.zeros(2))
    circle = learn_circle(pair, corner, 0.0)
    if not _trusted(circle, pair, _IMBALANCE) or circle.arc > SHORT_ARC:
        return None
    echo = _echo(circle, pair)
    motion = float(np.std(np.unwrap(np.angle(echo))))
    if np.var(np.abs(echo) / np.abs(echo).mean()) > (_FADING * motion) ** 2 + 2 * circle.along**2:
        return None  # the bend may then be the fading's
    junction = {"junction": _JUNCTION_SCALE * motion}
    circle = replace(circle, scale=math.hypot(circle.scale, _JUNCTION_SCALE))
    return FrontEnd(None, circle, 0, circle.across, junction, 0.0, bow.plane)


def _refusal(name: str, excerpt: CaptureExcerpt, way: float, other: str) -> CalibrationRejected:
    """A fit that has failed knows nothing of the arc, so only the readings are described. `way` metres would do.

    Along a thin track they follow the target, so they show its rate, though not how far it moves.
    """
    longest, rates = excerpt.only(excerpt.piece == np.bincount(excerpt.piece).argmax()), []
    if len(longest.time) >= _FEWEST:
        even = np.linspace(longest.time[0], longest.time[-1], len(longest.time))
        centred = longest.values - longest.values.mean(axis=0)
        course = np.interp(even, longest.time, centred @ np.linalg.svd(centred, full_matrices=False)[2][0])
        rates = strongest_lines([spectrum_of(course, 1 / (even[1] - even[0]))], 0)
    # Noise alone makes the steps' variance twice that of the values.
    if not (rates or excerpt.values.var(axis=0).sum() > np.diff(excerpt.values, axis=0).var(axis=0).sum()):
        cause = "the samples draw no arc to calibrate on. The target is at rest, or its echo is lost in the noise"
    else:
        cause = "the arc that the target draws is too short or too ragged to calibrate on"
        if rates and _bow_of(longest, 0.0):
            cause += f". The readings swing at {rate_text(rates[0].frequency)}"
    remedy = f"Move the target by more than {length_text(abs(way), 2)} during the capture, with all else still"
    return CalibrationRejected(f"{name}: {cause}. {remedy}, or {other}.")


def _check_count(name: str, excerpt: CaptureExcerpt) -> None:
    if (count := len(excerpt.time)) < _FEWEST:
        raise InputError(f"{name} has {count} sound samples, and a circle takes {_FEWEST}. Capture for longer.")


def _raggedness(circle: Circle | None, excerpt: CaptureExcerpt) -> float:
    return math.hypot(circle.stray, circle.along) if _trusted(circle, excerpt, _IMBALANCE) else math.inf


def _blind_circle(excerpt: CaptureExcerpt, corner: float | None, rate: float) -> Circle | None:
    """With no `corner` given, an AC coupling is believed if undoing it makes the circle far cleaner."""
    circle = learn_circle(excerpt, corner or 0.0, _IMBALANCE)
    if corner is None and (shown := shown_corner(excerpt, rate)):
        coupled = learn_circle(excerpt, shown, _IMBALANCE)
        if _raggedness(coupled, excerpt) < min(_CLEANER * _raggedness(circle, excerpt), _CLEAN):
            return coupled
    return circle


def dead_channels(capture: Capture) -> CalibrationRejected:
    return CalibrationRejected(
        f"{capture.name}: with {' and '.join(capture.dead)} dead, the other channels do not show the motion. Check "
        "the wiring and --channels, and capture again."
    )


def blind_front_end(
    capture: Capture, excerpt: CaptureExcerpt, frequency: float, port_reflection: float, corner: float | None
) -> FrontEnd:
    """An echo a that the port's reflection S sends out again turns the phase by up to |S| a, and leaves a circle.

    So no capture can show it. The depth of the detectors' swing stands in for a; I and Q have lost that.
    """
    _check_count(capture.name, excerpt)
    bow = _bow_of(excerpt, corner or 0.0) if capture.channels == 4 else None
    circle = None if bow and bow.depth < _SHALLOW else _blind_circle(excerpt, corner, capture.rate)
    if _trusted(circle, excerpt, _IMBALANCE):
        depth = max(circle.depth, _USUAL_DEPTH * bool(circle.baseline.corner))
        rebound = port_reflection * depth / math.sqrt(2) if capture.channels == 4 else 0.0
        return FrontEnd(None, circle, 0, circle.across, {}, rebound)
    if capture.dead:
        raise dead_channels(capture)
    if bow and (short := _short_front_end(excerpt, bow, corner or 0.0)):
        return short
    other = "use a calibration" if capture.channels == 4 else "bring it closer"
    raise _refusal(capture.name, excerpt, SHORT_ARC * metres_per_radian(frequency), other)


def _turned_like(front_end: FrontEnd, excerpt: CaptureExcerpt, gamma: Array) -> FrontEnd:
    """A blind one that turns the same way as `gamma`."""
    circle = front_end.circle
    assert circle is not None
    echo, gamma = front_end.convert(excerpt.time, excerpt.values, None)[0], np.nan_to_num(gamma - np.nanmean(gamma))
    if abs(np.vdot(echo, gamma)) < abs(np.vdot(echo.conj(), gamma)):
        circle = replace(circle, converter=replace(circle.converter, weights=circle.converter.weights.conj()))
    return replace(front_end, circle=circle)


def calibrated_front_end(
    capture: Capture,
    excerpt: CaptureExcerpt,
    frequency: float,
    calibration: Calibration,
    fixed: complex | None,
    port_reflection: float,
) -> FrontEnd:
    """A calibration's error changes smoothly over the Smith chart, by about its own size.

    A fitted centre moves with it, so it turns the phase by that size in radians. A `fixed` one does not.
    """
    converter = calibrated_converter(calibration, frequency, capture)
    gamma, flags = converter.convert(excerpt.values)
    sound = np.isfinite(gamma) & (flags & Flag.DISAGREE == 0)
    # As when offsets have drifted. With a fault in the wiring, the calibration does not even tell the direction.
    if fixed is None and sound.mean() < _AGREEING and not miswiring(converter, excerpt.values):
        with suppress(CalibrationRejected):
            if (blind := blind_front_end(capture, excerpt, frequency, port_reflection, 0.0)).plane is None:
                warn(
                    f"{capture.name}: {1 - sound.mean():.0%} of the samples disagree with the calibration, so it only "
                    "tells towards from away. The rest was learnt from the motion."
                )
                return _turned_like(blind, excerpt, gamma)
    if not sound.any():
        raise InputError(f"{capture.name} has no sample that agrees with the calibration. Check the channels and unit.")
    parts = converter.budget(excerpt.values[sound][:: -(-sound.sum() // _BUDGET_SAMPLES)])
    variance = {name: float(np.median(np.trace(part, axis1=1, axis2=2))) / 2 for name, part in parts.items()}
    noise, steady = (math.sqrt(sum(v for name, v in variance.items() if (name in _RANDOM) == r)) for r in (True, False))
    if fixed is not None:
        return FrontEnd(converter, None, fixed, {"noise": noise, "calibration": steady}, {}, 0.0)
    plane = excerpt._replace(values=as_xy(gamma), integral=np.zeros((len(gamma), 2)), mean=np.zeros(2))
    _check_count(capture.name, plane := plane.only(sound))
    circle = learn_circle(plane, 0.0, 0.0)
    if not _trusted(circle, plane, 0.0):
        other = "give the fixed reflection (--fixed-reflection): Γ with no target"
        raise _refusal(capture.name, plane, _CALIBRATED_ARC * metres_per_radian(frequency), other)
    return FrontEnd(converter, circle, 0, circle.across, {"calibration": steady}, 0.0)
