"""Simulated radar captures with what a real module adds, and the textbook's answers to them."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import least_squares
from scipy.signal import detrend, lfilter, periodogram

from sixport_daq import calibrate, to_iq
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.core.units import LIGHT_SPEED
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import LEVEL, physics_of
from sixport_daq.sim.devices import Target
from tests.helpers import kit_readings

RATE, SETTLING = 100.0, 12.0  # samples a second; and seconds for which a coupling capacitor has been charging
FRONTS = ("I and Q", "diode", "log", "power", "calibrated diode", "calibrated log")


@dataclass(frozen=True)
class Scene:
    """Lengths are those at 24 GHz, and grow with the wavelength."""

    vibration: float = 0.0  # metres peak at about 3 Hz; else a breath of 3 to 5 mm and a pulse of 50 µm
    coupling: float = 0.0  # hertz, as the parts are marked; each channel's capacitor is off by 5 % RMS
    told: bool = False  # whether the radar is told of the coupling
    second: float = 0.0  # another moving echo, as a share of the first
    source: float = 0.0  # dB by which the source drifts
    offsets: float = 0.0  # volts by which each offset drifts
    fade: float = 0.0  # share by which the echo's strength changes


SCENES = {
    "Clean": Scene(),
    "Fading by 30 %": Scene(fade=0.3),
    "AC-coupled at 0.1 Hz, told": Scene(coupling=0.1, told=True),
    "AC-coupled at 0.1 Hz, not told": Scene(coupling=0.1),
    "Second reflector of 10 %": Scene(second=0.1),
    "Second reflector of 30 %": Scene(second=0.3),
    "Source drifts by 0.2 dB": Scene(source=0.2),
    "Offsets drift by 2 mV": Scene(offsets=2e-3),
    "Vibration of 0.15 mm": Scene(vibration=0.15e-3),
    "Vibration of 0.3 mm": Scene(vibration=0.3e-3),
    "Vibration of 0.5 mm": Scene(vibration=0.5e-3),
}


class Shot(NamedTuple):
    values: np.ndarray
    truth: np.ndarray  # metres
    tones: dict  # amplitude by rate
    frequency: float
    calibration: object


def _bench(junction, detector, frequency):
    return SimulatedBench(f"{junction}@{frequency / 1e9:g}GHz", detector, seed=len(junction))


@cache
def _calibration(junction, detector, frequency):
    kit, bench = simulated_kit(), _bench(junction, detector, frequency)
    return calibrate(kit_readings(bench, kit, np.array([frequency])), kit, detector=detector)


def _sines(tones, random):
    phases = random.uniform(0, 2 * np.pi, len(tones))
    return lambda t: sum(a * np.sin(2 * np.pi * f * t + p) for (f, a), p in zip(tones.items(), phases, strict=True))


def _wander(time, random):
    """From 0 to ±1 over the capture: a ramp, a warming up, or a slow swing."""
    x = time.clip(0) / time[-1]
    course = (x, 1 - np.exp(-3 * x), np.sin(random.uniform(3, 8) * x + random.uniform(0, 6)))[random.integers(3)]
    return random.choice([-1, 1]) * course / np.ptp(course)


def coupled(volts, corners, rate=RATE):
    """A capacitor in series and a resistor to ground: the output is the input less the capacitor's voltage."""
    held = []
    for column, corner in zip(volts.T, corners, strict=True):
        decay = np.exp(-(step := 2 * np.pi * corner / rate))
        newest = 1 - (1 - decay) / step
        held.append(column.mean() + lfilter([newest, 1 - decay - newest], [1, -decay], column - column.mean()))
    return volts - np.transpose(held)


def shot(scene, front, seed, seconds=20.0, motion=None):
    """Even seeds are at 24 GHz and odd ones at 2.4 GHz."""
    random, frequency = np.random.default_rng([seed, FRONTS.index(front), 29]), (24e9, 2.4e9)[seed % 2]
    scale, time = 24e9 / frequency, np.arange(-SETTLING * RATE * bool(scene.coupling), seconds * RATE) / RATE
    breath = random.uniform(0.2, 0.33)
    tones = {breath: random.uniform(3e-3, 5e-3), breath * random.choice([3.5, 4.5, 5.5]): 50e-6}
    tones = {random.uniform(2.5, 3.5): scene.vibration} if scene.vibration else tones
    tones = {rate: scale * size for rate, size in tones.items()}
    size, fixed = random.uniform(0.1, 0.3), random.uniform(0.05, 0.3) * np.exp(2j * np.pi * random.random())
    fading = _sines({random.uniform(0.03, 0.08): scene.fade}, random)
    first = Target(motion or _sines(tones, random), lambda t: size * (1 + fading(t)), fixed, random.uniform(0.5, 1))
    other = _sines({random.uniform(0.15, 0.8): scale * random.uniform(1e-3, 4e-3)}, random)
    second = Target(other, lambda _: scene.second * size, 0, random.uniform(1, 2))
    decibels, calibration = scene.source * _wander(time, random), None

    def gamma(hertz):
        return first.gamma(hertz, time) + second.gamma(hertz, time)

    if front == "I and Q":  # two mixers, 5 % and 3° RMS from a pair, whose offsets are the oscillator's leakage
        wave, (gain, skew) = gamma(frequency) + 0.3, random.normal([1, 0], 0.05)
        volts = 0.3 * np.column_stack([wave.real, gain * (wave * np.exp(1j * skew)).imag])
        volts *= 10 ** (decibels[:, None] / 20)
        volt, noise = 1.0, random.normal(0, 1.5e-4, volts.shape)
    else:
        names = (random.choice(["ring", "correlator", "li-bosisio"]), front.split()[-1], frequency)
        physics = physics_of(_bench(*names))
        waves = physics.presented(gamma, (), np.full(len(time), frequency))
        volts = physics.outputs(frequency, LEVEL + decibels, waves, physics.climate.celsius())
        volt = 1.0 if front != "power" else volts.mean() / 0.1  # a power meter's zero drifts by the same share
        noise, calibration = physics.noisy(volts) - volts, _calibration(*names) if "calibrated" in front else None
    if scene.coupling:
        volts = coupled(volts, scene.coupling * random.normal(1, 0.05, volts.shape[1])) + 1.65 * volt
    volts = volts + noise + volt * scene.offsets * np.transpose([_wander(time, random) for _ in volts.T])
    return Shot(volts[time >= 0], first.motion(time[time >= 0]), tones, frequency, calibration)


