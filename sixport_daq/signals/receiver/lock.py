"""Where decisions cannot be trusted: the signal is lost there, or may have come back turned."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label, maximum_filter1d, median_filter, uniform_filter1d

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.signals.modulation import Constellation
from sixport_daq.signals.receiver.smoothing import UNUSUAL, Gain

_LOCK_SHARE, _LEAST_COHERENCE = 0.4, 0.1  # of the usual coherence, and at least: lock is lost below it
_FALSE_ALARM = 24.0  # minus the logarithm of the chance that noise alone loses lock at a symbol
_LEAST_EVIDENCE = 3.0  # so that one outlier is no loss of lock
_TURNED = (0.3, 0.7)  # of the constellation's symmetry: the limits of that
HARMLESS = 0.03  # of the points' spacing: an error that needs no flag
_BURST, _BURST_OVER = 10.0, 5  # symbols are noisy with so many times the usual error power, over so many of them
AROUND = 129  # symbols, over which the usual error is taken
_SLIP_TAKES = (12, 48)  # symbols, at least and at most
_STEP, _STEP_SPOILS, _STEP_EXPLAINS = 0.05, 2, 16  # nepers, at least; and symbols on each side
_SLIPPERY = 0.27  # of the angle between outer points, as an RMS step of the phase
_SURE = 4.5  # standard deviations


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
        return max(_LOCK_SHARE * self.usual, _LEAST_COHERENCE)

    def lost(self, coherence: Array, usable: Array) -> Array:
        """Page's cumulative sum, run both ways, so that it finds where a loss starts and where it ends."""
        scores = np.where(usable, coherence - self.threshold, 0)
        variance = (1 - self.usual**2) ** 2 / (2 if self.constellation.is_psk else 4)
        margin = max(self.usual - self.threshold, _LEAST_COHERENCE)
        needed = max(_FALSE_ALARM * variance / (2 * margin), _LEAST_EVIDENCE)
        runs = label((_drawdown(scores) > 0) & (_drawdown(scores[::-1])[::-1] > 0))[0]
        return np.asarray((runs > 0) & (np.bincount(runs, -scores) > needed)[runs])

    def bursts(self, errors: Array, meant: Array, sound: Array, noise: float) -> Array:
        """Where the errors stand far above the usual. Whole symbols may have been lost there.

        Phase noise moves a point sideways, and an outer one further, so that part has its own measure.
        """
        if not sound.any():
            return sound
        least, sizes = (HARMLESS * min(self.constellation.spacing, 1)) ** 2, abs2(meant[sound])
        turned = errors[sound] * np.exp(-1j * np.angle(meant[sound]))
        along, across = turned.real**2, turned.imag**2
        sideways = max(float(np.mean(across - along)), 0) * (sizes - 1).clip(0)
        usual = np.maximum(median_filter(along + across, AROUND, mode="mirror"), max(noise, least))
        power = np.zeros(len(sound))
        power[sound] = along / usual + across / (usual + sideways)
        return np.asarray(maximum_filter1d(uniform_filter1d(power, _BURST_OVER) > _BURST, _BURST_OVER))

    def stepped(self, gain: Gain) -> tuple[Array, Array]:
        """Where a step of the level spoils symbols, and where it explains errors that would else mean a slip."""
        rise = np.zeros(len(gain.log))
        rise[gain.steps] = np.abs(gain.log[gain.steps].real - gain.log[gain.steps - 1].real)
        spoils = rise > max(_STEP, 5 * HARMLESS * self.constellation.spacing)
        return maximum_filter1d(spoils, 2 * _STEP_SPOILS + 2), maximum_filter1d(rise > _STEP, 2 * _STEP_EXPLAINS)

    def turned(self, phase: Array, trusted: Array, share: float) -> Array:
        """Where the phase, less its steady turning, has moved so fast that it may have slipped.

        A slip takes a few times the memory of a loop with this `share`. A gap that is bridged counts as no time.
        """
        within = int(np.clip(3 / max(share, 1e-3), *_SLIP_TAKES))
        turned, there = np.zeros(len(phase), dtype=bool), np.flatnonzero(trusted)
        if len(moved := np.abs(phase[there[within:]] - phase[there[:-within]]) / self.constellation.symmetry):
            turned[there[:-within]] = moved > np.clip(UNUSUAL * np.median(moved), *_TURNED)
        return turned

    def foreseen(self, phase: Array) -> float:
        """The symbols for which a phase that wanders as this one does surely keeps within half the symmetry.

        It is negative where the outer points leave their cells from one symbol to the next, and slips leave no trace.
        """
        apart = _SLIP_TAKES[1]
        wander = np.sum((phase[apart:] - phase[:-apart]) ** 2) / (apart * max(len(phase) - apart, 1))
        if wander**0.5 > _SLIPPERY * self.constellation.spacing / np.abs(self.constellation.points).max():
            return -1.0
        return float((self.constellation.symmetry / 2 / _SURE) ** 2 / max(wander, 1e-12))
