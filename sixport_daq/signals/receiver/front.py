"""What the receiver learns: all that lies between the readings v and the symbols y.

    u_i = v_i + Σ_m video_im Δ^m v_i            undoes each detector's video filter, which acts after its law
    p_i = g_i((u_i - middle_i) / size)          its law, as `signals.blind_law` has it
    x   = w_0 + Σ_i w_i p_i                     I + jQ
    z   = matched filter of x exp(-jωn),        twice a symbol
    y_k = Σ_m equaliser_m z_(2k+m)

With a stored calibration, p is its Γ and Γ², as a wave x that is sent into a test port with the reflection Γs reads as
Γ = x / (1 + Γs x).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import correlate1d, maximum_filter1d

from sixport_daq.core.arrays import Array, as_xy
from sixport_daq.core.flags import Flag
from sixport_daq.signals.blind_law import BlindLaw
from sixport_daq.signals.converter import Converter, LinearConverter, Tables
from sixport_daq.signals.receiver.pulse import MatchedFilter
from sixport_daq.signals.receiver.samples import EvenSamples

# The first four derivatives, from five taps.
DIFFERENCES = np.array([[1, -8, 0, 8, -1], [0, 12, -24, 12, 0], [-6, 12, 0, -12, 6], [12, -48, 72, -48, 12]]) / 12
EQUALISER_REACH = 6  # half symbols on each side
_SLACK = 2  # symbols by which a stretch's timing may be moved
_SHOWN_BY_EVM = Flag.DISAGREE.value  # fast samples disagree by their video filters alone


class Sync(NamedTuple):
    """Where a symbol lies, and how the carrier turns from there."""

    symbol: int
    time: float  # in samples
    period: float  # samples a symbol
    omega: float  # radians a sample


@dataclass(frozen=True, eq=False)
class Front:
    law: BlindLaw
    middle: Array  # (channels,) readings
    size: float
    calibrated: Converter | None  # takes the place of the law
    stride: int  # samples between the video taps
    video: Array  # (channels, differences)
    weights: Array  # (1 + powers,) complex
    equaliser: Array  # (2 EQUALISER_REACH + 1,) complex; the middle tap is 1
    tables: Tables | None = None  # of the law, once it has been fitted

    @property
    def video_reach(self) -> int:
        return self.stride * (len(DIFFERENCES.T) // 2)

    def filtered(self, readings: Array, taps: Array) -> Array:
        """(samples, ...) readings through five taps."""
        spaced = np.zeros(2 * self.video_reach + 1)
        spaced[:: self.stride] = taps
        return np.asarray(correlate1d(readings, spaced, axis=0, mode="nearest"))

    def sharpened(self, values: Array) -> Array:
        """u (samples, channels). It is missing wherever a tap meets a missing sample."""
        taps = self.video @ DIFFERENCES
        return np.asarray(values + np.column_stack([self.filtered(*pair) for pair in zip(values.T, taps, strict=True)]))

    def scaled(self, sharpened: Array) -> Array:
        return np.asarray((sharpened - self.middle) / self.size)

    def powers(self, sharpened: Array) -> tuple[Array, Array]:
        """p (samples, powers) and its flags."""
        if self.calibrated:
            iq, flags = self.calibrated.convert(sharpened)
            return np.hstack([as_xy(iq), as_xy(iq**2)]), (flags & ~_SHOWN_BY_EVM) * np.isfinite(sharpened).all(axis=1)
        if self.tables is None:
            return self.law(self.scaled(sharpened)).power, np.zeros(len(sharpened), dtype=int)
        powers, _, beyond = self.tables.look_up(sharpened)
        return powers.T, Flag.OUTSIDE_LAW.value * beyond

    def iq(self, values: Array) -> tuple[Array, Array]:
        """x (samples,) and its flags."""
        if self.calibrated or self.tables is None:
            powers, flags = self.powers(self.sharpened(values))
            return with_constant(powers) @ self.weights, flags
        return LinearConverter(self.tables, self.weights).convert(self.sharpened(values))


class Stretch:
    """The samples around `count` symbols, and the way from anything at the sample rate to those symbols."""

    def __init__(self, samples: EvenSamples, pulse: MatchedFilter, sync: Sync, count: int) -> None:
        self._pulse, self.count, self._spoilt = pulse, count, samples.spoilt
        margin = pulse.half + (EQUALISER_REACH / 2 + _SLACK) * sync.period + 2
        self.first = int(sync.time - margin)
        self.values, self.flags = samples.take(self.first, int(sync.time + count * sync.period + margin))
        self._taken_for = sync
        self.move(sync)

    def whole(self, reach: int) -> Array:
        """(symbols,) which have no missing, clipped or void sample within reach."""
        return np.asarray(self.near(self.flags & self._spoilt, reach) == 0)

    def near(self, flags: Array, reach: int) -> Array:
        """For each symbol, the (samples,) flags of all samples within reach."""
        bits, present = np.zeros(self.count, dtype=int), int(np.bitwise_or.reduce(flags))
        for bit in (flag.value for flag in Flag if flag & present):
            bits |= maximum_filter1d(flags & bit, 2 * reach + 1)[self.centres]
        return bits

    def allows(self, sync: Sync) -> bool:
        early = sync.time - self._taken_for.time
        late = early + self.count * (sync.period - self._taken_for.period)
        return max(abs(early), abs(late)) < (_SLACK - 0.5) * sync.period

    def move(self, sync: Sync) -> None:
        self.sync, start = sync, sync.time - self.first
        self._instants = start + np.arange(-EQUALISER_REACH, 2 * self.count - 1 + EQUALISER_REACH) * sync.period / 2
        self._filter = self._pulse.at(self._instants, len(self.flags))
        self._back = np.exp(-1j * sync.omega * (np.arange(len(self.flags)) - start))
        self.centres = np.rint(start + sync.period * np.arange(self.count)).astype(int)

    def halves(self, columns: Array, slope: bool = False) -> Array:
        """z (half symbols, columns) of (samples, columns). A sample with a missing value counts as no signal."""
        turned = np.multiply(columns, self._back[:, None], order="C")
        turned[~np.isfinite(columns.sum(axis=1))] = 0
        matrix = self._pulse.at(self._instants, len(self.flags), slope=True) if slope else self._filter
        return np.asarray((matrix @ turned.view(float)).view(complex))

    def around(self, halves: Array) -> Array:
        """(symbols, ..., taps): z around each symbol."""
        return sliding_window_view(halves, 2 * EQUALISER_REACH + 1, axis=0)[::2]

    def symbols(self, halves: Array, equaliser: Array) -> Array:
        return np.asarray(self.around(halves) @ equaliser)

    def received(self, front: Front) -> Array:
        """y (symbols,)."""
        return self.symbols(self.halves(front.iq(self.values)[0][:, None])[:, 0], front.equaliser)

    def slopes(self, iq: Array, equaliser: Array) -> Array:
        """What the symbols of x (samples,) gain for each symbol that they are taken later."""
        return self.symbols(self.halves(iq[:, None], slope=True)[:, 0], equaliser)


def with_constant(powers: Array) -> Array:
    return np.column_stack([np.ones(len(powers)), powers])