def _circle(x, y):
    """Kåsa's fit, and from there the geometric one."""
    a, b, c = np.linalg.lstsq(np.column_stack([2 * x, 2 * y, np.ones(len(x))]), x * x + y * y)[0]
    start = [a, b, np.sqrt(c + a * a + b * b)]
    a, b, _ = least_squares(lambda p: np.hypot(x - p[0], y - p[1]) - p[2], start, method="lm").x
    return np.arctan2(y - b, x - a)


def _ellipse(x, y):
    """Fitzgibbon's direct fit, in the form of Halíř and Flusser."""
    square, plain = np.column_stack([x * x, x * y, y * y]), np.column_stack([x, y, np.ones(len(x))])
    rest = -np.linalg.lstsq(plain, square)[0]
    scatter = square.T @ (square + plain @ rest)
    vectors = np.linalg.eig(np.array([scatter[2] / 2, -scatter[1], scatter[0] / 2]))[1].real
    a, b, c = best = vectors[:, np.argmax(4 * vectors[0] * vectors[2] - vectors[1] ** 2)]
    form = np.array([[a, b / 2], [b / 2, c]])
    centre = np.linalg.solve(-2 * form, (rest @ best)[:2])
    return np.angle((np.column_stack([x, y]) - centre) @ np.linalg.cholesky(form * np.sign(a)) @ [1, 1j])


def textbook(taken, corner=0.0):
    """Metres by the arctangent, after a circle fit and after an ellipse fit, and first any inverse filter.

    Four detectors give I and Q by their calibration, or else as their two principal components.
    """
    values = taken.values - taken.values.mean(axis=0)
    if corner:
        values = values + detrend(2 * np.pi * corner * cumulative_trapezoid(values, dx=1 / RATE, axis=0, initial=0), 0)
    if taken.calibration:
        gamma = to_iq(taken.values, taken.calibration, taken.frequency, rate=RATE).iq
        values = np.column_stack([gamma.real, gamma.imag])
    x, y = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)[2][:2] @ (values / values.std()).T
    return [LIGHT_SPEED / taken.frequency / (4 * np.pi) * np.unwrap(fit(x, y)) for fit in (_circle, _ellipse)]


class Chest(NamedTuple):
    """Courses of the time in seconds: metres, and the rates in hertz."""

    motion: object
    breathing: object
    heartbeat: object


def _cycles(hertz, uneven, seconds, random):
    """The times at which cycles begin. Each has a length of its own, around a rate that wanders by 10 %."""
    times, phase = [-SETTLING - 10], random.uniform(0, 7)
    while times[-1] < seconds + 10:
        times.append(times[-1] + np.exp(random.normal(0, uneven)) / hertz / (1 + 0.1 * np.sin(times[-1] / 25 + phase)))
    return np.array(times)


def chest(seed, seconds, uneven=0.05, pulse=0.2e-3, depth=4e-3):
    """A breath rises, falls more slowly and rests. A beat is a short knock, with strong overtones."""
    random = np.random.default_rng([seed, 31])
    breaths = _cycles(random.uniform(0.17, 0.4), uneven, seconds, random)
    beats = _cycles(random.uniform(0.9, 1.8), 0.02, seconds, random)
    depths, rise = depth * np.exp(random.normal(0, 2 * uneven, len(breaths))), random.uniform(0.3, 0.45)
    sharpness = random.uniform(1, 4)

    def motion(time):
        number, x = np.divmod(np.interp(time, breaths, np.arange(len(breaths))), 1)
        breath = np.sin(np.pi / 2 * np.interp(x, [0, rise, 0.85], [0, 1, 2])).clip(0) ** sharpness
        beat = np.interp(time, beats, np.arange(len(beats))) % 1
        return depths[number.astype(int)] * breath + pulse * np.exp(-(((beat - 0.5) / 0.12) ** 2))

    def rate_of(times):
        return lambda time: 1 / np.diff(times)[np.searchsorted(times, time) - 1]

    return Chest(motion, rate_of(breaths), rate_of(beats))


def mean_rate(course, centres, window):
    """Over the window around each centre, with the weights that a Hann window gives to a line's power."""
    return np.array(
        [
            np.average(course(one + window * np.linspace(-0.5, 0.5, 301)), weights=np.hanning(301) ** 2)
            for one in centres
        ]
    )


def highest_peak(metres, band):
    frequency, power = periodogram(metres, RATE, "hann", 8 * len(metres), "linear")
    return frequency[np.argmax(power * (band[0] <= frequency) * (frequency <= band[1]))]
