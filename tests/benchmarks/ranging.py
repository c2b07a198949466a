"""Distances of simulated targets against the truth. `python -m tests.benchmarks.ranging` prints the figures."""

import warnings
from itertools import product

import numpy as np

from sixport_daq import calibrate, distance, ramp_sweep, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.physics import LEVEL
from tests.benches import read_kit, read_loads

NODES, GRID = np.linspace(2.2e9, 2.7e9, 11), np.linspace(2.2e9, 2.7e9, 51)


def scene(*targets, fixed=0.1 - 0.05j, power=-1):
    """Metal targets (metres, strength) behind an antenna that reflects `fixed`. An echo goes as a `power` of f."""

    def gamma(frequency):
        echoes = (size * np.exp(-4j * np.pi * frequency * d / 299_792_458) for d, size in targets)
        return fixed - sum(echoes, np.zeros(len(frequency))) * (frequency / 2.45e9) ** power

    return gamma


def triangles(bench, dut, steps=100, periods=8):
    """(samples, 4) readings while the source goes over the grid's band and back, with `steps` samples each way."""
    physics = physics_of(bench)
    physics.connect(dut)
    hertz = np.linspace(GRID[0], GRID[-1], steps + 1)
    tones = physics.presented(physics.now.device, physics.now.joints, hertz)
    up = np.vstack([physics.outputs(f, LEVEL, tones[:, [n]], physics.climate.celsius()) for n, f in enumerate(hertz)])
    return physics.digitised(physics.noisy(np.vstack([up[:-1], up[:0:-1]] * periods)))


def stepped(bench, calibration, dut):
    return solve(read_loads(bench, {"dut": dut}, GRID), calibration)


def fmcw(bench, calibration, dut, steps=100, periods=8):
    readings = triangles(bench, dut, steps, periods)
    return ramp_sweep(readings, calibration, GRID[0], GRID[-1], 2 * steps / 1e5, triangle=True, rate=1e5)


def trials(bench, calibration, random, count, measure=stepped):
    """(count, 4): the error and the uncertainty by the slope, and by the phase (NaN where it was not used)."""
    rows = []
    for _ in range(count):
        metres, size = random.uniform(0.7, 10), 10 ** random.uniform(-1.5, -0.3)
        dut = scene((metres, size), power=random.uniform(-2, 0))
        found = distance(measure(bench, calibration, dut), reflection_phase=180)
        fine = (found.distance - metres, found.uncertainty) if found.refined else (np.nan, np.nan)
        rows.append([found.by_slope - metres, found.slope_uncertainty, *fine])
    return np.array(rows)


def accuracy(detector, effects=None, benches=3, targets=10):
    """Stepped and FMCW, by slope and phase: the trials, median and largest error, and RMS error over uncertainty."""
    kit, rows = simulated_kit(), {stepped: [], fmcw: []}
    with warnings.catch_warnings(action="ignore"):
        for seed in range(100, 100 + benches):
            bench = SimulatedBench(detector=detector, seed=seed, effects=effects)
            calibration = calibrate(read_kit(bench, kit, NODES), kit, detector=detector)
            for measure, found in rows.items():
                found.append(trials(bench, calibration, np.random.default_rng(seed), targets, measure))
    figures = {}
    for measure, found in rows.items():
        for name, both in zip(("slope", "phase"), np.split(np.concatenate(found), 2, axis=1), strict=True):
            error, stated = np.abs(both[np.isfinite(both[:, 0])]).T
            figures[f"{measure.__name__} {name}"] = {
                "trials": len(error),
                "median": np.median(error),
                "largest": error.max(),
                "honesty": np.sqrt(np.mean((error / stated) ** 2)),
            }
    return figures


if __name__ == "__main__":
    for effects, detector in product((None, "lab"), ("diode", "log")):
        for name, figures in accuracy(detector, effects).items():
            print(detector, effects, name, *(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)
