"""Figures for the electronics between junction and computer, from readings that were taken to show them.

Readings are (rows, detectors), in the reader's unit, and times are in seconds. `scale` is how far a reading moves for
each neper of power, so an error over `scale` is roughly the error in Γ.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array

SETTLED, UNSETTLED = 1e-4, 3e-4  # the share of a step that is left after a good wait; and after too short a one
_SIGNIFICANT = 6.0  # standard deviations
_WANDER = 2e-3  # of `scale`; a source may move so far by itself while a step is watched
_MAINS, _MAINS_TOLERANCE = (50.0, 60.0), 0.2  # Hz
_FALSE_ALARM = 1e-6
_COMMON = 0.7  # correlation between any two channels
_DRIFTING = 2.5  # times the Allan deviation that white noise would leave
_RAMP_DEGREE, _MOST_JUMPS, _RAMP_ENDS = 14, 4, 8
_JUMP, _STRAY = 4.0, 10.0  # times the scatter
_LEVEL_ERROR = 0.02  # of half the ramp, at most, in each round
_CONFIRMED, _SHARP = 0.4, 0.55  # of a jump: on the other inputs; and within a few readings
_SMALL_TAIL = 0.05  # of a step
_WELL_FILLED = 10  # conversions in the codes on both sides of an empty one


class Series(NamedTuple):
    time: Array  # (rows,), when each reading was asked for
    values: Array


class Step(NamedTuple):
    """Its times count from when the generator had taken the setting, as `settling` does."""

    time: Array
    left: Array  # the share of the step that is still to come
    least: float  # a wait this short is too short; -inf if none is
    settled: float  # a wait this long is enough; inf if it never came to rest
    time_constant: float  # 0 if the readings do not show one


class Hum(NamedTuple):
    frequency: float  # 50 or 60 Hz; 0 if no line stands out
    rms: float  # on the worst channel
    hertz: Array  # a spectrum, to draw
    spectrum: Array


class Allan(NamedTuple):
    time: Array
    deviation: Array  # over `scale`
    drift_from: float  # the averaging time beyond which nothing is gained; inf if that is not seen


class Jump(NamedTuple):
    detector: int
    reading: float
    size: float


class Ramp(NamedTuple):
    values: Array
    residuals: Array  # from a smooth curve
    jumps: list[Jump]
    visible: float  # the least jump that would show on any channel


def _about_line(values: Array) -> Array:
    """Each channel's scatter (detectors,) about a straight line."""
    line = np.vander(np.arange(len(values)), 2)
    residuals = values - line @ np.linalg.lstsq(line, values)[0]
    return np.asarray(np.sqrt((residuals**2).sum(axis=0) / (len(values) - 2)))


def _spread(values: Array) -> Array:
    """The standard deviation along the first axis, by the median, so that a few strays do not count."""
    return np.asarray(1.4826 * np.median(np.abs(values - np.median(values, axis=0)), axis=0))


def least_step(values: Array) -> float:
    """Between any two different readings of one channel: at most the ADC's step."""
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    return float(gaps[gaps > 0].min()) if gaps.any() else 0.0


def without_strays(values: Array, step: float) -> tuple[Array, int]:
    """A reading that lies far from both its neighbours gets their mean. Also gives how many rows had one."""
    padded = np.pad(values, ((2, 2), (0, 0)), mode="reflect")
    before, after = padded[1:-3], padded[3:-1]
    usual = np.minimum(np.abs(before - padded[:-4]), np.abs(after - padded[4:]))  # as along a ramp
    limit = _STRAY * np.maximum(_spread(np.diff(values, 2, axis=0)) / math.sqrt(6), step) + 3 * usual
    stray = (values > np.maximum(before, after) + limit) | (values < np.minimum(before, after) - limit)
    return np.where(stray, (before + after) / 2, values), int(stray.any(axis=1).sum())


