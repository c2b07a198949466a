"""What the detectors read, many samples at a time: of a radar's target, a signal at the test port, and pulses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

from sixport_daq.core.arrays import Array
from sixport_daq.sim.bench import SimulatedBench, physics_of
from sixport_daq.sim.devices import Target
from sixport_daq.sim.modulation import ModulatedSignal
from sixport_daq.sim.physics import LEVEL, Physics

_VIDEO_STEPS = 16  # a symbol, at least, in which a video filter is integrated
_PULSE_STEPS = 4  # and a sample of a pulsed source
_AT_ONCE = 32768  # samples


def radar_readings(bench: SimulatedBench, target: Target, frequency: float, seconds: Array) -> Array:
    """(samples, 4) as the bench's detectors give them, with all its effects. The target reflects harmonics too."""
    physics = physics_of(bench)
    tones = physics.presented(lambda hertz: target.gamma(hertz, seconds), (), np.full(len(seconds), frequency))
    return physics.digitised(physics.noisy(physics.outputs(frequency, LEVEL, tones, physics.climate.celsius())))


def _outputs(physics: Physics, frequency: float, level: float, wave: Array) -> Array:
    """A wave x that is sent in acts as Γ = x / (1 + Γs x) would, where Γs is the test port's own reflection."""
    s, ends = physics.s_matrix(frequency), physics.match * np.exp(-4j * np.pi * frequency * physics.match_delay)
    ends[1] = 0
    own = np.linalg.solve(np.eye(6) - s * ends, s)[1, 1]
    parts = np.array_split(wave / (1 + own * wave), len(wave) // _AT_ONCE + 1)
    return np.vstack([physics.response(physics.tones(frequency, level, part[None])[..., 0] ** 2) for part in parts])


def _filter(outputs: Array, bandwidths: Array, step: float) -> None:
    """One pole behind each detector, in place: the exact response to an input that is straight between two instants."""
    for column, bandwidth in zip(outputs.T, bandwidths, strict=True):
        decay = np.exp(-(poles := 2 * np.pi * bandwidth * step))
        newest = 1 - (1 - decay) / poles
        column[:] = column[0] + lfilter([newest, 1 - decay - newest], [1, -decay], column - column[0])


def arriving_noise(signal: ModulatedSignal, seconds: Array, snr: float, random: np.random.Generator) -> Array:
    """At evenly spaced `seconds`, for an Es/N0 in dB."""
    step = (seconds[-1] - seconds[0]) / (len(seconds) - 1)
    power = signal.size**2 / (signal.symbol_rate * step) / 10 ** (snr / 10)
    return random.normal(0, np.sqrt(power / 2), 2 * len(seconds)).view(complex)


def received(
    bench: SimulatedBench,
    signal: ModulatedSignal,
    seconds: Array,
    *,
    frequency: float = 2.45e9,
    level: float = LEVEL,
    snr: float | None = None,
    video_bandwidth: float | None = None,
    gain_drift: float = 0.0,
) -> Array:
    """D3 to D6 (samples, 4) at rising `seconds`, with the detectors' own noise and offsets.

    `snr` is Es/N0 in dB, of white noise that arrives with the signal. `video_bandwidth`, in hertz, is that of one pole
    behind each detector; theirs differ by a tenth. `gain_drift` is the RMS by which their gains have moved at the end.
    """
    physics, random = physics_of(bench), np.random.default_rng([signal.seed, 33])
    step = (seconds[-1] - seconds[0]) / (len(seconds) - 1)
    finer = int(np.ceil(_VIDEO_STEPS * signal.symbol_rate * step)) if video_bandwidth else 1
    instants = np.linspace(seconds[0], seconds[-1], finer * (len(seconds) - 1) + 1) if video_bandwidth else seconds
    wave = signal.wave(instants)
    if snr is not None:
        noise = arriving_noise(signal, seconds, snr, random)
        wave += CubicSpline(seconds, noise)(instants) if video_bandwidth else noise
    outputs = _outputs(physics, frequency, level, wave)
    if video_bandwidth:
        _filter(outputs, video_bandwidth * random.lognormal(0, 0.1, 4), step / finer)
        outputs = CubicSpline(instants, outputs)(seconds)
    outputs *= 1 + np.outer(np.linspace(0, gain_drift, len(seconds)), random.normal(size=4))
    return physics.noisy(outputs)


@dataclass(frozen=True)
class PulsedSource:
    """Times are in seconds. The wave's edges are raised cosines, and `width` lies between their middles."""

    width: float
    period: float
    rise: float = 0.0  # the whole of an edge
    droop: float = 0.0  # dB from a pulse's start to its end
    jitter: float = 0.0  # RMS of each pulse's start
    on_off: float = 80.0  # dB
    delay: float = 0.0  # of the first pulse
    seed: int = 0

    def since_start(self, seconds: Array) -> Array:
        """Of the nearest pulse."""
        number = np.round((seconds - self.delay - self.width / 2) / self.period).astype(int)
        late = np.random.default_rng([self.seed, 34]).normal(0, self.jitter, np.ptp(number) + 1)
        return np.asarray(seconds - self.delay - number * self.period - late[number - number.min()])

    def decibels(self, since: Array) -> Array:
        """Relative to the generator's level."""
        inside = np.minimum(since, self.width - since) / max(self.rise, 1e-15)
        droop = 10 ** (-self.droop * (since / self.width).clip(0, 1) / 20)
        wave = droop * (1 + np.sin(np.pi * inside.clip(-0.5, 0.5))) / 2
        return np.asarray(10 * np.log10(wave**2 + 10 ** (-self.on_off / 10)))


def pulsed_readings(
    bench: SimulatedBench,
    source: PulsedSource,
    gamma: complex | Callable[[Array], Array],
    rate: float,
    count: int,
    *,
    frequency: float = 2.45e9,
    level: float = LEVEL,
    video_bandwidth: float | None = None,
    offset_change: float = 0.0,
    noise: float = 0.0,
) -> Array:
    """D3 to D6 (count, 4) from the time 0, of a load whose `gamma` may be a function of the time in the pulse.

    `video_bandwidth` is as in `received`. `offset_change` is the RMS by which the offsets have moved since the
    calibration, and `noise` what a fast readout adds; both are in the detectors' unit.
    """
    physics, random = physics_of(bench), np.random.default_rng([source.seed, 35])
    finer = _PULSE_STEPS if video_bandwidth else 1
    since = source.since_start(np.arange(count * finer) / (finer * rate))
    # All that is off for long is alike, and is worked out once.
    moments, moment = np.unique(
        since.clip(-source.rise - 1e-12, source.width + source.rise + 1e-12), return_inverse=True
    )
    parts = []
    for part in np.array_split(moments, len(moments) // _AT_ONCE + 1):
        load = gamma(part.clip(0, source.width)) if callable(gamma) else np.array([gamma])
        tones = physics.presented(lambda _: load, (), np.full(len(load), frequency))  # noqa: B023 (called at once)
        parts.append(physics.outputs(frequency, level + source.decibels(part), tones, physics.climate.celsius()))
    outputs, bandwidths = np.vstack(parts)[moment], random.lognormal(0, 0.1, 4)
    if video_bandwidth:
        _filter(outputs, video_bandwidth * bandwidths, 1 / (finer * rate))
    added = random.normal(0, offset_change, 4) + random.normal(0, noise, (count, 4))
    return physics.digitised(physics.noisy(outputs[::finer]) + added)
