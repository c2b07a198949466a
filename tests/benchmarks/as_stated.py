"""Small calibrations whose only faults are exactly those that the kit states. Here 95 % must mean 95 %."""

from dataclasses import replace

import numpy as np

from sixport_daq import CalibrationRejected, SixportError, calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import LEVEL
from tests.benchmarks.drawing import BANDS
from tests.helpers import random_gamma, score, take_readings, true_gammas

REPEATABILITY = 0.0007
GROSS = 0.2


def error(random, size, frequency):
    """One draw that persists over frequency, turning as a stray reflection a few centimetres away does."""
    return size * (random.normal() + 1j * random.normal()) * np.exp(-2j * np.pi * frequency * random.uniform(0, 3e-10))


def draw(seed):
    random = np.random.default_rng([seed, 4])
    junction = list(BANDS)[seed % 3]
    bench = SimulatedBench(junction, ("diode", "diode", "log", "power")[seed % 4], seed=seed)
    frequency, exact = np.linspace(*BANDS[junction], random.integers(3, 12)).round(), simulated_kit()
    stated = {name: {"uncertainty": random.uniform(0.001, 0.006)} for name in names_to_fit(exact)}
    standards = {name: exact.standards[name].model_copy(update=change) for name, change in stated.items()}
    kit = replace(exact, standards=standards, repeatability=REPEATABILITY)
    actual = {
        name: gamma + error(random, standards[name].uncertainty, frequency) + error(random, REPEATABILITY, frequency)
        for name, gamma in true_gammas(kit, frequency).items()
    }
    return random, bench, kit, frequency, actual


def sound_run(seed):
    """The share of points inside their 95 % ellipse, or None if the calibration was turned down."""
    random, bench, kit, frequency, actual = draw(seed)
    try:
        calibration = calibrate(take_readings(bench, actual, frequency), kit, detector=bench.detectors.law)
    except SixportError:
        return None
    truth = random_gamma(random, (len(frequency), 12))
    connected = {f"load {n}": gamma + error(random, REPEATABILITY, frequency) for n, gamma in enumerate(truth.T)}
    sweep = solve(take_readings(bench, connected, frequency, [LEVEL], dark=0), calibration)
    return np.mean(score(sweep, truth.ravel()).chi2 <= 5.991)


def wrong_run(seed):
    """Whether the one wrong standard, and no other, is named."""
    random, bench, kit, frequency, actual = draw(seed)
    wrong = random.choice(list(actual))
    defined = actual[wrong]
    while np.abs(actual[wrong] - defined).min() < GROSS:
        actual[wrong] = random_gamma(random, ()) * np.exp(-2j * np.pi * frequency * random.uniform(0, 3e-10))
    try:
        calibrate(take_readings(bench, actual, frequency), kit, detector=bench.detectors.law)
    except SixportError as problem:
        return isinstance(problem, CalibrationRejected) and problem.suspects == (wrong,)
    return False
