"""Γ and power in the pulses of a capture. Settled samples become rows of readings, which the Correction solves.

Each pulse is a point. Its rows are up to `_ROWS` means of successive samples, after dark rows from the gaps beside it.
The mean pulse has a point for each time in the pulse, with one row from each of many pulses. So readings are averaged
only over a short part of one pulse, where neither the level nor the load changes much.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.calibration.stored.calibration import Calibration, record_of
from sixport_daq.core.arrays import Array, evenly, group_sum
from sixport_daq.core.capture import Capture, Progress, void_flags
from sixport_daq.core.curve import Curve, to_powers
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.history import History
from sixport_daq.core.readings import DARK, Readings
from sixport_daq.core.results import Point, Points, joined, warn_of_gain
from sixport_daq.core.units import Quantity, with_prefix
from sixport_daq.files.captures import as_capture
from sixport_daq.files.storage import PathLike
from sixport_daq.results.solving import provenance
from sixport_daq.results.sweep import Sweep, sweep_of
from sixport_daq.signals.calibrated import CalibratedConverter, SampleSolver, frequency_of, warn_of_misfit
from sixport_daq.signals.pulse_edges import Edges, Levels, Settling, inside, settling, two_levels
from sixport_daq.summaries.pulses import summarise_pulses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS, _DARK_ROWS = 32, 8  # of a pulse, at most
_TIMES, _AVERAGED = 100, 200  # points of the mean pulse, and pulses in it, at most
_NEVER_OFF = 0.1  # of the pulses' power, in the gaps
_RESTLESS = 0.005  # of the step: a gap that varies by more, beyond its noise, holds something else
_FEWEST_CLIPPED = 5  # samples
_LEAK = 2.0  # standard deviations, from which the gaps look like a share of the pulses


@dataclass(frozen=True, eq=False, repr=False)
class Pulses:
    """Times are in seconds. The points of `each` and `along` are told apart by their `load`."""

    mean: Point  # of the settled part of the mean pulse
    each: Sweep  # a point for each pulse
    start: Array  # (pulses,) on the capture's clock
    along: Sweep  # the settled part of the mean pulse
    delay: Array  # of those points, from the rising edge
    width: float  # the median
    period: float  # NaN with fewer than two pulses
    settling: float  # what is left out after each edge

    @property
    def duty(self) -> float:
        return self.width / self.period

    def __repr__(self) -> str:
        return f"<Pulses: {len(self.each)} of {with_prefix(self.width, 's')}, {self.mean}>"

    def summary(self) -> dict[str, Any]:
        """Γ and power of the mean pulse, its timing, how far both change along it, and counts of the flags."""
        timing = {name: getattr(self, name) for name in ("width", "period", "duty", "settling")}
        return summarise_pulses(self.mean, self.each, self.along) | timing

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> "Figure":
        """Γ and power along the mean pulse, and from pulse to pulse. It has five panels."""
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.pulses import plot_pulses

        return plot_pulses((self.delay, self.along), (self.start, self.each), self.summary(), Sheet(path, ax))


class _Windows:
    """What the samples in each of some windows have in common, in one pass. Arrays are (windows, ...)."""

    def __init__(self, capture: Capture, start: Array, stop: Array, levels: Levels) -> None:
        sums, self.flags = np.zeros((len(start), 6)), np.zeros(len(start), dtype=int)
        self.top = np.full((len(start), 4), -np.inf)  # signed as s is
        repeated, squares, pairs, triples = np.zeros(4), np.zeros(4), 0, 0
        self.top_repeats = np.zeros((len(start), 4))
        for part in inside(capture, start, stop):
            first = np.flatnonzero(np.diff(part.window, prepend=-1))
            own, signed = part.window[first], part.values * levels.sign
            columns = np.column_stack([np.ones(len(signed)), levels.share(part.values) ** 2, part.values])
            sums[own] += np.add.reduceat(columns, first)
            self.flags[own] |= np.bitwise_or.reduceat(part.flags, first)
            self.top[own] = np.maximum(self.top[own], np.maximum.reduceat(signed, first))
            same = np.diff(part.window, prepend=-1) == 0
            change = np.diff(signed, axis=0, prepend=signed[:1])
            self.top_repeats[own] += np.add.reduceat(
                same[:, None] & (change == 0) & (signed == self.top[part.window]), first, dtype=float
            )
            repeated += (change[same] == 0).sum(axis=0)
            bend = np.diff(change, axis=0)[same[1:] & same[:-1]]  # which has 6 times the noise's variance, and no droop
            squares, pairs, triples = squares + (bend**2).sum(axis=0), pairs + int(same.sum()), triples + len(bend)
        self.count = sums[:, 0]
        with np.errstate(all="ignore"):
            self.mean = sums[:, 2:] / sums[:, :1]
            self.scatter = np.sqrt(np.abs(sums[:, 1] / self.count - levels.share(self.mean) ** 2))  # of the step
        self.noise, self.repeated = np.sqrt(squares / max(6 * triples, 1)), repeated / max(pairs, 1)  # (4,) each


def _clipped(lit: _Windows, dark: _Windows) -> Array:
    """(pulses,) in which a channel stays at its extreme, far more often than its noise would let it.

    The capture's own search needs another channel to move meanwhile, which none does on a flat top.
    """
    at_extreme = lit.top == lit.top.max(axis=0)
    repeats, chance = (lit.top_repeats * at_extreme).sum(axis=0), np.maximum(dark.repeated, lit.repeated.min())
    rails = repeats >= _FEWEST_CLIPPED + 2 * chance * (lit.count @ at_extreme)
    return np.asarray((at_extreme & rails).any(axis=1))


class _Rows(NamedTuple):
    pulse: Array
    part: Array  # of its pulse
    values: Array  # (rows, 4)


def _rows(capture: Capture, start: Array, stop: Array, size: Array) -> Iterator[_Rows]:
    """The means of `size` (pulses,) samples each, for a few whole pulses at a time."""
    most, keys, sums = int(np.ceil((stop - start) / size).max()) + 1, np.zeros(0, dtype=int), np.zeros((0, 5))
    for part in inside(capture, start, stop):
        new = part.window * most + ((part.place - start[part.window]) / size[part.window]).astype(int)
        keys, row = np.unique(np.append(keys, new), return_inverse=True)
        sums = group_sum(row, np.vstack([sums, np.column_stack([np.ones(len(new)), part.values])]), len(keys))
        if (done := keys // most < part.window[-1]).any():
            yield _Rows(keys[done] // most, keys[done] % most, sums[done, 1:] / sums[done, :1])
            keys, sums = keys[~done], sums[~done]
    yield _Rows(keys // most, keys % most, sums[:, 1:] / sums[:, :1])


class _PulseSolver:
    """Arrays are (pulses, ...). `start` and `stop` bound the samples that are used."""

    def __init__(self, capture: Capture, calibration: Calibration, frequency: Quantity | None) -> None:
        self.capture, self._unit = capture, calibration.readings.unit
        self.samples, self.frequency = (
            SampleSolver.of(calibration, capture),
            frequency_of(capture, frequency, calibration),
        )
        self._correction = record_of(calibration).by_level
        self._correction.check_covers(np.array([self.frequency]))
        laws, level = self._correction.laws, capture.metadata.get("level")
        self._level = float(level) if isinstance(level, int | float) else np.nan
        self._zero = self.samples.dark_drift + [law.offset if law.dark is None else law.dark for law in laws]
        levels = two_levels(
            capture, np.sign([law.scale for law in laws]), float(np.linalg.norm([law.floor for law in laws]))
        )
        self._refuse_unpulsed(levels)
        self.edges = edges = Edges.of(capture, levels)
        self.settling = settling(capture, edges, levels, self._curves)

        # A pulse that never settles is read where it has come furthest.
        self.stop = np.maximum(edges.fall - self.settling.before, edges.rise + 1)
        self.start = np.minimum(edges.rise + self.settling.after, self.stop - 1)
        unsettled = (edges.rise + self.settling.after >= edges.fall - self.settling.before) & ~edges.cut
        lit, dark = _Windows(capture, self.start, self.stop, levels), self._gaps(edges, self.settling, levels)
        self.flags = lit.flags & ~(void_flags(capture) | Flag.GAP.value) | Flag.NO_VALUE.value * (lit.count == 0)
        self.flags |= Flag.UNSETTLED.value * unsettled | Flag.CUT.value * edges.cut
        self.flags |= Flag.SATURATED.value * _clipped(lit, dark)
        leak = self._take_dark(dark, levels)
        self._means, self._noise = lit.mean, lit.noise if lit.noise.any() else dark.noise
        # A coarse ADC's rounding averages down only if noise stirs it.
        rounding = levels.resolution / np.sqrt(12) * (self._noise < levels.resolution / 2)
        self._fixed = np.hypot(leak, np.sqrt((rounding**2 - np.square([law.rounding for law in laws])).clip(0)))

    def _curves(self, values: Array) -> Curve:
        frequency, temperature = (np.full(len(values), one) for one in (self.frequency, self.samples.temperature))
        return to_powers(self._correction.laws, values - self.samples.dark_drift, frequency, temperature)[0]

    def _refuse_unpulsed(self, levels: Levels) -> None:
        name, (off, on) = self.capture.name, self._curves(np.array([levels.off, levels.on])).power.sum(axis=0)
        flags = self.samples.rows(np.array([self.frequency]), levels.on[None]).flags[0]
        if not levels.step and flags & (Flag.WEAK | Flag.OUTSIDE_LAW):
            raise InputError(
                f"{name} holds no pulses, and no level that the calibration can use. Check that RF is on, the unit, "
                "and that the capture lasts a period. The sampling and the filter must be faster than a pulse."
            )
        if not levels.step or off > _NEVER_OFF * on:
            lower = f"falls by only {10 * np.log10(on / off):.2g} dB" if levels.step else "is steady"
            raise InputError(
                f"{name} holds no pulses: the power {lower}, and is never off. For a continuous source use `sixport "
                "iq`. If the source is pulsed, the detectors' filter averages over on and off, which gives a wrong "
                "power and, beyond the square law, a wrong Γ: make the filter faster, or the pulses and gaps longer."
            )

    def _gaps(self, edges: Edges, settled: Settling, levels: Levels) -> _Windows:
        start, stop = edges.gaps
        return _Windows(self.capture, np.minimum(start + settled.after, stop), stop - settled.before, levels)

    def _take_dark(self, gaps: _Windows, levels: Levels) -> Array:
        """Each pulse's dark reading is the mean of the gaps beside it, or the calibration's. Returns the leak in it."""
        calm = gaps.scatter < _RESTLESS + 3 * levels.noise / levels.step
        if restless := np.count_nonzero(gaps.count[~calm]):
            warn(
                f"{self.capture.name}: the readings do not rest in {restless:,} of the gaps, which give no dark level. "
                "They may hold hum, or pulses too weak to be found beside the others: capture each level by itself."
            )
        count = np.where(calm & (gaps.flags & Flag.SATURATED.value == 0), gaps.count, 0)
        sums, self._dark_count = count[:, None] * np.nan_to_num(gaps.mean), count[1:] + count[:-1]
        found = self._dark_count[:, None] > 0
        self._dark = np.where(found, (sums[1:] + sums[:-1]) / np.maximum(self._dark_count, 1)[:, None], self._zero)
        if not self._correction.laws[0].has_offset:  # a log detector needs no dark level
            return np.zeros(4)
        self.flags |= Flag.NO_DARK.value * ~found[:, 0]
        return self._possible_leak(sums.sum(axis=0) / count.sum()) if count.any() else np.zeros(4)

    def _possible_leak(self, dark: Array) -> Array:
        """(4,) what the gaps' readings may hold of a source that is not quite off. That is no offset."""
        curves = self._curves(np.array([self._zero, self.settling.top]))
        change, pattern = dark - self._zero, curves.power[:, 1] / curves.slope[:, 0]
        share = change @ pattern / (pattern @ pattern)
        rest = np.sum((change - share * pattern) ** 2)
        if share < _LEAK * np.sqrt(rest / 3 / (pattern @ pattern)) or rest > _LEAK**2 * 4 * change.var():
            return np.zeros(4)  # an offset of each channel, or one of all, explains it
        if share > _RESTLESS:
            warn(
                f"{self.capture.name}: between the pulses the source seems only {-10 * np.log10(share):.0f} dB down, "
                "or all offsets have moved that way. The uncertainty is larger for that. Use a better RF switch."
            )
        return np.asarray(share * pattern)

    def points(self, rows: _Rows, names: Array, size: float) -> Points:
        """A point for each of the rows' `names`. A row is the mean of about `size` samples."""
        # A fast readout may be noisier than the calibration's. A leak is like rounding: the same in every row.
        laws = tuple(
            replace(
                law,
                floor=float(np.sqrt(law.floor**2 + max(noise**2 / size - law.noise(top) ** 2, 0) + fixed**2)),
                rounding=float(np.hypot(law.rounding, fixed)),
            )
            for law, noise, top, fixed in zip(
                self._correction.laws, self._noise, self.settling.top, self._fixed, strict=True
            )
        )
        pulses = np.unique(rows.pulse)
        dark = pulses.repeat(np.clip(self._dark_count[pulses] // size, 1, _DARK_ROWS).astype(int))
        values, lit = np.vstack([self._dark[dark], rows.values]), np.arange(len(dark) + len(names)) >= len(dark)
        readings = Readings(
            np.append(np.full(len(dark), "", dtype=object), names),
            np.array(self.frequency),
            np.where(lit, self._level, DARK),
            values,
            self._unit,
            flags=np.append(0 * dark, self.flags[rows.pulse]),
            time=2.0 * np.append(dark, rows.pulse) + lit,  # only their order, which gives each pulse its dark rows
            temperature=np.array(self.samples.temperature),
        )
        history = History.steady(values) if laws[0].needs_history else None
        points = replace(self._correction, laws=laws).as_given(readings, history)
        return replace(points, time=points.time + np.nan)

    def each(self, progress: Progress | None) -> tuple[Points, Array]:
        """A point for each pulse that has any values, and those pulses' numbers."""
        size, parts, numbers = np.maximum((self.stop - self.start) / _ROWS, 1), [], []
        for rows in _rows(self.capture, self.start, self.stop, size):
            names = np.array([f"pulse {number + 1}" for number in rows.pulse.tolist()], dtype=object)
            parts.append(self.points(rows, names, float(np.median(size[rows.pulse]))))
            numbers.append(np.unique(rows.pulse))
            if progress:
                progress(int(rows.pulse[-1]) + 1, len(size))
        return joined(parts), np.concatenate(numbers)

    def mean_pulse(self, chosen: Array) -> tuple[Point, Points, Array]:
        """Of the `chosen` pulses: all together, at each time, and those times from the rising edge."""
        start, lead = self.start[chosen], np.median((self.start - self.edges.rise)[chosen])
        length = int(np.median(self.stop[chosen] - start))
        size = -(-length // _TIMES)
        stop = np.minimum(self.stop[chosen], start + length // size * size)
        parts = _rows(self.capture, start, stop, np.full(len(chosen), size))
        pulse, part, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(part, kind="stable")
        rows = _Rows(chosen[pulse][order], part[order], values[order])
        delay = (lead + (np.arange(part.max() + 1) + 0.5) * size) / self.capture.rate
        names = np.array([f"at {with_prefix(one, 's', 8)}" for one in delay], dtype=object)
        mean = self.points(rows, np.full(len(part), "mean pulse", dtype=object), size)
        return mean[0], self.points(rows, names[rows.part], size), delay[np.unique(part)]

    def explain(self, chosen: Array) -> None:
        """Warn of the likely cause, if the calibration does not fit these pulses."""
        moved = (self._dark[chosen] - self._zero) * self._correction.laws[0].has_offset
        tried = self._means[chosen] - moved
        warn_of_misfit(CalibratedConverter(self.samples, self.frequency, tried), tried, self.capture, self._unit)


def pulses(
    capture: Capture | PathLike | ArrayLike,
    calibration: Calibration,
    frequency: Quantity | None = None,
    *,
    rate: Quantity | None = None,
    progress: Progress | None = None,
) -> Pulses:
    """Γ and power of a pulsed source, from a capture's file or (samples, 4) readings at `rate` samples a second.

    The dark level is taken between the pulses, and the edges are left out while the detectors settle.
    """
    solver = _PulseSolver(samples := as_capture(capture, rate, calibration, pulsed=True), calibration, frequency)
    each, numbers = solver.each(progress)
    # The mean pulse is made of the least doubtful ones, and has their flags.
    edges, doubt = solver.edges, (solver.flags[numbers] != 0) + 1 * solver.edges.cut[numbers]
    chosen = numbers[doubt == doubt.min()]
    mean, along, delay = solver.mean_pulse(averaged := chosen[evenly(len(chosen), _AVERAGED)])
    if not doubt.min() and mean.flag_bits & Flag.DISAGREE:
        solver.explain(averaged)
    width = (_usual((edges.fall - edges.rise)[chosen], 1) + solver.settling.width) / samples.rate
    intervals = np.diff(edges.time)[~edges.cut[:-1] & ~edges.cut[1:]]
    period = _usual(intervals, 1 / samples.rate) if len(intervals) else np.nan
    metadata = {key: samples.metadata[key] for key in {"started", "bench"} & {*samples.metadata}}
    each, along = (sweep_of(replace(part, metadata=metadata | provenance(calibration))) for part in (each, along))
    warn_of_gain(mean)
    return Pulses(mean, each, edges.time[numbers], along, delay, width, period, solver.settling.after / samples.rate)


def _usual(lengths: Array, sample: float) -> float:
    """The mean of those near the median, which is finer than one `sample`."""
    median = np.quantile(lengths, 0.5, method="lower")
    return float(lengths[np.abs(lengths - median) <= 1.5 * sample + 0.1 * median].mean())
