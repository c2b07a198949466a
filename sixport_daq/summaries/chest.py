"""Breathing and heartbeat in one window of a chest's displacement.

A breath is no sine, and its overtones are often larger than the heartbeat among them. But they follow the breath's own
depth a and phase θ, however uneven those are, and a heart does not. So the heartbeat is sought in what is left of

    x(t) - a(t) Σ Re(c_k exp(jkθ(t))),     with the c_k by least squares
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import resample_poly

from sixport_daq.core.arrays import Array
from sixport_daq.summaries.motion import Line, Spectrum, lines_of, spectrum_of

BREATHING, HEARTBEAT = (0.08, 0.7), (0.7, 3.0)  # hertz
_RATE = 12.0  # samples a second that are kept, at least
_FEWEST_BEATS = 4  # in a window
_FUNDAMENTAL = 0.5  # of a line's size: one at half or a third of its rate is then the true one
_SMOOTHING = 0.5  # breaths: the standard deviation of the kernel that gives a and θ
_LEFTOVER = 6.0  # of an overtone, for each unit of its order times the breath's unevenness
_HIDDEN = 0.5  # of a line's size, which may not be hidden at half or a third of its rate
_ON_OVERTONE = 1.5  # bins, within which a line is taken away with an overtone
_PUSHED = 0.6  # bins RMS, by which one that is a little further away seems to move


class Chest(NamedTuple):
    breathing: Line | None
    heartbeat: Line | None
    masked: bool = False  # overtones may hide the heartbeat, or pass for it


def _fundamental(lines: list[Line], band: tuple[float, float], resolution: float) -> Line | None:
    """The strongest line in the `band`, or the one of which that is an overtone."""
    if not (lines := [one for one in lines if band[0] <= one.frequency < band[1]]):
        return None
    top = max(lines, key=lambda one: one.amplitude)
    below = [
        one
        for order in (3, 2)
        for one in lines
        if abs(order * one.frequency - top.frequency) < resolution and one.amplitude > _FUNDAMENTAL * top.amplitude
    ]
    return below[0] if below else top


def _without_breath(x: Array, rate: float, breath: float) -> tuple[Array, Array]:
    """What is left of x (samples,); and how large a line may be left over from each order k, from 1 (orders,)."""
    place, window = np.linspace(-1, 1, len(x)), np.hanning(len(x) + 2)[1:-1]
    slow, theta = np.vander(place, 3), 2 * np.pi * breath * np.arange(len(x)) / rate
    orders = np.arange(1, min(HEARTBEAT[1] + 2 * breath, rate / 2) // breath + 1)
    x = x - slow @ np.linalg.lstsq(slow, x)[0]

    def smooth(values: Array) -> Array:
        return np.asarray(gaussian_filter1d(values, _SMOOTHING * rate / breath, mode="constant"))

    depth, left, inside = np.ones(len(x)), x, smooth(np.ones(len(x)))
    for turn in range(5):
        waves = depth[:, None] * np.exp(1j * np.outer(theta, orders))
        terms, root = np.column_stack([waves.real, -waves.imag, depth, slow]), np.sqrt(window)
        fitted = np.linalg.lstsq(terms * root[:, None], x * root, rcond=1e-6)[0]
        left, c = x - terms @ fitted, fitted[: len(orders)] + 1j * fitted[len(orders) : 2 * len(orders)]
        if turn < 4:  # what is left near the fundamental corrects a and θ
            change = 1 + 2 * smooth(left * np.exp(-1j * theta)) / (inside * c[0] * depth)
            depth, theta = np.maximum(depth * np.abs(change), 0.05), theta + np.unwrap(np.angle(change))
    # How much ln a + jθ bends within one radian of the breath tells how much of it was too quick to follow.
    bend = np.diff(np.log(depth) + 1j * theta, 2) * (rate / (2 * np.pi * breath)) ** 2
    uneven = np.sqrt(np.average(np.abs(bend) ** 2, weights=window[1:-1] ** 2))
    return left, np.abs(c) * np.average(depth, weights=window) * np.minimum(_LEFTOVER * orders * uneven, 1)


def _size(spectrum: Spectrum, frequency: float) -> float:
    return float(np.interp(frequency, spectrum.frequency, spectrum.amplitude))


def chest_of(x: Array, rate: float, least: float) -> Chest:
    """Of evenly spaced metres (samples,). A line under `least` metres may be an error."""
    if len(x) / rate < _FEWEST_BEATS / HEARTBEAT[1]:
        return Chest(None, None)
    if (step := int(rate // _RATE)) > 1:
        x, rate = resample_poly(x - x.mean(), 1, step, window=("kaiser", 10), padtype="line"), rate / step
    whole = spectrum_of(x, rate)
    lines = [one for one in lines_of(whole) if one.amplitude > least]
    band = max(HEARTBEAT[0], _FEWEST_BEATS * whole.resolution), HEARTBEAT[1]
    quick = whole.amplitude[whole.frequency >= band[0]].max(initial=0)
    breath = _fundamental([one for one in lines if one.amplitude > _FUNDAMENTAL * quick], BREATHING, whole.resolution)
    if breath is None:
        # A slow motion that shows no line, such as a breath in too short a window, has overtones that cannot be known.
        masked = whole.amplitude[whole.frequency < band[0]].max() > quick
        heart = _fundamental(lines, band, whole.resolution)
        return Chest(None, None, heart is not None) if masked else Chest(None, heart)
    left, leftover = _without_breath(x, rate, breath.frequency)
    rest, overtones = spectrum_of(left, rate), breath.frequency * np.arange(1, len(leftover) + 1)
    lines = [one for one in lines_of(rest) if one.amplitude > max(least, np.interp(one.frequency, overtones, leftover))]
    if (heart := _fundamental(lines, band, whole.resolution)) is None:
        return Chest(breath, None, any(band[0] < one.frequency < band[1] for one in lines_of(whole)))
    for lower in (heart.frequency / 2, heart.frequency / 3):
        on_overtone = np.abs(overtones - lower).min() < _ON_OVERTONE * whole.resolution
        if lower > band[0] and _size(whole if on_overtone else rest, lower) > _HIDDEN * heart.amplitude:
            return Chest(breath, None, True)
    # The side of a line that is near an overtone has gone with that.
    if np.abs(overtones - heart.frequency).min() < 2 * _ON_OVERTONE * whole.resolution:
        heart = heart._replace(width=float(np.hypot(heart.width, _PUSHED * whole.resolution)))
    return Chest(breath, heart)
