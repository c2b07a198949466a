"""The filter that is matched to the pulse, at any instants."""

import numpy as np
from scipy.sparse import csr_array

from sixport_daq.core.arrays import Array
from sixport_daq.signals.modulation import pulse_reach, root_raised_cosine

_PHASES = 4096  # instants in a symbol for which the taps are kept; rounding to them adds 0.01 % of EVM
_NUDGE = 1e-6  # symbols


class MatchedFilter:
    def __init__(self, rolloff: float, period: float) -> None:
        """`period` is the samples in a symbol."""
        self.period = period
        self.half = int(np.ceil(pulse_reach(rolloff) * period))  # samples
        self._offsets = np.arange(-self.half, self.half + 1, dtype=np.int32)
        fractions = np.linspace(0, 1, int(_PHASES / period) + 1)
        t = (self._offsets - fractions[:, None]) / period
        self._taps, earlier = root_raised_cosine(np.array([t, t - _NUDGE]), rolloff) / period
        self._slopes = (earlier - self._taps) / _NUDGE

    def reach(self, error: float) -> int:
        """Samples beyond which the loss of all signal on one side changes a symbol by less than `error`, RMS."""
        beyond = np.cumsum(self._taps[0, : self.half] ** 2) * self.period
        return self.half - int(np.searchsorted(beyond, error**2))

    def at(self, instants: Array, samples: int, slope: bool = False) -> csr_array:
        """The matrix (instants, samples) that filters. The instants, in samples, keep `half` from both ends.

        With `slope`, it gives what the output gains for each symbol that it is taken later.
        """
        whole = np.floor(instants).astype(np.int32)
        if whole.min() < self.half or whole.max() + self.half >= samples:
            raise IndexError("the filter reaches beyond the samples")
        taps = (self._slopes if slope else self._taps)[np.rint((instants - whole) * (len(self._taps) - 1)).astype(int)]
        rows = np.arange(len(whole) + 1, dtype=np.int32) * len(self._offsets)
        return csr_array((taps.ravel(), (whole[:, None] + self._offsets).ravel(), rows), (len(whole), samples))
