"""Bare diodes' changing match, harmonics, and both: what is named, and whether the uncertainty holds.

python -m tests.benchmarks.diode_match [BENCHES OF EACH] [PORTS]
"""

import sys
import warnings
from collections import Counter

import numpy as np

from sixport_daq import CalibrationRejected, SixportWarning, calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.core.intervals import ELLIPSE_95, distance_squared
from sixport_daq.core.notes import NoteKind
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from tests.benches import random_devices, random_two_ports, read_kit, read_loads
from tests.benchmarks.dual import BANDS, template
from tests.benchmarks.timing import median_and_range

LEVELS, USUAL, LOW = (0, -3, -7, -12, -18), -3, -12  # dBm
KINDS = {NoteKind.DIODE_MATCH, NoteKind.HARMONICS, NoteKind.MATCH_OR_HARMONICS}


def calibrated(ports, effects, seed, junction="ring", frequencies=5):
    bench = (SimulatedBench, SimulatedDualBench)[ports - 1](junction, detector="diode", seed=seed, effects=effects)
    kit = simulated_kit() if ports == 1 else template("solt", exact=True)
    readings = read_kit(bench, kit, np.linspace(*BANDS[junction], frequencies), LEVELS)
    return bench, calibrate(readings, kit, detector="diode")


def named(calibration):
    return next((str(note.kind) for note in calibration.notes if getattr(note, "kind", "") in KINDS), "neither")


def chi_square(bench, calibration, level):
    """Of each parameter of random devices, read at this level."""
    frequency = calibration.frequency
    devices = (random_two_ports if bench.feed else random_devices)(np.random.default_rng(0), 12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SixportWarning)
        sweep = solve(read_loads(bench, devices, frequency, (level,)), calibration)
    truth = np.concatenate([device(frequency) for device in devices.values()]).reshape(sweep.s_matrix.shape)
    error = (sweep.s_matrix - truth).mT.reshape(len(truth), -1)
    blocks = np.einsum("niaib->niab", sweep.covariance.reshape(len(truth), error.shape[1], 2, -1, 2))
    return distance_squared(error, blocks).ravel()


def drawn(random, cause):
    match = {"match_shift": np.exp(random.uniform(*np.log([0.03, 0.25]))), "match_level": random.uniform(-16, -4)}
    harmonics = {"second_harmonic": random.uniform(-45, -18), "third_harmonic": random.uniform(-45, -18)}
    return {"match": match, "harmonics": harmonics, "both": match | harmonics}[cause]


def main(count=15, ports=1):
    for number, cause in enumerate(("match", "harmonics", "both")):
        names, errors = Counter(), {USUAL: [], LOW: []}
        for seed in range(100, 100 + count):
            effects = drawn(np.random.default_rng([seed, number]), cause)
            try:
                bench, calibration = calibrated(ports, effects, seed, list(BANDS)[seed % len(BANDS)], 7 - 2 * ports)
            except CalibrationRejected:
                names["rejected"] += 1
                continue
            names[named(calibration)] += 1
            for level, each in errors.items():
                each.append(chi_square(bench, calibration, level))
        print(f"{cause}: named {dict(names)}", flush=True)
        for level, each in errors.items():
            ratio = median_and_range([np.sqrt(one.mean() / 2) for one in each], ".2f")
            print(
                f"  {level} dBm: error/stated {ratio}, {np.mean(np.concatenate(each) <= ELLIPSE_95**2):.1%} inside",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
