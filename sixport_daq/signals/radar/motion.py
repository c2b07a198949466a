"""A target's displacement, x = -λ / 4π (φ - φ of the first sample), where φ is the echo's unwrapped phase."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.calibration import Calibration
from sixport_daq.core.arrays import Array
from sixport_daq.core.capture import Capture, Progress, blocks_of, void_flags
from sixport_daq.core.errors import CalibrationRejected, InputError, warn
from sixport_daq.core.flags import Flag, flag_names
from sixport_daq.core.units import Quantity, format_frequency, parse
from sixport_daq.files.captures import as_capture
from sixport_daq.files.captures.table import SampleTable
from sixport_daq.files.storage import PathLike
from sixport_daq.signals.calibrated import frequency_of
from sixport_daq.signals.radar.excerpt import CaptureExcerpt, Integral, excerpt_of
from sixport_daq.signals.radar.front_end import (
    FrontEnd,
    blind_front_end,
    calibrated_front_end,
    dead_channels,
)
from sixport_daq.signals.radar.rates import Rates, row_of, starts_of, track_of, window_of, windows_of
from sixport_daq.signals.radar.stray import NO_STRAY, Stray, stray_of
from sixport_daq.signals.radar.turns import SURE_STEP, Followed, Turns, fixed_reflection_of, metres_per_radian, outliers
from sixport_daq.summaries.motion import MotionBlock, Overview, length_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PORT_MATCH = 20.0  # dB, as a home-made junction has
_FORMAT = "sixport-displacement"
_HEADINGS = ("time (s)", "displacement (m)", "uncertainty (m)")
_PAUSE = 2.5  # sample intervals: a sample or more is missing
_SKIPPED = Flag.NO_VALUE | Flag.DISAGREE  # such a sample may be anywhere on the circle
_SPEED_LAG, _TOP_SPEED = 4, 0.98  # samples of the excerpt to take a speed over; and the quantile that counts
_STRAY_TO_NAME = 0.04  # radians
_HIGHEST_CORNER, _CORNER_TOLERANCE = 0.1, 1.4  # of the rate; and the factor by which a capacitor may be off
_CAUSES = {
    "too_fast": "the motion is too fast to unwrap {when}: the phase jumps by over 120° between samples, which is "
    "{speed}/s. {sequel} Sample faster, or use a lower frequency.",
    "weak": "the echo is lost in the noise {when}. {sequel} Bring the target closer, or raise the level.",
    "outrun": "the target may have moved by half a wavelength unseen, where samples are missing {when}. {sequel}",
}


@dataclass(frozen=True, eq=False)
class _Follower:
    """All that it takes to go through a capture again."""

    capture: Capture
    front_end: FrontEnd
    frequency: float
    speed: float  # radians a second
    mean: Array  # (channels,) of the readings
    stray: Stray = NO_STRAY  # known after the first time

    def budget(self, time: Array, echo: Array) -> dict[str, Array]:
        """Metres (samples,) for each source of uncertainty."""
        with np.errstate(divide="ignore"):
            parts = self.front_end.budget(np.abs(echo)) | {"stray": self.stray.at(time)}
        return {name: -metres_per_radian(self.frequency) * part for name, part in parts.items()}

    def uncertainty(self, time: Array, echo: Array) -> Array:
        return np.asarray(np.sqrt(sum(part**2 for part in self.budget(time, echo).values())))

    def blocks(self, progress: Progress | None = None) -> Iterator[tuple[MotionBlock, Followed]]:
        capture, front_end, integral = self.capture, self.front_end, Integral(self.capture, self.mean)
        turns, metres = Turns(_PAUSE / capture.rate, self.speed), metres_per_radian(self.frequency)
        for block in blocks_of(capture, progress):
            echo, flags = front_end.convert(
                block.time, block.values, integral.over(block) if front_end.integrates else None
            )
            noise, flags = front_end.across["noise"], flags | block.flags
            skipped = (flags & _SKIPPED != 0) | (block.flags & void_flags(capture) != 0)
            off = outliers(echo, noise, skipped, capture.channels == 2)
            flags, skipped = flags | Flag.DISAGREE.value * off, skipped | off
            followed = turns.follow(block.time, echo, noise, skipped)
            flags |= Flag.WEAK.value * followed.weak + Flag.PHASE_SLIP.value * followed.doubtful
            moved = metres * (followed.phase - np.nan_to_num(turns.first)) + 0.0  # the sum turns -0 into 0
            yield MotionBlock(block.time, moved, self.uncertainty(block.time, echo), echo, flags), followed


@dataclass(frozen=True, eq=False, repr=False)
class Motion:
    """A target's displacement at each sample of a capture.

    `save`, `plot` and `summary` need little memory however long the capture is; the arrays hold all of it.
    """

    _follower: _Follower
    _overview: Overview
    frequency: float
    metadata: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def _whole(self) -> MotionBlock:
        blocks = (block for block, _ in self._follower.blocks())
        return MotionBlock(*map(np.concatenate, zip(*blocks, strict=True)))

    @property
    def time(self) -> Array:
        return self._whole.time

    @property
    def displacement(self) -> Array:
        """Metres from the first sample. With a calibration, or I and Q, it is positive away from the port."""
        return self._whole.displacement

    @property
    def uncertainty(self) -> Array:
        """Metres, of each sample's place. A difference of two samples has that of both."""
        return self._whole.uncertainty

    @property
    def echo(self) -> Array:
        """I + jQ less the fixed reflection; of the size 1 where a circle was fitted."""
        return self._whole.echo

    @property
    def flag_bits(self) -> Array:
        return self._whole.flags

    @property
    def flags(self) -> list[tuple[str, ...]]:
        return [flag_names(bits) for bits in self.flag_bits.tolist()]

    def __len__(self) -> int:
        return self._overview.flags.total

    def __repr__(self) -> str:
        return f"<Motion: {len(self)} samples at {format_frequency(self.frequency)}>"

    def summary(self) -> dict[str, Any]:
        """Lengths are in metres, and the `arc` in degrees. `budget` has the median of each source of uncertainty."""
        groups, front_end = self._overview.groups, self._follower.front_end
        some = np.abs(groups.echo) > 0
        parts = self._follower.budget(groups.time[some], groups.echo[some])
        return self._overview.summary() | {
            "frequency": self.frequency,
            "budget": {name: float(np.median(part)) for name, part in parts.items() if len(part)},
            "arc": float(np.degrees(front_end.circle.arc)) if front_end.circle else None,
            "direction_known": "calibration" in self.metadata or self._follower.capture.channels == 2,
            "ac_coupling": front_end.corner or None,
        }

    def rates(self, window: Quantity | None = None, progress: Progress | None = None) -> Rates:
        """The strongest rate, breathing and heartbeat against time. The `window` is 30 s, or all there is."""
        follower, capture = self._follower, self._follower.capture
        starts, seconds = starts_of(capture.name, self._overview.ends, capture.rate, window_of(window))
        strays = -metres_per_radian(self.frequency) * follower.stray.at(starts + seconds / 2)
        # Turns that were lost before a window do it no harm.
        blocks = (
            block._replace(flags=block.flags & ~(Flag.PHASE_SLIP.value * ~(turns.weak | turns.too_fast | turns.outrun)))
            for block, turns in follower.blocks(progress)
        )
        windows = windows_of(blocks, starts, seconds, capture.rate, void_flags(capture))
        rows = [row_of(one, seconds * capture.rate, stray) for one, stray in zip(windows, strays, strict=True)]
        strongest, breathing, heartbeat = map(track_of, zip(*(lines for lines, _ in rows), strict=True))
        flags = [names for _, names in rows]
        return Rates(starts + seconds / 2, strongest, breathing, heartbeat, flags, seconds, dict(self.metadata))

    def save(self, path: PathLike | None, progress: Progress | None = None) -> None:
        """As CSV. With no path it goes to standard output."""
        check_motion_path(path)
        with SampleTable(path, _FORMAT, self.metadata, _HEADINGS) as table:
            for block, _ in self._follower.blocks(progress):
                table.add([block.time, block.displacement, block.uncertainty], block.flags)

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> "Figure":
        """The echo's circle, the displacement and its spectrum; `ax` is three Axes. With no path it is shown."""
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.radar import plot_motion

        title = f"{Path(self._follower.capture.name).name}, {format_frequency(self.frequency)}"
        return plot_motion(self._overview, title, Sheet(path, ax))


