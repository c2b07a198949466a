"""The speed and the memory of solving and calibrating."""

import sys
import time
from functools import cache, partial

import numpy as np
from scipy.optimize import least_squares

from sixport_daq import calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.curve import to_powers
from sixport_daq.sim import SimulatedBench
from tests.benches import read_kit
from tests.benchmarks.presets import KITS
from tests.benchmarks.timing import Figure, command_cost, grid, interleaved, timed
from tests.helpers import ROOT, random_gamma, take_readings, write_readings

SIX_LEVELS = (-2, -5, -8, -12, -16, -20)
# It reads the same file, and writes as many numbers as `solve` did, to about as many digits.
NUMPY = """
import sys, numpy as np
table = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=range(1, 7))
np.savetxt(sys.argv[2], table[:, np.arange(int(sys.argv[3])) % 6], fmt="%.8g", delimiter=",")
"""
# The yardstick for a calibration: algebra of its fit's shapes. The release 8593709 took so many times as long for the
# student's calibration, on the same core. So no old code is needed, and another machine changes both times alike.
ALGEBRA = """
import numpy as np
random = np.random.default_rng(0)
blocks, border = random.random((1601, 26, 26)) + 26 * np.eye(26), random.random((1601, 26, 165))
for _ in range(8):
    np.tensordot(border, np.linalg.solve(blocks, border), axes=((0, 1), (0, 1)))
"""
RELEASED_OVER_ALGEBRA = 12.5  # the median of three rounds, from 12.2 to 13.2


@cache
def lab_readings():
    """100,000 rows, of 500 loads."""
    truth = random_gamma(np.random.default_rng(0), (500, 200))
    loads = {f"load {n}": gamma for n, gamma in enumerate(truth)}
    return take_readings(SimulatedBench(effects="lab"), loads, grid(200), [-3], dark=0)


@cache
def lab_calibration():
    """On a laboratory's bench the laws follow frequency, and each part of the budget has work to do."""
    return calibrate(read_kit(SimulatedBench(effects="lab"), KITS["lab"], grid(200)), KITS["lab"], detector="diode")


def solver(_):
    calibration, readings = lab_calibration(), lab_readings()
    sweep, sample = solve(readings, calibration), np.arange(0, len(readings), 250)
    hertz = readings.frequency[sample]
    _, powers, sigmas = to_powers(record_of(calibration).correction.laws, readings.values[sample], hertz)
    pairs = calibration.junction.pairs[np.searchsorted(calibration.frequency, hertz - 1)]

    def residuals(x, pair, power, sigma):
        return (x[2] * np.abs(pair[:, 0] * (x[0] + 1j * x[1]) + pair[:, 1]) ** 2 - power) / sigma

    def one_by_one():
        points = zip(pairs, powers, sigmas, strict=True)
        found = np.array([least_squares(residuals, [0, 0, point[1][1]], args=point).x for point in points])
        assert np.median(np.abs(found[:, :2] @ [1, 1j] - sweep.gamma[sample]) / sweep.uncertainty[sample]) < 1

    ways = (one_by_one, partial(solve, readings, calibration))
    theirs, ours = interleaved(5, *(partial(timed, way, time.process_time) for way in ways))
    against = f"Our solver with the whole budget, lab bench (100,000 points in {np.median(ours):.2f} s)"
    ratio = theirs / len(sample) / (ours / len(readings))
    yield Figure("SciPy's `least_squares` for each point", against, ratio, least=400)


def scaling(what, against, least, small, large):
    """Each is (rounds, seconds and megabytes). The `least` job takes only the time to start, which is taken out."""
    ratio = (large[:, 0] - least[:, 0]) / (small[:, 0] - least[:, 0])
    yield Figure(f"{what} ({np.median(large[:, 0]):.1f} s)", f"{against}, less the start-up", ratio, most=12)
    yield Figure("Its peak memory", "1 GB", large[:, 1] / 1000, most=1)


def solving(folder):
    """A million rows are solved once, as their memory does not vary. Larger tables repeat the loads by other names."""
    lab_calibration().save(folder / "x.cal")
    write_readings(folder / "all.csv", lab_readings())
    heading, *lines = (folder / "all.csv").read_text().splitlines(keepends=True)

    def way(rows):
        with (table := folder / f"{rows}.csv").open("w") as file:
            file.write(heading)
            file.writelines(f"{row // len(lines)} {lines[row % len(lines)]}" for row in range(rows))
        return partial(command_cost, "solve", table, "--cal", folder / "x.cal", "-o", folder / "out.csv")

    least, small, large = interleaved(1, *map(way, (200, 100_000, 1_000_000)))
    with (folder / "out.csv").open() as file:
        numbers = next(line for line in file if line[0] != "#").count(",") - 1  # all but the load and the flags
    files = folder / "300000.csv", folder / "numpy.csv"
    numpy = partial(command_cost, *files, numbers, command=[sys.executable, "-c", NUMPY])
    ours, theirs = interleaved(3, way(300_000), numpy)[..., 0]
    what = f"`sixport solve`, lab bench, 300,000 rows ({np.median(ours):.1f} s)"
    yield Figure(what, "NumPy's `loadtxt` and `savetxt` of as many numbers", ours / theirs, most=1.3)
    what = "Peak memory of `sixport solve`, 1,000,000 rows"
    yield Figure(f"{what} ({large[0, 1]:.0f} MB)", "100,000 rows", large[:, 1] / small[:, 1], most=2)
    yield from scaling("`sixport solve`, 1,000,000 rows", "100,000 rows", least, small, large)


def _calibrate(folder, effects, points):
    readings = read_kit(SimulatedBench(effects=effects), simulated_kit(), grid(points), SIX_LEVELS)
    write_readings(table := folder / f"{effects}-{points}.csv", readings)
    options = ("--kit", ROOT / "config" / "kits" / "simulated.toml", "--detector", "diode", "-o", folder / "x.cal")
    return partial(command_cost, "calibrate", "--readings", table, *options)


def calibrating(folder):
    algebra = partial(command_cost, command=[sys.executable, "-c", ALGEBRA])
    ours, theirs = interleaved(3, _calibrate(folder, "student", 1601), algebra)[..., 0]
    what = f"The student's calibration: 7 standards, 6 levels, 1,601 frequencies ({np.median(ours):.1f} s)"
    against = f"Release 8593709's, taken as {RELEASED_OVER_ALGEBRA:g} times a fixed job in NumPy"
    yield Figure(what, against, ours / (RELEASED_OVER_ALGEBRA * theirs), most=0.3)


def calibration_scaling(folder):
    """It takes minutes, and runs only by name."""
    for effects in (None, "lab", "student"):
        sizes = ((None, 1), (effects, 161), (effects, 1601))
        costs = interleaved(3, *(_calibrate(folder, *size) for size in sizes))
        what = f"`sixport calibrate`, {effects or 'ideal'} bench, 7 standards, 6 levels, 1,601 frequencies"
        yield from scaling(what, "161 frequencies", *costs)


def start_up(_):
    numpy = partial(command_cost, command=[sys.executable, "-c", "import numpy"])
    theirs, ours = interleaved(11, numpy, partial(command_cost, "--help"))
    yield Figure("`sixport --help`", "Importing NumPy", ours[:, 0] / theirs[:, 0], most=3)
