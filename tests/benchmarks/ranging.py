"""Distances of simulated targets against the truth. `python -m tests.benchmarks.ranging` prints the figures."""

import warnings

import numpy as np

from sixport_daq import calibrate, distance, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedBench
from tests.benches import read_kit, read_loads

NODES, GRID = np.linspace(2.2e9, 2.7e9, 11), np.linspace(2.2e9, 2.7e9, 51)


def scene(*targets, fixed=0.1 - 0.05j):
    """Metal targets (metres, strength) behind an antenna that reflects `fixed`. An echo falls with the frequency."""

    def gamma(frequency):
        echoes = (size * 2.45e9 / frequency * np.exp(-4j * np.pi * frequency * d / 299_792_458) for d, size in targets)
        return fixed - sum(echoes, np.zeros(len(frequency)))

    return gamma


def trials(bench, calibration, random, count):
    """(count, 4): the error and the uncertainty by the slope, and by the phase (NaN where it was not used)."""
    rows = []
    for _ in range(count):
        metres, size = random.uniform(0.7, 10), 10 ** random.uniform(-1.5, -0.3)
        sweep = solve(read_loads(bench, {"dut": scene((metres, size))}, GRID), calibration)
        found = distance(sweep, reflection_phase=180)
        fine = (found.distance - metres, found.uncertainty) if found.refined else (np.nan, np.nan)
        rows.append([found.by_slope - metres, found.slope_uncertainty, *fine])
    return np.array(rows)


def accuracy(detector, effects=None, benches=10, targets=10):
    """For slope and phase: how many trials gave one, the median and largest error, and RMS error over uncertainty."""
    kit, rows = simulated_kit(), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for seed in range(benches):
            bench = SimulatedBench(detector=detector, seed=seed, effects=effects)
            calibration = calibrate(read_kit(bench, kit, NODES), kit, detector=detector)
            rows.append(trials(bench, calibration, np.random.default_rng(seed), targets))
    figures = {}
    for name, both in zip(("slope", "phase"), np.split(np.concatenate(rows), 2, axis=1), strict=True):
        error, stated = np.abs(both[np.isfinite(both[:, 0])]).T
        figures[name] = {
            "trials": len(error),
            "median": np.median(error),
            "largest": error.max(),
            "honesty": np.sqrt(np.mean((error / stated) ** 2)),
        }
    return figures


if __name__ == "__main__":
    for effects in (None, "lab"):
        for detector in ("diode", "log"):
            for name, figures in accuracy(detector, effects).items():
                print(detector, effects, name, *(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)
