"""Speed, as ratios measured in one run: python -m tests.benchmarks [NAME...]"""

import os
import platform
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.optimize import least_squares

from sixport_daq import Reflectometer, calibrate, solve
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.curve import to_powers
from sixport_daq.loop.benches import simulated_kit
from sixport_daq.sim import SimulatedBench
from tests.benches import read_kit
from tests.helpers import (
    COMMAND,
    ENVIRONMENT,
    kit_readings,
    part_of,
    random_gamma,
    running,
    take_readings,
    write_readings,
)

KIT = simulated_kit()
SIX_LEVELS = (-2, -5, -8, -12, -16, -20)
GIGABYTE = 1e9


def best_time(action, repeats=3):
    """The shortest, as whatever else the machine does can only add time."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)


def grid(points):
    return np.linspace(2.2e9, 2.7e9, points)


def calibration_of(detector, points=41):
    return calibrate(kit_readings(SimulatedBench(detector=detector), KIT, grid(points)), KIT, detector=detector)


@contextmanager
def emulated(folder, *options):
    """The instruments run in a process of their own, as real ones do not share our interpreter."""
    with running("emulate", "-o", folder / "bench.toml", *options) as process:
        process.stderr.readline()
        yield folder / "bench.toml"


def sweep_over_the_wire(folder):
    with (
        emulated(folder, "--settling", "2ms", "--conversion", "2ms") as bench,
        Reflectometer.open(bench, calibration_of("diode")) as meter,
    ):
        times = [best_time(lambda: meter.sweep(frequencies=grid(401), record=folder / "raw.csv"), 1) for _ in range(9)]
        sweep = meter.sweep(frequencies=grid(401))
    assert np.abs(sweep.gamma - SimulatedBench().truth(grid(401))).max() < 0.005
    ratio, median = np.percentile(times, [0, 50]) / (401 * 0.004)
    return (
        f"401-point sweep, recorded, against settling plus conversion (median of nine {median:.2f}x)",
        ratio,
        ratio <= 1.15,
        "≤ 1.15",
    )


def four_meters(folder):
    with emulated(folder, "--reader", "u2000", "--conversion", "20ms") as bench, Reflectometer.open(bench) as meter:
        meters = meter.detectors

        def read():
            for _ in range(25):
                meters.trigger()
                meters.read()

        four, first = best_time(read), meters._meters[0]

        def read_one():
            for _ in range(25):
                first.link.send(*first.each(first.commands.trigger))
                first.fetch()

        ratio = four / best_time(read_one)
    return "four power meters against one", ratio, ratio <= 1.2, "≤ 1.2"


def many_loads(rows):
    truth = random_gamma(np.random.default_rng(0), (rows // 200, 200))
    return take_readings(
        SimulatedBench(), {f"load {n}": gamma for n, gamma in enumerate(truth)}, grid(200), [-3], dark=0
    )


def solver(_):
    kit = replace(part_of(KIT, uncertainty=0.003), repeatability=0.001)  # so that the whole budget is worked out
    calibration = calibrate(kit_readings(SimulatedBench(), kit, grid(200)), kit, detector="diode")
    readings = many_loads(100_000)
    ours, sweep = best_time(lambda: solve(readings, calibration), 5) / len(readings), solve(readings, calibration)
    sample = np.arange(0, len(readings), 250)
    _, powers, sigmas = to_powers(record_of(calibration).correction.laws, readings.values[sample])
    pairs = calibration.junction.pairs[np.searchsorted(calibration.frequency, readings.frequency[sample] - 1)]

    def residuals(x, pair, power, sigma):
        return (x[2] * np.abs(pair[:, 0] * (x[0] + 1j * x[1]) + pair[:, 1]) ** 2 - power) / sigma

    def one_by_one():
        found = [
            least_squares(residuals, [0, 0, point[1][1]], args=point).x
            for point in zip(pairs, powers, sigmas, strict=True)
        ]
        assert np.median(np.abs(np.array(found)[:, :2] @ [1, 1j] - sweep.gamma[sample])) < 1e-5

    ratio = best_time(one_by_one) / len(sample) / ours
    return (
        f"100,000 points with uncertainty ({ours * 1e5:.2f} s), times faster than least_squares",
        ratio,
        ratio >= 300,
        "≥ 300",
    )


def command_cost(*arguments):
    """Seconds, and peak bytes where the system tells. A small process starts it, as peaks are inherited."""
    if os.name != "posix":
        return best_time(
            lambda: subprocess.run([*COMMAND, *arguments], env=ENVIRONMENT, capture_output=True, check=True), 1
        ), 0
    watcher = (
        "import resource, subprocess, sys, time; t = time.perf_counter();"
        "status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode;"
        "print(time.perf_counter() - t, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(status)"
    )
    seconds, peak = subprocess.check_output(
        [sys.executable, "-c", watcher, *COMMAND, *arguments], env=ENVIRONMENT, stderr=subprocess.PIPE
    ).split()
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024)


def scaling(what, small, large):
    ratio, peak = large[0] / small[0], large[1] / GIGABYTE
    return f"{what} ({large[0]:.1f} s, {peak:.2f} GB)", ratio, ratio <= 12 and peak < 1, "≤ 12, < 1 GB"


def calibrating(folder, effects=None):
    kit, costs = Path(__file__).parents[2] / "config" / "kits" / "simulated.toml", []
    for points in (161, 1601):
        write_readings(folder / "in.csv", read_kit(SimulatedBench(effects=effects), KIT, grid(points), SIX_LEVELS))
        costs.append(
            command_cost(
                "calibrate",
                "--readings",
                folder / "in.csv",
                "--kit",
                kit,
                "--detector",
                "diode",
                "-o",
                folder / "x.cal",
            )
        )
    return scaling(f"`sixport calibrate`, {effects or 'ideal'} bench, 1,601 frequencies against 161", *costs)


def calibrating_lab(folder):
    return calibrating(folder, "lab")


def calibrating_student(folder):
    return calibrating(folder, "student")


def solving(folder):
    calibration_of("diode").save(folder / "x.cal")
    costs = []
    for rows in (100_000, 1_000_000):
        write_readings(folder / "in.csv", many_loads(rows))
        costs.append(command_cost("solve", folder / "in.csv", "--cal", folder / "x.cal", "-o", folder / "out.csv"))
    return scaling("`sixport solve`, 1,000,000 rows against 100,000", *costs)


def start_up(_):
    def timed(command):
        return best_time(lambda: subprocess.run(command, env=ENVIRONMENT, capture_output=True, check=True), 11)

    ratio = timed([*COMMAND, "--help"]) / timed([sys.executable, "-c", "import numpy"])
    return "`sixport --help` against importing NumPy", ratio, ratio <= 3, "≤ 3"


def main(names):
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {os.cpu_count()} cores, {platform.machine()}")
    all_hold = True
    calibrations = (calibrating, calibrating_lab, calibrating_student)
    for benchmark in (sweep_over_the_wire, four_meters, solver, *calibrations, solving, start_up):
        if benchmark.__name__ in names or not names:
            with TemporaryDirectory() as folder:
                try:
                    what, ratio, holds, target = benchmark(Path(folder))
                except subprocess.CalledProcessError as failure:
                    what, ratio, holds, target = (
                        f"{benchmark.__name__}: {failure.stderr.decode()}",
                        np.nan,
                        False,
                        "it runs",
                    )
            print(f"{'ok   ' if holds else 'SHORT'} {ratio:7.2f}x  (target {target})  {what}", flush=True)
            all_hold &= holds
    return all_hold


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
