"""How many evenly spaced samples to take over how many mains periods, so that hum cancels in their mean.

N samples that are x periods apart pass the share |sin(π N x) / (N sin(π x))| of it. That is zero if N x is a whole
number P and x is not. If N and P have no common factor, the same holds for every harmonic below the Nth.
"""

import math
from itertools import count

_FEWEST_SAMPLES = 5  # so that the harmonics up to the fourth cancel
_CLEARANCE = 0.2  # periods; samples nearly a whole period apart would pass hum if either clock were a little off
_FEWEST_LINES, _MOST_LEFT = 12, 0.03  # of a stream, whose extremes are left out; the share of hum that may pass


def paced_samples(hertz: float, periods: int, samples: int, shortest: float, most: int) -> tuple[int, int]:
    """(N, P) where the pace is ours to choose, down to `shortest` seconds: the fewest periods, filled with samples.

    `periods` and `samples` are the fewest that will do, and `most` is the limit on samples.
    """
    fewest = max(samples, _FEWEST_SAMPLES)
    return next(
        (taken, whole)
        for whole in count(periods)
        for taken in range(min(int(whole / hertz / shortest), most), fewest - 1, -1)
        if math.gcd(taken, whole) == 1 and abs(whole / taken - max(round(whole / taken), 1)) >= _CLEARANCE
    )


def streamed_samples(hertz: float, periods: int, samples: int, interval: float) -> int:
    """N where they come `interval` seconds apart, which is less than half a period."""
    apart = hertz * interval
    return next(
        taken
        for taken in count(max(samples, _FEWEST_LINES, round(periods / apart)))
        if abs(math.sin(math.pi * taken * apart)) <= _MOST_LEFT * taken * math.sin(math.pi * apart)
    )
