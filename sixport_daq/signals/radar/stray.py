"""What a second moving echo, or any other error of the circle, does to the phase.

An error e of the echo z changes ln z by e / z. The real part of that shows in the strength, and the imaginary part is
the error of the phase. As z turns beside e the two change places, so they are of one size. A true fading differs in
being slow beside the turns, so it is what a smooth curve through the strength takes away.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import uniform_filter1d
from scipy.sparse import eye_array
from scipy.sparse.linalg import spsolve

from sixport_daq.core.arrays import Array
from sixport_daq.signals.radar.turns import way_of

_KNOT_WAY, _KNOT_SAMPLES = 6 * np.pi, 64  # between two knots of that curve, at least: radians, and samples
_MEAN_KNOTS = 3  # intervals over which the error is averaged
_PLAY = 4.0  # times the phase's noise
_NOISE_MARGIN = 1.2  # for the scatter of a variance


class Stray(NamedTuple):
    time: Array  # (samples,)
    radians: Array  # (samples,) RMS around then

    def at(self, time: Array) -> Array:
        return np.asarray(np.interp(time, self.time, self.radians))

    @property
    def typical(self) -> float:
        return float(np.sqrt(np.mean(self.radians**2)))


NO_STRAY = Stray(np.zeros(1), np.zeros(1))


def stray_of(time: Array, echo: Array, phase: Array, extent: Array, noise: float) -> Stray:
    """Of (samples,) from all over a capture, each of which stands for an `extent` of the unwrapped `phase`.

    `noise` is that of one `echo` along its own direction.
    """
    if len(time) < _KNOT_SAMPLES:
        return NO_STRAY
    strength = np.abs(echo)
    jitter = _PLAY * noise / np.median(strength)
    steps = np.maximum(np.diff(way_of(phase, jitter), prepend=0), extent - 2 * jitter)
    # The curve is smooth in time. Its knots lie evenly along the way.
    way = np.cumsum(np.minimum(steps / _KNOT_WAY, 1 / _KNOT_SAMPLES))
    intervals = max(round(way[-1]), 1)
    inner = time[np.searchsorted(way, np.linspace(0, way[-1], intervals + 1)[1:-1])]
    basis = BSpline.design_matrix(time, np.concatenate([[time[0]] * 4, inner, [time[-1]] * 4]), 3)
    smooth = basis @ spsolve((basis.T @ basis + 1e-9 * eye_array(basis.shape[1])).tocsc(), basis.T @ strength)
    width = _MEAN_KNOTS * len(time) // intervals
    variance = uniform_filter1d((strength - smooth) ** 2, width) - _NOISE_MARGIN * noise**2
    return Stray(time, np.sqrt(variance.clip(0)) / np.maximum(smooth, np.sqrt(np.abs(variance)) + noise))