def check_motion_path(path: PathLike | None) -> None:
    if path is not None and Path(path).suffix.lower() != ".csv":
        raise InputError(f"{path}: a displacement is saved as .csv. End the name in that.")


def _top_speed(excerpt: CaptureExcerpt, front_end: FrontEnd) -> float:
    """Radians a second. In a gap the target is taken to have moved as fast as it was seen to."""
    phase = np.unwrap(np.nan_to_num(np.angle(front_end.convert(excerpt.time, excerpt.values, excerpt.integral)[0])))
    way, time, pieces = (part[_SPEED_LAG:] - part[:-_SPEED_LAG] for part in (phase, excerpt.time, excerpt.piece))
    return float(np.quantile(np.abs(way / time)[pieces == 0], _TOP_SPEED)) if (pieces == 0).any() else 0.0


def _overview(capture: Capture, followed: Iterator[tuple[MotionBlock, Followed]], frequency: float) -> Overview:
    """It also warns of each cause of lost turns."""
    overview = Overview(capture.rate, capture.length, void_flags(capture))
    firsts, counts = dict[str, float](), dict.fromkeys(_CAUSES, 0)
    for block, turns in followed:
        overview.add(block)
        for cause in _CAUSES:
            if (times := block.time[getattr(turns, cause)]).size:
                firsts.setdefault(cause, times[0])
                counts[cause] += len(times)
    speed = length_text(abs(SURE_STEP * metres_per_radian(frequency)) * capture.rate)
    sequel = f"What follows may be off by steps of {length_text(abs(2 * np.pi * metres_per_radian(frequency)))}."
    for cause, first in firsts.items():
        when = f"at {first:.6g} s" + (f" and at {counts[cause] - 1} later samples" if counts[cause] > 1 else "")
        warn(f"{capture.name}: " + _CAUSES[cause].format(when=when, speed=speed, sequel=sequel))
    return overview


