"""Whether matching networks keep their promises on the true load: python -m tests.benchmarks.matching"""

import warnings
from dataclasses import replace

import numpy as np

from sixport_daq import Reflectometer, SixportWarning, calibrate, match
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import Antenna, SimulatedBench
from tests.helpers import BAND, kit_readings
from tests.networks import cascaded, drawn_values, resonator

_E24 = np.array([10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91, 100])


def rounded_alone(value):
    series = _E24 * 10 ** (np.floor(np.log10(value)) - 1)
    return series[np.abs(np.log(series / value)).argmin()]


def spread(values):
    return f"{np.median(values):.2g} ({min(values):.2g} to {max(values):.2g}), of {len(values)}"


def on_benches(rng):
    kit = simulated_kit()
    for detector in ("diode", "log"):
        calibration = calibrate(kit_readings(SimulatedBench(detector=detector), kit, BAND), kit, detector=detector)
        apart, held, gained, by_load = [], [], [], []
        for seed in range(15):
            antenna = Antenna(*rng.uniform([2.38e9, 10, 3, 0], [2.52e9, 150, 20, 2e-10]))
            bench = SimulatedBench(detector=detector, dut=antenna)
            with Reflectometer(bench.generator, bench.detectors, calibration) as meter:
                sweep = meter.sweep(2.4e9, 2.5e9, 21)
            chosen = sweep[[int(rng.integers(21))]] if seed % 2 else sweep[6:15]
            band = tuple(chosen.frequency[[0, -1]])
            trials = rng.uniform(*band, 500)
            for network in match(sweep, band, goal=40).networks:
                measured = cascaded(network.parts, chosen.frequency, chosen.gamma).min()
                apart.append(min(measured, 60) - min(network.return_loss, 60))
                true = cascaded(network.parts, trials, antenna(trials), drawn_values(network.parts, rng, 500))
                held.append(np.mean(true >= network.worst_return_loss))
                if seed % 2 and network.parts[0].unit != "m":
                    alone = [replace(part, value=rounded_alone(part.exact)) for part in network.parts]
                    other = cascaded(alone, trials, antenna(trials), drawn_values(alone, rng, 500))
                    gained.append(true.min() - other.min())
            for network in match(sweep, band, goal=40, tolerance=0, length_tolerance=0).networks:
                by_load.append(cascaded(network.parts, trials, antenna(trials)).min() >= network.worst_return_loss)
        print(f"{detector}: dB by which scikit-rf's is better {spread(apart)}")
        print(f"  builds that keep the worst case {np.mean(held):.2%}, least {min(held):.1%}")
        print(f"  with exact parts, networks that keep it {np.mean(by_load):.1%} of {len(by_load)}")
        print(f"  dB of worst case gained over rounding each part alone {spread(gained)}")


def between_points(rng):
    for steps in (10, 4, 2):
        held = []
        for _ in range(60):
            load = {"ohms": rng.uniform(10, 150), "q": 20, "delay": rng.uniform(0, 1e-9)}
            width = 1e9 / 20 * (1 + 50 / load["ohms"])
            grid = 1e9 + (np.arange(-6, 7) + rng.random()) * width / steps / 2
            at = 1e9 + rng.uniform(-0.2, 0.2, 1) * width
            if grid[0] > 0:
                found = match((grid, resonator(grid, **load)), at[0], goal=60, tolerance=0, length_tolerance=0)
                best = found.networks[0]
                held.append(cascaded(best.parts, at, resonator(at, **load))[0] >= best.worst_return_loss)
        print(f"{2 * steps} points across the resonance: the worst case holds between them in {np.mean(held):.0%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", SixportWarning)
    on_benches(np.random.default_rng(1))
    between_points(np.random.default_rng(2))
