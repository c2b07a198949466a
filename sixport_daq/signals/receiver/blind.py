"""What a signal shows with no training: the plane of I and Q among the readings, its timing, and its carrier.

Powers are  c + u_I I + u_Q Q + u_P |x|².  With u_P taken out, their two strongest directions are I and Q, up to a
turn and a mirror. Timing comes from the line in |x|² at the symbol rate (Oerder and Meyr 1988), and the carrier from
the line in the power of x that undoes the constellation's symmetry. The first decisions then serve as a training.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft

from sixport_daq.core.arrays import Array, abs2, as_xy
from sixport_daq.signals.converter import Converter
from sixport_daq.signals.modulation import Constellation
from sixport_daq.signals.receiver.front import Front, with_constant
from sixport_daq.signals.receiver.loop import Loop
from sixport_daq.signals.receiver.pulse import MatchedFilter
from sixport_daq.signals.receiver.samples import EvenSamples, Match
from sixport_daq.signals.receiver.smoothing import Gain

WINDOW, SHORTEST = 2048, 256  # symbols that are looked at, at most and at least
_CHUNK, _QUIET = 16, 0.1  # symbols whose power is taken; and the share of the strongest below which there is no signal
_BENDS = np.outer([-1, 1], np.geomspace(0.02, 0.8, 10)).ravel()  # of exp(bend s), with s of unit RMS
_FLAT = 0.02  # of u_P's square: with less of it outside the plane of I and Q, that part is not relied on
_CLOCK = 0.003  # the share by which the symbol rate may be off
_LINE = 16.0  # times the mean power of the spectrum: a line that is no chance
_PADDING = 16
_ROUNDS = 6  # of deciding and fitting
_WEAK_Q = 0.5  # of I's gain


def _unexplained(powers: Array, by: Array) -> Array:
    mix = with_constant(by)
    return np.asarray(powers - mix @ np.linalg.lstsq(mix, powers)[0])


def _axes(powers: Array, round_: bool) -> Array:
    """(channels, 2) weights of I and Q for centred powers: of the same power if `round_`, else of the same gain."""
    strengths, directions = np.linalg.eigh(powers.T @ powers / len(powers))
    plane, scale = directions[:, :-3:-1].copy(), np.maximum(strengths[:-3:-1], 1e-6 * strengths[-1] + 1e-300) ** -0.5
    if not round_:  # Q may then be weaker than |x|², and than the laws' bends
        rest = _unexplained(powers, (powers @ plane[:, :1] * scale[0]) ** [1, 2, 3]) @ directions[:, :-1]
        plane[:, 1], scale = directions[:, :-1] @ np.linalg.eigh(rest.T @ rest)[1][:, -1], np.ones(2)
    if powers.shape[1] == 2:
        return np.asarray(plane * scale)
    square = ((powers @ plane * scale) ** 2).sum(axis=1)
    bowl = powers.T @ (square - square.mean())  # u_P, as |x|² is not correlated with I or Q
    within = bowl @ plane
    outside = bowl - plane @ within  # shows |x|² alone, and so takes it out of I and Q
    return np.asarray((plane - np.outer(outside, within) / (outside @ outside + _FLAT * bowl @ bowl + 1e-300)) * scale)


def with_quadrature(front: Front, powers: Array, pull: float) -> Front:
    """Symbols on a line teach nothing of Q, so a fit ignores it, and would lose them as the carrier turns.

    Q is then taken from the (samples, powers) themselves: the strongest direction that is neither I nor |x|².
    And all weights move by the share `pull` towards those two directions, with the same gain for both.
    """
    channels = 2 if front.calibrated else powers.shape[1]
    if len(powers := powers[np.isfinite(powers).all(axis=1)]) < SHORTEST:
        return front
    centred, weights = powers - (middle := powers.mean(axis=0)), front.weights.copy()
    axes = _axes(centred[:, :channels], False)
    along, across = np.linalg.lstsq(centred[:, :channels] @ axes + 0j, centred @ weights[1:])[0]
    has = (across / along).imag if along else 1
    plain = np.pad(along * axes @ [1, 1j * np.copysign(1, has)], (0, len(middle) - channels))
    change = pull * (plain - weights[1:])
    if abs(has) < _WEAK_Q:
        change[:channels] += (1 - pull) * 1j * along * (np.copysign(1, has) - has) * axes[:, 1]
    weights += np.append(-middle @ change, change)
    return replace(front, weights=weights)


def _straightened(values: Array) -> Array:
    """Readings through the law that brings them nearest to a paraboloid over I and Q, where powers lie."""
    scaled = (values - values.mean(axis=0)) / (values.std(axis=0).mean() + 1e-300)

    def misfit(powers: Array) -> float:
        xy = (powers := powers - powers.mean(axis=0)) @ _axes(powers, True)
        rest = _unexplained(powers, np.column_stack([xy, (xy**2).sum(axis=1)]))
        return float(rest.std() / (powers.std() + 1e-300))

    return np.asarray(min((np.expm1(bend * scaled.clip(-6, 6)) / bend for bend in _BENDS), key=misfit))


def _line(values: Array, middle: float, width: float) -> tuple[float, complex, float]:
    """The strongest line within `width` of `middle`, in cycles a value: frequency, phasor, and power over the usual."""
    spectrum = fft.fft(values, fft.next_fast_len(_PADDING * len(values)))
    off = (fft.fftfreq(len(spectrum)) - middle + 0.5) % 1 - 0.5
    best = np.argmax(abs2(spectrum) * (abs(off) <= width))
    usual = np.median(abs2(spectrum)[abs(off) < max(width, 0.02)]) / np.log(2)
    return middle + off[best], spectrum[best] / len(values), abs2(spectrum[best]) / (usual + 1e-300)


def _decisions(powers: Array, pulse: MatchedFilter, constellation: Constellation) -> tuple[Match, Array] | None:
    """Of (samples, channels) powers. None if they show no symbols."""
    powers, number = powers - powers.mean(axis=0), np.arange(len(powers))
    axes = _axes(powers, constellation.order > 2)
    if len(axes) == 2 and np.linalg.det(axes) < 0:  # I and Q that are given are not mirrored
        axes = axes[:, ::-1]
    iq, lag = powers @ axes @ [1, 1j], max(int(pulse.period / 2), 1)
    omega = np.angle(np.vdot(iq[:-lag], iq[lag:])) / lag

    def filtered(columns: Array, instants: Array, slope: bool = False) -> Array:
        return np.asarray(pulse.at(instants, len(iq), slope) @ (columns.T * np.exp(-1j * omega * number)).T)

    first, last = pulse.half + pulse.period, len(iq) - pulse.half - 2 * pulse.period
    square = abs2(filtered(iq, np.arange(first, last, pulse.period / 4)))
    rate, phasor, strength = _line(square - square.mean(), 1 / 4, _CLOCK / 4)
    if strength < _LINE:
        return None
    period = pulse.period / 4 / rate
    instants = np.arange(first + period * (-np.angle(phasor) / (2 * np.pi) % 1), last, period)
    fold = round(2 * np.pi / constellation.symmetry)
    omega += 2 * np.pi * _line(filtered(iq, instants) ** fold, 0, 0.5)[0] / fold / period
    raw, whole = filtered(iq, instants), np.ones(len(instants), dtype=bool)
    raw /= np.sqrt(abs2(raw).mean())

    # The fit is free of any law, and takes in the nearest echoes and what is left of timing.
    scaled = powers / powers.std()
    curved = np.column_stack([np.ones(len(iq)), scaled, scaled**2])
    slopes = filtered(iq, instants, slope=True)
    beside = (filtered(iq, instants + shift * period) for shift in (-1, 1))
    mix = np.column_stack([filtered(curved, instants), *beside, slopes, slopes * np.linspace(-1, 1, len(slopes))])
    early = raw[: SHORTEST // 2]
    turn = np.angle(np.sum(early**fold) / np.sum(constellation.points**fold)) / fold
    start, noise = np.sqrt(abs2(early).mean()) * np.exp(1j * turn), min(constellation.spacing, 1) ** 2 / 12
    gain = Gain(np.empty(0))
    for _ in range(_ROUNDS):
        gain = Gain(Loop(constellation, noise, gain.shares).follow(raw, whole, raw[:0], start))
        gain = gain.refined(raw, constellation.nearest(raw / gain.factor), whole)
        meant, start = constellation.nearest(raw / gain.factor), gain.factor[0]
        if constellation.order > 2:
            raw = mix @ np.linalg.lstsq(mix, meant * gain.factor, 1e-6)[0]
        noise = abs2(raw / gain.factor - meant).mean() + 1e-9
    offset = (omega * period + gain.turning) / (2 * np.pi)
    return Match(float(instants[0]), float(offset), pulse.period / period - 1), meant


def guesses(
    samples: EvenSamples, pulse: MatchedFilter, constellation: Constellation, calibrated: Converter | None
) -> Iterator[tuple[Match, Array]]:
    """Places that show symbols, from the earliest on, with the first decisions there. Earlier samples are forgotten."""
    chunk, start = int(_CHUNK * pulse.period), 0
    while start < samples.end:
        samples.forget(start - 4 * pulse.half)
        values, flags = samples.take(start, start + chunk * (WINDOW // _CHUNK))
        whole = (flags & samples.spoilt).reshape(-1, chunk).max(axis=1) == 0
        power = np.where(whole, values.reshape(len(whole), chunk, -1).var(axis=1).sum(axis=1), 0)
        loud = np.append(power > _QUIET * np.quantile(power, 0.9), False)
        if (quiet := int(loud.argmax()) if loud.any() else len(power)) > 0:
            start += quiet * chunk
            continue
        values = values[: int(loud.argmin()) * chunk]
        if len(values) >= SHORTEST * pulse.period + 2 * pulse.half:
            powers = as_xy(calibrated.convert(values)[0]) if calibrated else values
            powers = _straightened(powers) if powers.shape[1] > 2 else np.nan_to_num(powers)
            if found := _decisions(powers, pulse, constellation):
                yield found[0]._replace(time=start + found[0].time), found[1]
        start += max(len(values) // 2, chunk)
