"""What a summary and a plot need of a motion, gathered block by block in constant memory; and the rates in it."""

import math
from typing import Any, NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.capture import FlagTally
from sixport_daq.core.flags import Flag
from sixport_daq.core.units import with_prefix

_PADDING = 8  # so that a line between two bins keeps its height
_MOST_RATES = 4
_FAINTEST = 1e-3  # of the strongest rate
_ABOVE_FLOOR, _FLOOR_BINS = 5.0, 25  # times the median of so many bins on each side
_ABOVE_LEAK = 3.0
_ABOVE_ERROR = 2.0
_LINE_BINS, _SHARPEST = 3.0, 0.01  # on each side, over which a line's width is taken; and the least that is stated
_WIDENING = 0.3  # how far a widened line's top is from its mean rate, as a share of the added width
_FEWEST_CYCLES = 1.5  # in the whole record

_KEPT = 2**16  # groups of samples, about
_SEGMENT = 4096  # samples, for the rates that the groups' means are too slow for
_TRUSTED = 0.25  # of the groups' rate; a mean of samples keeps nine tenths of a sine up to there
_FEWEST = 16  # groups, for a spectrum
_NO_POSITION = Flag.NO_VALUE | Flag.DISAGREE


class Spectrum(NamedTuple):
    """`amplitude` is that of a sine at each `frequency`; lines closer than about twice the `resolution` merge."""

    frequency: Array
    amplitude: Array
    resolution: float


def spectrum_of(values: Array, rate: float, padding: int = _PADDING) -> Spectrum:
    """Of evenly spaced (..., samples) less their trend, in a Hann window. Leading axes are averaged in power."""
    count = values.shape[-1]
    x, window = np.linspace(-1, 1, count), np.hanning(count + 2)[1:-1]
    level, slope = values @ window / window.sum(), values @ (window * x) / (window @ x**2)
    lines = np.fft.rfft((values - level[..., None] - slope[..., None] * x) * window, padding * count)
    power = (np.abs(lines) ** 2).reshape(-1, lines.shape[-1]).mean(axis=0)
    return Spectrum(np.fft.rfftfreq(padding * count, 1 / rate), 2 * np.sqrt(power) / window.sum(), rate / count)


class Line(NamedTuple):
    frequency: float
    width: float  # the uncertainty of that: from what lies under the line, and from a rate that changes
    amplitude: float
    floor: float  # what lies under it


def _is_distortion(line: Line, strongest: Line, resolution: float, uncertainty: float) -> bool:
    """An error that depends on the target's place repeats with its motion: a breath's overtone can pass for a pulse."""
    order = round(line.frequency / strongest.frequency)
    near = abs(line.frequency - order * strongest.frequency) < resolution
    return order > 1 and near and line.amplitude < _ABOVE_ERROR * uncertainty


def _line(spectrum: Spectrum, peak: int, floor: float) -> Line:
    """The top of a parabola through three bins. A steady sine has a Hann window's own width, of 1/√3 bins RMS."""
    frequency, amplitude, resolution = spectrum
    before, top, after = amplitude[peak - 1 : peak + 2].tolist()
    shift = (before - after) / (before - 2 * top + after) / 2
    place, top = float(frequency[peak] + shift * (frequency[1] - frequency[0])), top - shift * (before - after) / 4
    near = slice(*np.searchsorted(frequency, place + min(_LINE_BINS * resolution, place / 2) * np.array([-1, 1])))
    widened = np.average((frequency[near] - place) ** 2, weights=amplitude[near] ** 2) - resolution**2 / 3
    return Line(
        place, math.hypot(resolution * max(floor / top, _SHARPEST), _WIDENING * max(widened, 0) ** 0.5), top, floor
    )


def lines_of(spectrum: Spectrum) -> list[Line]:
    """Peaks that stand above their surroundings, and above what the window leaks from stronger ones.

    At d bins from a line, a Hann window leaks at most 1 / (π d (d² - 1)) of it.
    """
    (frequency, amplitude, resolution), lines = spectrum, []
    peaks = np.flatnonzero((amplitude[1:-1] > amplitude[:-2]) & (amplitude[1:-1] >= amplitude[2:])) + 1
    peaks = peaks[np.argsort(-amplitude[peaks])][: 50 * _MOST_RATES]
    for rank, peak in enumerate(peaks):
        bins = np.abs(frequency[peaks[:rank]] - frequency[peak]) / resolution
        leak = np.sum(amplitude[peaks[:rank]] / (np.pi * bins * np.maximum(bins**2 - 1, 1e-9)))
        near = np.searchsorted(frequency, frequency[peak] + _FLOOR_BINS * resolution * np.array([-1, 1]))
        floor = np.median(amplitude[slice(*near)])
        clear = amplitude[peak] > max(_ABOVE_LEAK * leak, _ABOVE_FLOOR * floor)
        if clear and frequency[peak] > _FEWEST_CYCLES * resolution:
            lines.append(_line(spectrum, int(peak), float(floor + leak)))
    return lines


def strongest_lines(spectra: list[Spectrum], uncertainty: float) -> list[Line]:
    lines = sorted((one for spectrum in spectra for one in lines_of(spectrum)), key=lambda one: -one.amplitude)
    lines = [one for one in lines if not _is_distortion(one, lines[0], spectra[0].resolution, uncertainty)]
    return [one for one in lines[:_MOST_RATES] if one.amplitude > _FAINTEST * lines[0].amplitude]