def final_value(values: Array) -> Array:
    return np.asarray(values[3 * len(values) // 4 :].mean(axis=0))


def has_moved(before: Array, values: Array, scale: float) -> bool:
    noise = np.linalg.norm(_about_line(values[len(values) // 2 :]))
    return bool(np.linalg.norm(final_value(values) - before) > max(_SIGNIFICANT * noise, 5 * _WANDER * scale))


def is_still(before: Array, values: Array, scale: float, drift: float = 0.0) -> bool:
    """Whether the last quarter of the readings is where the third was, but for a `drift`, as a share of the step."""
    half, final = values[len(values) // 2 :], final_value(values)
    change, noise = np.linalg.norm(final - half[: len(half) // 2].mean(axis=0)), np.linalg.norm(_about_line(half))
    size = np.linalg.norm(final - before)
    return bool(change <= min(max(1.5 * noise, _WANDER * scale, drift * size), _SMALL_TAIL * size))


def step_response(before: Array, series: Series, scale: float, still: bool) -> Step:
    """left = (reading - final) · step / |step|², whose tail is taken to be exp(-(t - t₀) / τ).

    The line through ln(left) is Theil and Sen's, since a busy computer delays some readings.
    """
    (time, values), final = series, final_value(series.values)
    size = float(np.linalg.norm(step := before - final))
    left = (values - final) @ step / size**2
    noise = np.linalg.norm(_about_line(values[len(values) // 2 :])) / math.sqrt(values.shape[1])
    visible = max(float(max(_SIGNIFICANT * noise, _WANDER * scale) / size), float(np.ptp(left[len(left) // 2 :])))
    count = int(np.argmin(np.abs(left) > visible))  # of the first readings, which are not yet there
    later = left[time > 3 * time[1]]  # what fell to a small tail by the first reading is gone by then, unlike drift
    if len(later) and abs(left[0]) < min(_SMALL_TAIL, 2 * np.ptp(later)):
        count = 0
    if not still:
        return Step(time, left, float(time[-1]), math.inf, 0.0)
    if not count:
        return Step(time, left, -math.inf, float(time[0]), 0.0)
    falling = np.flatnonzero((left[:count] > 0) & (left[:count] < 0.9))
    falling = falling[:: len(falling) // 200 + 1]
    t, logs, (i, j) = time[falling], np.log(left[falling]), np.triu_indices(len(falling), 1)
    least, settled, tau = float(time[count - 1]), float(time[count]), 0.0
    if len(i) and (slope := np.median((logs[j] - logs[i]) / (t[j] - t[i]))) < 0:
        tau, start = float(-1 / slope), float(np.median(t - logs / slope))
        least, settled = max(least, start - tau * math.log(UNSETTLED)), max(settled, start - tau * math.log(SETTLED))
    return Step(time, left, least, settled, tau)


def _line_at(hertz: float, channels: Sequence[Series]) -> tuple[float, float]:
    """Each channel is fitted with a + b t + c cos ωt + d sin ωt. Gives ln of the chance of so good a fit from white
    noise, on the channel where that is least, and the largest RMS of the sine."""
    chances, sizes = [0.0], [0.0]
    for time, values in channels:
        t = time - time.mean()
        design = np.column_stack([np.ones_like(t), t, np.cos(2 * np.pi * hertz * t), np.sin(2 * np.pi * hertz * t)])
        without, rest = (values - part @ np.linalg.lstsq(part, values)[0] for part in (design[:, :2], design))
        if np.ptp(values):
            chances.append((len(t) - 4) / 2 * math.log(max(rest @ rest / (without @ without), 1e-30)))
            sizes.append(float((without - rest).std()))
    return min(chances), max(sizes)


def find_hum(channels: Sequence[Series]) -> Hum:
    """Each channel has its own times, and values (rows,)."""
    span = max(float(np.ptp(one.time)) for one in channels)
    offsets = np.linspace(-1, 1, 2 * min(int(4 * span * _MAINS_TOLERANCE), 20) + 3) * _MAINS_TOLERANCE
    tried = [(*_line_at(mains + offset, channels), mains) for mains in _MAINS for offset in offsets]
    chance, rms, mains = min(tried)
    found = chance + math.log(len(tried) * len(channels)) < math.log(_FALSE_ALARM)
    hertz = np.arange(10.0, 100.0, min(max(1 / (4 * span), 0.1), 1))
    lines = [np.exp(-2j * np.pi * np.outer(hertz, t)) @ (values - values.mean()) / len(t) for t, values in channels]
    return Hum(mains * found, rms, hertz, math.sqrt(2) * np.abs(lines).max(axis=0))


def common_noise(values: Array) -> float:
    """The RMS of one voltage that changes on all of a six-port's channels from reading to reading, or 0."""
    worst = 0.0
    for changes in np.split(np.diff(values, axis=0), values.shape[1] // 4, axis=1):
        covariance = np.cov(changes.T) / 2
        if covariance.min() > _COMMON * covariance.diagonal().mean():
            worst = max(worst, math.sqrt(covariance.min()))
    return worst


def allan_deviation(series: Series, by_level: Array, scale: float) -> Allan:
    """σ²(m) = <(mean of m readings - mean of the next m)²> / 2, overlapping, as the RMS over the channels.

    What moves a six-port's readings as the level does, along `by_level` (detectors,), leaves Γ alone and is taken out.
    """
    rows = len(series.values)
    values, along = (series.values - series.values[0]).reshape(rows, -1, 4) / scale, by_level.reshape(-1, 4)
    along = along / np.linalg.norm(along, axis=1, keepdims=True)
    values = values - (values * along).sum(axis=2, keepdims=True) * along
    sums = np.cumsum(np.concatenate([np.zeros_like(values[:1]), values]), axis=0)
    counts = 2 ** np.arange(int(math.log2(rows / 4)) + 1)
    changes = [(sums[2 * m :] - 2 * sums[m:-m] + sums[: -2 * m]) / m for m in counts]
    deviation = np.sqrt([np.mean(change**2) / 2 * 4 / 3 for change in changes])  # three of four directions are left
    time = counts * np.ptp(series.time) / (rows - 1)
    best = int(deviation.argmin())
    drifts = deviation[-1] > _DRIFTING * (deviation * np.sqrt(counts / counts[-1])).min() and best < len(counts) - 1
    return Allan(time, deviation, float(time[best]) if drifts else math.inf)


def crosstalk_share(pairs: Array) -> tuple[float, float]:
    """The share c, and the least that would show, from conversions (rounds, 4 channels, first and second).

    With x the input and h the conversion before: first = x + c (h - x) and second = x + c² (h - x).
    So first - second = c (h - first).
    """
    first, second = pairs[1:, :, 0], pairs[1:, :, 1]
    apart = np.roll(pairs[..., 1].ravel(), 1).reshape(-1, 4)[1:].mean(axis=0) - first.mean(axis=0)
    shares = (first - second) @ apart / max(float(apart @ apart), 1e-300)
    return float(shares.mean()), _SIGNIFICANT * float(shares.std(ddof=1)) / math.sqrt(len(shares))


def missing_codes(codes: Array) -> Iterator[int]:
    """Those that never came, of one steady input, between two that came often."""
    seen, counts = np.unique(np.round(codes).astype(int), return_counts=True)
    for place in np.flatnonzero((np.diff(seen) > 1) & (np.minimum(counts[1:], counts[:-1]) >= _WELL_FILLED)):
        yield from range(seen[place] + 1, seen[place + 1])


def _is_real(values: Array, residuals: Array, smooth: Array, jump: Jump) -> bool:
    """A wide code is there on each input of the ADC that passes it. If no other does, it must be sharp."""
    rows, sizes = np.arange(len(values)), []
    for detector in {*range(first := jump.detector // 4 * 4, first + 4)} - {jump.detector}:
        if _RAMP_ENDS <= (place := np.abs(values[:, detector] - jump.reading).argmin()) < len(rows) - _RAMP_ENDS:
            step = np.clip((rows - place + 1) / 2, 0, 1)
            step -= smooth @ (smooth.T @ step)
            sizes.append(residuals[:, detector] @ step / (step @ step))
    if sizes:
        return bool(np.mean(sizes) / jump.size > _CONFIRMED)
    own, place = residuals[:, jump.detector], np.abs(values[:, jump.detector] - jump.reading).argmin()
    return bool((np.median(own[place + 1 : place + 4]) - np.median(own[place - 4 : place - 1])) / jump.size > _SHARP)


def find_jumps(values: Array, least: float) -> Ramp:
    """Along a ramp of the level in equal steps, each channel is a polynomial; a wide code adds a step to one of them.

    The generator's own errors move all channels along their slopes, so their median gives the true level.
    No jump below `least` counts.
    """
    rows, legendre = len(values), np.polynomial.legendre
    level = np.linspace(-1, 1, rows)
    for _ in range(3):
        fitted = legendre.legfit(level, values, _RAMP_DEGREE)
        slopes = legendre.legval(level, legendre.legder(fitted)).T
        ahead = (values - legendre.legval(level, fitted).T) / np.where(slopes, slopes, np.inf)
        level = level + np.clip(np.median(ahead, axis=1), -_LEVEL_ERROR, _LEVEL_ERROR)
    smooth = np.linalg.qr(legendre.legvander(level, _RAMP_DEGREE))[0]
    at = np.tile(np.arange(_RAMP_ENDS, rows - _RAMP_ENDS), 3)
    widths = np.repeat([1, 2, 3], len(at) // 3)  # the readings that a wide code holds
    steps = np.clip((np.arange(rows)[:, None] - at + 1 + (widths > 2)) / widths, 0, 1)
    residuals, jumps, visible = values - smooth @ (smooth.T @ values), [], []
    for detector, own in enumerate(residuals.T):
        design, places = smooth, list[int]()
        for _ in range(_MOST_JUMPS):  # the step that explains most, each time
            basis = np.linalg.qr(design)[0]
            free = steps - basis @ (basis.T @ steps)
            apart = (np.abs(at[:, None] - places) > _RAMP_ENDS).all(axis=1)
            best = int(np.argmax(apart * (own @ free) ** 2 / ((free**2).sum(axis=0) + 1e-9)))
            design, places = np.column_stack([design, steps[:, best]]), [*places, int(at[best])]
        fitted = np.linalg.lstsq(design, own)[0]
        medians = np.median(np.lib.stride_tricks.sliding_window_view(own, 5), axis=1)
        changes = medians[6:] - medians[:-6]  # ripple and drift make these large everywhere, and a jump in one place
        visible.append(max(_JUMP * float((own - design @ fitted).std()), _SIGNIFICANT * float(_spread(changes)), least))
        for place, size in zip(places, fitted[-_MOST_JUMPS:], strict=True):
            if abs(size) > visible[-1] and _is_real(
                values, residuals, smooth, Jump(detector, values[place, detector], size)
            ):
                jumps.append(Jump(detector, float(values[place, detector]), float(abs(size))))
    return Ramp(values, residuals, jumps, max(visible))