def _with_stray(follower: _Follower, overview: Overview) -> _Follower:
    """The stray echoes show only once all of the motion is known. They join the `overview`'s uncertainty too."""
    groups, front_end, metres = overview.groups, follower.front_end, -metres_per_radian(follower.frequency)
    circle, sound = front_end.circle, np.isfinite(groups.mean) & (groups.flags & ~Flag.PHASE_SLIP.value == 0)
    noise = circle.along if circle else front_end.across["noise"]
    time, phase, extent = groups.time[sound], groups.mean[sound] / metres, (groups.high - groups.low)[sound] / metres
    follower = replace(follower, stray=(stray := stray_of(time, groups.echo[sound], phase, extent, noise)))
    typical = np.median(np.abs(groups.echo[sound])) if sound.any() else 1.0
    scale = circle.scale if circle else front_end.across["calibration"] / typical
    overview.revise(follower.uncertainty(groups.time, groups.echo), metres * stray.typical, scale)
    if stray.typical > _STRAY_TO_NAME:
        warn(
            f"{follower.capture.name}: the echo's strength changes by {stray.typical:.0%} RMS as it turns, as it does "
            f"when something else moves, or it fades. That adds {length_text(metres * stray.typical, 2)} to the "
            "uncertainty. Keep all else still, or bring the target closer."
        )
    return follower


def corner_of(ac_coupling: Quantity | None, calibrated: bool) -> float | None:
    if ac_coupling is None:
        return None
    if not 0 <= (corner := parse(ac_coupling, "Hz")) < np.inf:
        raise InputError(f"the AC coupling is a corner frequency like 0.1Hz, or 0 for none, not {ac_coupling!r}.")
    if corner and calibrated:
        raise InputError("a calibration needs the readings' steady part, which AC coupling takes away. Leave it out.")
    return corner


