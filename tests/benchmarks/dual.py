"""The dual six-port over random junctions, feeds and devices: python -m tests.benchmarks.dual [--runs N] [--speed]"""

import time
import tracemalloc
import warnings
from argparse import ArgumentParser
from dataclasses import dataclass, replace

import numpy as np

from sixport_daq import Kit, SixportError, calibrate
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.intervals import ELLIPSE_95, distance_squared
from sixport_daq.sim.bench import SimulatedDualBench
from sixport_daq.sim.devices import matrix
from tests.benches import random_two_ports, read_kit, read_two_ports
from tests.benchmarks.timing import median_and_range
from tests.helpers import ROOT

BANDS = {"ring": (2.2e9, 2.6e9), "engen": (4e9, 4.6e9), "li-bosisio": (3e9, 3.5e9)}
LEVELS = (-2, -6, -12, -18)
REAL = {"preset": "lab", "feed_repeatability": 0.002}


def template(name, exact=False):
    kit = Kit.load(ROOT / "config" / "kits" / f"{name}.toml")
    if not exact:
        return kit
    stated = {n: s for n, s in kit.standards.items() if s.kind not in ("line", "reflect")}
    exactly = {n: s.model_copy(update={"uncertainty": 0}) for n, s in stated.items()}
    return replace(kit, standards=kit.standards | exactly, repeatability=0.0)


@dataclass
class Errors:
    real: np.ndarray  # (points, 4)
    chi2: np.ndarray
    points: object

    @property
    def rms(self):
        return np.sqrt(np.mean(self.real[self.points.flag_bits == 0] ** 2))

    @property
    def inside(self):
        return self.chi2[self.points.flag_bits == 0] <= ELLIPSE_95**2


def errors_of(bench, calibration, devices, frequency):
    points = record_of(calibration).solve(read_two_ports(bench, devices, frequency))
    error = (points.s - np.concatenate([device(frequency) for device in devices.values()])).mT.reshape(-1, 4)
    blocks = np.einsum("niaib->niab", sum(points.budget.values()).reshape(-1, 4, 2, 4, 2))
    return Errors(np.abs(error), distance_squared(error, blocks), points)


def trial(seed, method, real):
    """Half of the devices' frequencies lie between the calibrated ones. A refusal comes back as its message."""
    random = np.random.default_rng(seed)
    junction, detector = list(BANDS)[seed % 3], ("diode", "log", "power", "diode")[seed % 4]
    bench = SimulatedDualBench(junction, detector, seed=seed, effects=REAL if real else None, states=4 + seed % 5 % 3)
    kit, frequency = template(method, exact=not real), np.linspace(*BANDS[junction], 13)
    try:
        calibration = calibrate(read_kit(bench, kit, frequency[::2], LEVELS), kit, detector=detector)
    except SixportError as refusal:
        return f"seed {seed}: {refusal}"
    return errors_of(bench, calibration, random_two_ports(random, 6), frequency)


def coverage(runs):
    print("| Standards | Bench | RMS error | Inside | Flagged | Refused |\n" + "|---" * 6 + "|")
    for real in (False, True):
        for method in ("solt", "trl"):
            trials = [trial(seed, method, real) for seed in range(runs)]
            done = [one for one in trials if isinstance(one, Errors)]
            inside = np.concatenate([one.inside for one in done]).mean()
            flagged = np.mean([one.points.flag_bits != 0 for one in done])
            errors = median_and_range([one.rms for one in done], ".4f")
            bench = "laboratory" if real else "ideal"
            print(f"| {method} | {bench} | {errors} | {inside:.1%} | {flagged:.0%} | {runs - len(done)} of {runs} |")
            print(*(one for one in trials if isinstance(one, str)), sep="\n", end="", flush=True)


def high_loss():
    print("\n| Loss (dB) | Error of S21, ideal | Stated | Laboratory | Stated |\n" + "|---" * 5 + "|")
    frequency, columns, losses = np.linspace(*BANDS["ring"], 7), [], (0, 20, 40, 60)
    for real in (False, True):
        bench, kit = SimulatedDualBench(effects=REAL if real else None, states=6), template("solt", not real)
        calibration = calibrate(read_kit(bench, kit, frequency, LEVELS), kit, detector="diode")
        pads = [matrix(0.05, 10 ** (-loss / 20), 10 ** (-loss / 20), 0.05) for loss in losses]
        found = [
            errors_of(bench, calibration, {"pad": lambda f, s=s: s + 0 * f[:, None, None]}, frequency) for s in pads
        ]
        columns.append([np.sqrt(np.mean(one.real[:, 1] ** 2)) for one in found])
        columns.append([np.sqrt(np.mean(sum(one.points.budget.values())[:, [2, 3], [2, 3]]) * 2) for one in found])
    for loss, row in zip(losses, zip(*columns, strict=True), strict=True):
        print(f"| {loss} | {' | '.join(f'{size:.5f}' for size in row)} |")


def speed():
    kit = template("solt", exact=True)
    for count in (51, 101, 201):
        readings = read_kit(SimulatedDualBench(states=6), kit, np.linspace(*BANDS["ring"], count), LEVELS)
        tracemalloc.start()
        started = time.process_time()
        calibrate(readings, kit, detector="diode")
        seconds, peak = time.process_time() - started, tracemalloc.get_traced_memory()[1]
        print(f"{count} frequencies: {seconds:.1f} s, {peak / 1e9:.2f} GB")
        tracemalloc.stop()


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=24, help="benches for each row [24]")
    parser.add_argument("--speed", action="store_true", help="time the calibration instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.speed:
        speed()
    else:
        coverage(options.runs)
        high_loss()