class MotionBlock(NamedTuple):
    """Each (samples,)."""

    time: Array
    displacement: Array
    uncertainty: Array
    echo: Array
    flags: Array


class Envelope(NamedTuple):
    """Neighbouring samples taken together, each (groups,). `echo` and `uncertainty` are those of the first."""

    time: Array
    mean: Array
    low: Array
    high: Array
    uncertainty: Array
    echo: Array
    flags: Array


class Overview:
    """For about `length` samples, `rate` a second. Those with a flag of `void` have no position."""

    def __init__(self, rate: float, length: int, void: int = 0) -> None:
        self._void = _NO_POSITION | void
        self._rate, self._size = rate, -(-length // _KEPT) or 1
        self._groups: list[Envelope] = []
        self._quick: Spectrum | None = None  # its amplitude holds the sum of the squares
        self._segments, self._stray, self._scale = 0, 0.0, 0.0
        self.flags, self.ends = FlagTally(), (math.inf, -math.inf)

    def add(self, block: MotionBlock) -> None:
        self.flags.add(block.flags, block.time)
        self.ends = min(self.ends[0], float(block.time[0])), float(block.time[-1])
        starts = np.arange(0, len(block.time), self._size)
        placed = np.isfinite(block.displacement) & (block.flags & self._void == 0)
        where, count = np.where(placed, block.displacement, np.nan), np.add.reduceat(placed.astype(int), starts)
        mean = np.add.reduceat(np.nan_to_num(where), starts) / np.where(count, count, np.nan)
        time = np.add.reduceat(block.time, starts) / np.diff(starts, append=len(where))
        low, high = np.fmin.reduceat(where, starts), np.fmax.reduceat(where, starts)
        flags = np.bitwise_or.reduceat(block.flags, starts)
        self._groups.append(Envelope(time, mean, low, high, block.uncertainty[starts], block.echo[starts], flags))
        segments = where[: len(where) // _SEGMENT * _SEGMENT].reshape(-1, _SEGMENT)
        if self._size > 1 and len(segments := segments[np.isfinite(segments).all(axis=1)]):
            new = spectrum_of(segments, self._rate, padding=2)
            total = len(segments) * new.amplitude**2 + (self._quick.amplitude if self._quick else 0)
            self._quick, self._segments = new._replace(amplitude=total), self._segments + len(segments)

    @property
    def groups(self) -> Envelope:
        return Envelope(*map(np.concatenate, zip(*self._groups, strict=True)))

    def revise(self, uncertainty: Array, stray: float, scale: float) -> None:
        """Each group's `uncertainty`; the part of it that may have any rate; and the relative one of a size."""
        self._groups, self._stray, self._scale = [self.groups._replace(uncertainty=uncertainty)], stray, scale

    @property
    def least_line(self) -> float:
        """An error of the RMS size e may look like a sine of √2 e."""
        return _ABOVE_ERROR * self._stray

    def lines(self) -> list[Line]:
        return [one for one in strongest_lines(self.spectra(), self.uncertainty) if one.amplitude > self.least_line]

    def course(self) -> tuple[Array, float] | None:
        """The groups' means at even times, with gaps bridged, and the rate of those."""
        groups = self.groups
        time, mean = (part[np.isfinite(groups.mean)] for part in (groups.time, groups.mean))
        if len(time) < _FEWEST:
            return None
        even = np.linspace(time[0], time[-1], int(min(np.ptp(time) * self._rate / self._size + 1.5, 4 * _KEPT)))
        return np.interp(even, time, mean), 1 / (even[1] - even[0])

    def spectra(self) -> list[Spectrum]:
        """The slow rates from the whole record, and then any quick ones from its segments."""
        if (course := self.course()) is None:
            return []
        slow = spectrum_of(*course)
        if self._quick is None:
            return [slow]
        quick = self._quick._replace(amplitude=np.sqrt(self._quick.amplitude / self._segments))
        edge = _TRUSTED * self._rate / self._size
        parts = ((slow, slow.frequency <= edge), (quick, quick.frequency > edge))
        return [Spectrum(one.frequency[kept], one.amplitude[kept], one.resolution) for one, kept in parts]

    @property
    def uncertainty(self) -> float:
        """The median."""
        groups = self.groups
        placed = np.isfinite(groups.mean) & np.isfinite(groups.uncertainty)
        return float(np.median(groups.uncertainty[placed])) if placed.any() else np.nan

    def summary(self) -> dict[str, Any]:
        groups, lines = self.groups, self.lines()
        placed = np.isfinite(groups.mean)
        return {
            "samples": self.flags.total,
            "span": float(np.nanmax(groups.high) - np.nanmin(groups.low)) if placed.any() else np.nan,
            "uncertainty": self.uncertainty,
            "rates": [{"frequency": one.frequency, "amplitude": one.amplitude} for one in lines],
            "amplitude_uncertainties": [
                math.hypot(one.floor, self._scale * one.amplitude, self._stray) for one in lines
            ],
            **self.flags.summary(),
        }


def length_text(metres: float, digits: int = 3) -> str:
    return with_prefix(metres, "m", digits).replace("um", "µm")


def rate_text(hertz: float) -> str:
    """Slow rates are those of breath and pulse, which are counted by the minute."""
    return f"{hertz:.3g} Hz ({60 * hertz:.0f}/min)" if 0.05 < hertz < 4 else with_prefix(hertz, "Hz", 4)
