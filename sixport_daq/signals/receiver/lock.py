"""Where decisions cannot be trusted: the signal is lost there, or may have come back turned."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from sixport_daq.core.arrays import Array
from sixport_daq.signals.receiver.constellations import Constellation

_SHARE, _LOWEST = 0.4, 0.1  # of the usual coherence, and at least: lock is lost below it
_FALSE_ALARM = 24.0  # minus the logarithm of the chance that noise alone loses lock at a symbol
_LEAST_EVIDENCE = 3.0  # so that one wild symbol is no loss of lock
_UNUSUAL = 8.0  # times the median, or 5.4 standard deviations: a move of the phase that is taken for a slip
_TURNED = (0.3, 0.7)  # of the constellation's symmetry: the limits of that
HARMLESS = 0.03  # of the points' spacing: an error that needs no flag
_BURST, _BURST_OVER = 10.0, 5  # symbols are noisy with so many times the usual error power, over so many of them


def _drawdown(scores: Array) -> Array:
    """How far the running sum lies below its highest so far."""
    total = np.cumsum(scores)
    return np.asarray(np.maximum(np.maximum.accumulate(total), 0) - total)


@dataclass(frozen=True)
class Lock:
    constellation: Constellation
    usual: float  # the mean coherence while locked

    @property
    def threshold(self) -> float:
        return max(_SHARE * self.usual, _LOWEST)

    def lost(self, coherence: Array, usable: Array) -> Array:
        """Page's cumulative sum, run both ways, so that it finds where a loss starts and where it ends."""
        scores = np.where(usable, coherence - self.threshold, 0)
        variance = (1 - self.usual**2) ** 2 / (2 if self.constellation.is_psk else 4)
        margin = max(self.usual - self.threshold, _LOWEST)
        needed = max(_FALSE_ALARM * variance / (2 * margin), _LEAST_EVIDENCE)
        forward, backward = _drawdown(scores), _drawdown(scores[::-1])[::-1]
        return np.asarray((forward > 0) & (backward > 0) & (forward + backward + scores > needed))

    def bursts(self, errors: Array, sound: Array, noise: float) -> Array:
        """Where the errors' power stands far above the usual. Whole symbols may have been lost there."""
        spacing, power = min(self.constellation.spacing, 1), uniform_filter1d(errors * sound, _BURST_OVER)
        usual = max(noise, float(np.median(power[sound])) if sound.any() else 0, (HARMLESS * spacing) ** 2)
        return np.asarray(maximum_filter1d(power > _BURST * usual, _BURST_OVER))

    def turned(self, phase: Array, trusted: Array, step: int) -> Array:
        """Where the phase, less its steady turning, has moved so fast that it may have slipped.

        A slip takes one or two of the loop's steps. A gap that is bridged counts as no time.
        """
        within = 3 * step // 2
        turned, there = np.zeros(len(phase), dtype=bool), np.flatnonzero(trusted)
        if len(moved := np.abs(phase[there[within:]] - phase[there[:-within]]) / self.constellation.symmetry):
            turned[there[:-within]] = moved > np.clip(_UNUSUAL * np.median(moved), *_TURNED)
        return turned
