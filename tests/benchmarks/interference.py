"""Simulated benches with and without a neighbour's bursts: error, honesty, counts and false findings.

python -m tests.benchmarks.interference
"""

import warnings
from itertools import product

import numpy as np

from sixport_daq import calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.arrays import as_xy
from sixport_daq.core.results import as_columns
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from tests.benches import random_devices, random_two_ports, read_kit, read_loads

GRID = np.linspace(2.3e9, 2.6e9, 7)
KINDS = [(1, "diode"), (1, "log"), (1, "power"), (2, "diode")]
# The share of readings hit, the bursts' dBm, and the repeats
CASES = [(0.15, -25, 5), (0.6, -25, 8), (0.05, -12, 4), (0.3, -35, 5), (0.3, -45, 8), (0.3, -20, 2), (0.15, -20, 1)]
INSIDE = {1: 5.991, 2: 15.507}


def bench(ports, detector, seed, **effects):
    return (SimulatedBench, SimulatedDualBench)[ports - 1](detector=detector, seed=seed, effects=effects or None)


def scored(points, truth):
    error = as_xy(as_columns(points.s_matrix - truth)).reshape(len(points), -1)
    chi2 = np.einsum("na,nab,nb->n", error, np.linalg.inv(points.covariance), error)
    return np.sqrt((error**2).sum(axis=1).mean()) / points.ports, np.mean(chi2 < INSIDE[points.ports])


def main():
    for seed, (ports, detector) in product(range(2), KINDS):
        kit = simulated_kit(ports == 2)
        calibration = calibrate(read_kit(bench(ports, detector, seed), kit, GRID, averages=2), kit)
        for number, (share, level, repeats) in enumerate(CASES):
            loads = (random_devices, random_two_ports)[ports - 1](np.random.default_rng([seed, number]), 8 // ports)
            truth = np.concatenate([load(GRID) for load in loads.values()]).reshape(-1, ports, ports)
            clean, hit = (
                read_loads(bench(ports, detector, seed, **effects), loads, GRID, averages=repeats)
                for effects in ({}, {"bursts": share, "burst_level": level})
            )
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                quiet, result = solve(clean, calibration), solve(hit, calibration)
            plain = record_of(calibration).correction.plain_points(hit)
            found = sum(load["hit"] for load in result.metadata.get("interference", {}).values())
            print(
                f"{ports} {detector:5} {share:.2f} {level} dBm x{repeats}: clean {scored(quiet, truth)[0]:.4f}",
                "{1:.0%}, plain {2:.4f}, now {3:.4f} {4:.0%};".format(
                    *scored(quiet, truth), scored(plain, truth)[0], *scored(result, truth)
                ),
                f"{found} of {((hit.values != clean.values).any(axis=1) & ~hit.dark).sum()} hits,",
                f"{np.mean(result.flag_bits != 0):.0%} flagged",
                "FALSE" * ("interference" in quiet.metadata),
                "REFRESH" * any("--refresh" in str(one.message) for one in said),
            )


if __name__ == "__main__":
    main()
