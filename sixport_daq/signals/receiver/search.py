"""Where the training lies in a capture, with neither the weights nor the carrier offset known.

With m(τ) the (channels, N) outputs of the matched filter, a symbol apart from τ on, centred and made orthonormal,

    match(τ, f) = Σ_channels |Σ_k m_k a_k* exp(-2πj f k)|² / Σ_k |a_k|²

is the share of the training a that the best linear mix of the channels explains. One FFT gives it for all f.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import betainccinv

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.signals.receiver.pulse import MatchedFilter
from sixport_daq.signals.receiver.samples import Samples
from sixport_daq.signals.receiver.training import PROBE, on_line

LARGEST_OFFSET = 0.3  # of the symbol rate; further out, too little of the signal passes the filter
_STARTS = 512  # symbols at which the training may start, tried at once
_CHANCE = 1e-10  # that one instant and offset matches by chance; a million symbols have 3e8 of them
_ALTERNATIVE = 0.7  # of the best match: a place so good is tried too, as the training may repeat itself in part
_MOST_ALTERNATIVES = 16
_LONGEST = 512  # symbols of the training that decide between rivals
_RIDGE = 1e-5  # of the channels' power: what is weaker is rounding, and is not scaled up
_FINE = np.arange(-4, 5) / 8  # symbols around a match


class Found(NamedTuple):
    time: float  # of the first training symbol, in samples
    offset: float  # of the carrier, in cycles a symbol
    match: float


def _matches(outputs: Array, training: Array, padding: int) -> tuple[Array, Array]:
    """The best match and its offset, each (places,), of (places, channels, N) outputs."""
    outputs = outputs - outputs.mean(axis=2, keepdims=True)
    power = outputs @ outputs.mT
    ridge = _RIDGE * np.trace(power, axis1=1, axis2=2)[:, None, None] + 1e-12
    white = np.linalg.inv(np.linalg.cholesky(power + ridge * np.eye(power.shape[1]))) @ outputs
    size = fft.next_fast_len(padding * len(training))
    probe = (training - training.mean()).conj()
    spectra = fft.fft(white.astype(np.float32) * (probe / np.linalg.norm(probe)).astype(np.complex64), size)
    offsets = fft.fftfreq(size)
    match = abs2(spectra).sum(axis=1) * (np.abs(offsets) <= LARGEST_OFFSET)
    return match.max(axis=1), offsets[match.argmax(axis=1)]


def _filtered(samples: Samples, pulse: MatchedFilter, instants: Array) -> Array:
    """(instants, channels), of readings scaled to about 1. Missing samples count as the mean."""
    first = int(instants.min()) - pulse.half - 1
    values, _ = samples.take(first, int(instants.max()) + pulse.half + 2)
    there = np.isfinite(values).all(axis=1)
    centred = np.zeros_like(values)
    if there.any():
        centred[there] = values[there] - values[there].mean(axis=0)
    return np.asarray(pulse.at(instants - first, len(values)) @ (centred / (centred.std(axis=0) + 1e-30)))


def _best_of(samples: Samples, pulse: MatchedFilter, training: Array, times: Array) -> Found:
    instants = times[:, None] + pulse.period * np.arange(len(training))
    outputs = _filtered(samples, pulse, instants.ravel()).reshape(*instants.shape, -1)
    match, offset = _matches(outputs.mT, training, 16)
    return Found(float(times[best := match.argmax()]), float(offset[best]), float(match[best]))


def places(samples: Samples, pulse: MatchedFilter, training: Array) -> Iterator[Found]:
    """The places that match better than chance allows, from the earliest on. Earlier samples are forgotten."""
    probe, period, start = training[:PROBE], pulse.period, -1.0 * pulse.period
    freedom = 0.5 if on_line(probe) else 1.0  # real symbols match by chance more easily
    while start < samples.end:
        samples.forget(start - 4 * pulse.half)
        times = start + period / 2 * np.arange(2 * (_STARTS + 2 * len(probe)))
        outputs = _filtered(samples, pulse, times)
        channels = outputs.shape[1]
        needed = betainccinv(freedom * channels, freedom * (len(probe) - 1 - channels), _CHANCE)
        windows = sliding_window_view(outputs, 2 * len(probe) - 1, axis=0)[..., ::2]
        match = _matches(windows[: 2 * _STARTS], probe, 2)[0]
        if not (match > needed).any():
            start += _STARTS * period
            continue
        first = int((match > needed).argmax())
        match = _matches(windows[first : first + 2 * len(probe)], probe, 2)[0]
        alternatives = np.argsort(-match)[:_MOST_ALTERNATIVES]
        alternatives = times[first + alternatives[match[alternatives] >= _ALTERNATIVE * match.max()]]
        if np.ptp(alternatives) > period:
            alternatives = np.array([_best_of(samples, pulse, training[:_LONGEST], alternatives).time])
        found = _best_of(samples, pulse, probe, alternatives[0] + period * _FINE)
        yield found
        start = max(found.time, times[first]) + period
