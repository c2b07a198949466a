"""A target's displacement, x = -λ / 4π (φ - φ of the first sample), where φ is the echo's unwrapped phase."""

from collections.abc import Iterator
from dataclasses import dataclass, field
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
from sixport_daq.signals.radar.front_end import (
    CaptureExcerpt,
    FrontEnd,
    blind_front_end,
    calibrated_front_end,
    dead_channels,
    excerpt_of,
)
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
_CAUSES = {
    "too_fast": "the motion is too fast to unwrap {when}: the phase jumps by over 120° between samples, which is "
    "{speed}/s. {sequel} Sample faster, or use a lower frequency.",
    "weak": "the echo is lost in the noise {when}. {sequel} Bring the target closer, or raise the level.",
    "outrun": "the target may have moved by half a wavelength unseen, where samples are missing {when}. {sequel}",
}


@dataclass(frozen=True, eq=False, repr=False)
class Motion:
    """A target's displacement at each sample of a capture.

    `save`, `plot` and `summary` need little memory however long the capture is; the arrays hold all of it.
    """

    _capture: Capture
    _front_end: FrontEnd
    _speed: float  # radians a second
    _overview: Overview
    frequency: float
    metadata: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def _whole(self) -> MotionBlock:
        blocks = (block for block, _ in _follow(self._capture, self._front_end, self.frequency, self._speed))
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
        echo, circle, metres = self._overview.groups.echo, self._front_end.circle, -metres_per_radian(self.frequency)
        parts = self._front_end.budget(np.abs(echo[np.abs(echo) > 0]))
        return self._overview.summary() | {
            "frequency": self.frequency,
            "budget": {name: metres * float(np.median(part)) for name, part in parts.items() if len(part)},
            "arc": float(np.degrees(circle.arc)) if circle else None,
            "direction_known": self._front_end.first is not None or self._capture.channels == 2,
        }

    def save(self, path: PathLike | None, progress: Progress | None = None) -> None:
        """As CSV. With no path it goes to standard output."""
        check_motion_path(path)
        with SampleTable(path, _FORMAT, self.metadata, _HEADINGS) as table:
            for block, _ in _follow(self._capture, self._front_end, self.frequency, self._speed, progress):
                table.add([block.time, block.displacement, block.uncertainty], block.flags)

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> "Figure":
        """The echo's circle, the displacement and its spectrum; `ax` is three Axes. With no path it is shown."""
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.radar import plot_motion

        title = f"{Path(self._capture.name).name}, {format_frequency(self.frequency)}"
        return plot_motion(self._overview, title, Sheet(path, ax))


def check_motion_path(path: PathLike | None) -> None:
    if path is not None and Path(path).suffix.lower() != ".csv":
        raise InputError(f"{path}: a displacement is saved as .csv. End the name in that.")


def _follow(
    capture: Capture, front_end: FrontEnd, frequency: float, speed: float, progress: Progress | None = None
) -> Iterator[tuple[MotionBlock, Followed]]:
    turns, metres = Turns(_PAUSE / capture.rate, speed), metres_per_radian(frequency)
    for block in blocks_of(capture, progress):
        echo, flags = front_end.convert(block.values)
        noise, flags = front_end.across["noise"], flags | block.flags
        skipped = (flags & _SKIPPED != 0) | (block.flags & void_flags(capture) != 0)
        off = outliers(echo, noise, skipped, capture.channels == 2)
        flags, skipped = flags | Flag.DISAGREE.value * off, skipped | off
        followed = turns.follow(block.time, echo, noise, skipped)
        flags |= Flag.WEAK.value * followed.weak + Flag.PHASE_SLIP.value * followed.doubtful
        with np.errstate(divide="ignore"):
            radians = np.sqrt(sum(part**2 for part in front_end.budget(np.abs(echo)).values()))
        moved = metres * (followed.phase - np.nan_to_num(turns.first)) + 0.0  # the sum turns -0 into 0
        yield MotionBlock(block.time, moved, -metres * radians, echo, flags), followed


def _top_speed(excerpt: CaptureExcerpt, front_end: FrontEnd) -> float:
    """Radians a second. In a gap the target is taken to have moved as fast as it was seen to."""
    phase = np.unwrap(np.nan_to_num(np.angle(front_end.convert(excerpt.values)[0])))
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
    progress: Progress | None = None,
) -> Motion:
    """How a target moved during a capture: a file, or (samples, 4) readings or I and Q, taken at `rate`.

    With no `calibration`, the junction and the laws are learnt from the motion itself; the test port's return loss
    `port_match` then only serves the uncertainty. With one, `fixed_reflection` is Γ with no target, for a motion that
    is too small to show its circle's centre.
    """
    fixed, match = fixed_reflection_of(fixed_reflection), parse(port_match, "dB")
    if fixed is not None and calibration is None:
        raise InputError("the fixed reflection is a Γ, which takes a calibration. Give one, or leave that out.")
    calibration = None if calibration is None else Calibration.load(calibration)
    capture = as_capture(capture, rate, calibration)
    hertz, metadata = frequency_of(capture, frequency, calibration), {"capture": Path(capture.name).name}
    if capture.frequency and not np.isclose(hertz, capture.frequency, rtol=1e-6):
        raise InputError(f"{capture.name} was taken at {format_frequency(capture.frequency)}. Leave the frequency out.")
    _refuse_flawed(capture, calibration is not None)
    excerpt = excerpt_of(capture, progress)
    if calibration is None:
        front_end = blind_front_end(capture, excerpt, hertz, 10 ** (-abs(match) / 20))
    else:
        front_end = calibrated_front_end(capture, excerpt, hertz, calibration, fixed)
        metadata["calibration"] = calibration.identifier
    speed = _top_speed(excerpt, front_end)
    overview = _overview(capture, _follow(capture, front_end, hertz, speed, progress), hertz)
    return Motion(capture, front_end, speed, overview, hertz, {"frequency": hertz, **metadata})
