"""What the detectors read, many samples at a time: of a radar's target, and of a signal sent into the test port."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

from sixport_daq.core.arrays import Array
from sixport_daq.sim.bench import SimulatedBench, physics_of
from sixport_daq.sim.devices import Target
from sixport_daq.sim.modulation import ModulatedSignal
from sixport_daq.sim.physics import LEVEL, Physics

_VIDEO_STEPS = 16  # a symbol, at least, in which a video filter is integrated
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
        power = signal.size**2 / (signal.symbol_rate * step) / 10 ** (snr / 10)
        noise = random.normal(0, np.sqrt(power / 2), 2 * len(seconds)).view(complex)
        wave += CubicSpline(seconds, noise)(instants) if video_bandwidth else noise
    outputs = _outputs(physics, frequency, level, wave)
    if video_bandwidth:
        for column, bandwidth in zip(outputs.T, video_bandwidth * random.lognormal(0, 0.1, 4), strict=True):
            # The exact response to an input that is straight between two instants.
            decay = np.exp(-(poles := 2 * np.pi * bandwidth * step / finer))
            newest = 1 - (1 - decay) / poles
            column[:] = column[0] + lfilter([newest, 1 - decay - newest], [1, -decay], column - column[0])
        outputs = CubicSpline(instants, outputs)(seconds)
    outputs *= 1 + np.outer(np.linspace(0, gain_drift, len(seconds)), random.normal(size=4))
    return physics.noisy(outputs)
