"""Pulses against the truth, and what `solve` makes of means over on and off. `python -m tests.benchmarks.pulses`"""

import warnings
from functools import cache

import numpy as np

from sixport_daq import CalibrationRejected, Readings, calibrate, pulses, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.core.intervals import ELLIPSE_95, distance_squared
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.captures import PulsedSource, pulsed_readings
from tests.benches import read_kit
from tests.helpers import random_gamma

FREQUENCY, LEVEL, RATE, WIDTH = 2.45e9, -3.0, 1e6, 60e-6
DUTIES = (0.01, 0.03, 0.1, 0.25, 0.5)
OFFSET_CHANGE = {"diode": 3e-4, "log": 0.0, "power": 1e-7}  # a log detector's cannot be seen in the dark


@cache
def calibrated(detector, seed=0, junction="ring"):
    bench, kit = SimulatedBench(junction, detector, seed=seed), simulated_kit()
    return bench, calibrate(read_kit(bench, kit, np.array([FREQUENCY])), kit, detector=detector)


def captured(bench, gamma, duty=0.1, periods=5, width=WIDTH, source=None, **readout):
    """It starts and ends in the middle of a gap. The detectors' time constant is 1.6 samples."""
    period = width / duty
    shape = {"rise": 2e-6, "droop": 0.2, "jitter": 0.3e-6, "on_off": 60, "delay": (period - width) / 2} | (source or {})
    readout = {"video_bandwidth": 1e5, "level": LEVEL} | readout
    return pulsed_readings(
        bench, PulsedSource(width, period, **shape), gamma, RATE, round(periods * period * RATE), **readout
    )


def averaged(bench, gamma, duty, level=LEVEL, stated=True):
    """One reading of a slow readout, with the noise of any."""
    on, off = (pulsed_readings(bench, PulsedSource(1, 4, delay=at), gamma, 1, 1, level=level) for at in (-0.5, 2))
    return Readings("dut", FREQUENCY, level if stated else np.nan, duty * on + (1 - duty) * off, bench.detectors.unit)


def is_inside(point, gamma):
    return bool(distance_squared(np.array(point.gamma - gamma), point.covariance) < ELLIPSE_95**2)


def coverage(detector, seeds):
    """The share inside the 95 % ellipse, the median error and the share flagged: by duty, and for a steady source."""
    found = {duty: [] for duty in (*DUTIES, 1)}
    for seed in seeds:
        try:
            bench, calibration = calibrated(detector, seed)
        except CalibrationRejected:
            print(detector, f"bench {seed} is left out: its calibration was rejected")
            continue
        for gamma in random_gamma(np.random.default_rng(seed), 2, 0.95):
            for duty in DUTIES:
                values = captured(bench, gamma, duty, 3, source={"seed": seed}, offset_change=OFFSET_CHANGE[detector])
                point = pulses(values, calibration, rate=RATE).mean
                found[duty].append((is_inside(point, gamma), abs(point.gamma - gamma), bool(point.flags)))
            point = solve(averaged(bench, gamma, 1), calibration)[0]
            found[1].append((is_inside(point, gamma), abs(point.gamma - gamma), bool(point.flags)))
    return {
        duty: (a.mean(), np.median(b), c.mean()) for duty, rows in found.items() for a, b, c in [np.transpose(rows)]
    }


def means(detector, stated):
    """Of `solve` on means: how many there were, were neither flagged nor warned of, and were then off as well."""
    counts, random = np.zeros(3, dtype=int), np.random.default_rng(0)
    for seed, junction in enumerate(("ring", "engen", "li-bosisio")):
        bench, calibration = calibrated(detector, seed, junction)
        for level in (-3.0, -8.0, -14.0):
            for duty, gamma in zip(DUTIES * 2, random_gamma(random, 2 * len(DUTIES), 0.95), strict=True):
                with warnings.catch_warnings(record=True, action="always") as said:
                    point = solve(averaged(bench, gamma, duty, level, stated), calibration)[0]
                counts += 1, (silent := not said and not point.flags), silent and not is_inside(point, gamma)
    return counts


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for detector, seeds in (("diode", 30), ("log", 10), ("power", 10)):
        for duty, figures in coverage(detector, range(seeds)).items():
            print(detector, f"duty {duty:.0%}:", "{:.0%} inside, error {:.4f}, {:.0%} flagged".format(*figures))
    for detector, stated in (("diode", True), ("diode", False), ("log", True), ("log", False)):
        words = "{} means, {} pass as sound, {} of them outside their ellipse".format(*means(detector, stated))
        print(detector, "with" if stated else "without", "a level:", words)
