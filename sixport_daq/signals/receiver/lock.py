"""Where decisions cannot be trusted: the signal is lost there, or may have come back turned."""

from dataclasses import dataclass

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.signals.receiver.constellations import Constellation

_SHARE, _LOWEST = 0.4, 0.1  # of the usual coherence, and at least: lock is lost below it
_FALSE_ALARM = 24.0  # minus the logarithm of the chance that noise alone loses lock at a symbol
_LEAST_EVIDENCE = 3.0  # so that one wild symbol is no loss of lock
_UNUSUAL = 8.0  # times the median, or 5.4 standard deviations: a move of the phase that is taken for a slip
_TURNED = (0.3, 0.7)  # of the constellation's symmetry: the limits of that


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

    def turned(self, phase: Array, trusted: Array, step: int) -> Array:
        """Where the phase, less its steady turning, has moved so fast that it may have slipped.

        A slip takes one or two of the loop's steps. A gap that is bridged counts as no time.
        """
        within = 3 * step // 2
        turned, there = np.zeros(len(phase), dtype=bool), np.flatnonzero(trusted)
        if len(moved := np.abs(phase[there[within:]] - phase[there[:-within]]) / self.constellation.symmetry):
            turned[there[:-within]] = moved > np.clip(_UNUSUAL * np.median(moved), *_TURNED)
        return turned