def _warn_of_coupling(name: str, told: float | None, found: float) -> None:
    if told is None and found:
        warn(
            f"{name}: the track shows AC coupling with a corner near {found:.2g} Hz, which was undone. Give the "
            "module's own corner with --ac-coupling, or 0 if it has none."
        )
    elif told and not found:
        warn(f"{name}: the track shows no AC coupling, so none was undone. Leave --ac-coupling out.")
    elif told and not 1 / _CORNER_TOLERANCE < found / told < _CORNER_TOLERANCE:
        warn(
            f"{name}: the track shows a corner of {found:.2g} Hz, not {told:g} Hz. That was used. Check --ac-coupling."
        )


def _refuse_flawed(capture: Capture, calibrated: bool) -> None:
    """Three detectors that move can still be calibrated blind."""
    if capture.hum:
        raise CalibrationRejected(
            f"{capture.name}: the target is at rest, and what changes is mains hum at {capture.hum:g} Hz. If it does "
            "move, steadily and at just the speed that looks like that, capture at another rate or speed."
        )
    if capture.dead and (calibrated or capture.channels - len(capture.dead) < 3):
        raise dead_channels(capture)


def displacement(
    capture: Capture | PathLike | ArrayLike,
    frequency: Quantity | None = None,
    calibration: Calibration | PathLike | None = None,
    *,
    rate: Quantity | None = None,
    fixed_reflection: complex | str | None = None,
    port_match: Quantity = PORT_MATCH,
    ac_coupling: Quantity | None = None,
    progress: Progress | None = None,
) -> Motion:
    """How a target moved during a capture: a file, or (samples, 4) readings or I and Q, taken at `rate`.

    With no `calibration`, the junction and the laws are learnt from the motion itself; the test port's return loss
    `port_match` then only serves the uncertainty. With one, `fixed_reflection` is Γ with no target, for a motion that
    is too small to show its circle's centre. `ac_coupling` is the corner of a high-pass behind the detectors, which is
    undone. It is looked for if it is not given, and 0 says that there is none.
    """
    corner = corner_of(ac_coupling, calibration is not None)
    fixed, port_reflection = fixed_reflection_of(fixed_reflection), 10 ** (-abs(parse(port_match, "dB")) / 20)
    if fixed is not None and calibration is None:
        raise InputError("the fixed reflection is a Γ, which takes a calibration. Give one, or leave that out.")
    calibration = None if calibration is None else Calibration.load(calibration)
    capture = as_capture(capture, rate, calibration)
    hertz = frequency_of(capture, frequency, calibration)
    metadata: dict[str, Any] = {"capture": Path(capture.name).name}
    if capture.frequency and not np.isclose(hertz, capture.frequency, rtol=1e-6):
        raise InputError(f"{capture.name} was taken at {format_frequency(capture.frequency)}. Leave the frequency out.")
    if corner and corner > _HIGHEST_CORNER * capture.rate:
        raise InputError(
            f"{capture.name}: an AC coupling at {corner:g} Hz cannot be undone at {capture.rate:g} samples a second. "
            "Check the corner, 1 / (2π R C), or sample faster."
        )
    _refuse_flawed(capture, calibration is not None)
    excerpt = excerpt_of(capture, progress)
    if calibration is None:
        front_end = blind_front_end(capture, excerpt, hertz, port_reflection, corner)
        if front_end.corner:
            metadata["ac_coupling"] = front_end.corner
        _warn_of_coupling(capture.name, corner, front_end.corner)
    else:
        front_end = calibrated_front_end(capture, excerpt, hertz, calibration, fixed, port_reflection)
        metadata["calibration"] = calibration.identifier
    follower = _Follower(capture, front_end, hertz, _top_speed(excerpt, front_end), excerpt.mean)
    overview = _overview(capture, follower.blocks(progress), hertz)
    return Motion(_with_stray(follower, overview), overview, hertz, {"frequency": hertz, **metadata})
