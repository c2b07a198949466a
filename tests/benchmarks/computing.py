"""The speed and the memory of solving and calibrating."""

import sys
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


def many_loads(rows, effects):
    truth = random_gamma(np.random.default_rng(0), (rows // 200, 200))
    loads = {f"load {n}": gamma for n, gamma in enumerate(truth)}
    return take_readings(SimulatedBench(effects=effects), loads, grid(200), [-3], dark=0)


@cache
def calibration_with(effects):
    """On a laboratory's bench the laws follow frequency, and each part of the budget has work to do."""
    kit = KITS[effects] if effects else simulated_kit()
    return calibrate(read_kit(SimulatedBench(effects=effects), kit, grid(200)), kit, detector="diode")


def solver(_):
    calibration, readings = calibration_with("lab"), many_loads(100_000, "lab")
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

    theirs, ours = interleaved(11, lambda: timed(one_by_one), lambda: timed(lambda: solve(readings, calibration)))
    what = f"Points solved in a second, lab bench, with the whole budget (100,000 in {np.median(ours):.2f} s)"
    yield Figure(what, "SciPy's `least_squares` for each", theirs / len(sample) / (ours / len(readings)), least=300)


def scaling(what, against, least, small, large):
    """Each is (rounds, seconds and megabytes). The `least` job takes only the time to start, which is taken out."""
    ratio = (large[:, 0] - least[:, 0]) / (small[:, 0] - least[:, 0])
    yield Figure(f"{what} ({np.median(large[:, 0]):.1f} s)", f"{against}, less the start-up", ratio, most=12)
    yield Figure("Its peak memory", "1 GB", large[:, 1] / 1000, most=1)


def solving(folder):
    for effects in (None, "lab"):
        yield from _solving(folder, effects)


def _solving(folder, effects):
    calibration_with(effects).save(folder / "x.cal")
    ways = []
    for rows in (200, 100_000, 1_000_000):
        write_readings(table := folder / f"{rows}.csv", many_loads(rows, effects))
        ways.append(partial(command_cost, "solve", table, "--cal", folder / "x.cal", "-o", folder / "out.csv"))
    ways[0]()
    numbers = (folder / "out.csv").read_text().splitlines()[-1].count(",") - 1  # all but the load and the flags
    numpy = partial(command_cost, table, folder / "numpy.csv", numbers, command=[sys.executable, "-c", NUMPY])
    *ours, theirs = interleaved(5, *ways, numpy)
    what = f"`sixport solve`, {effects or 'ideal'} bench, 1,000,000 rows"
    yield Figure(what, "NumPy's `loadtxt` and `savetxt` of as many numbers", ours[2][:, 0] / theirs[:, 0], most=1.5)
    yield from scaling(what, "100,000 rows", *ours)


def calibrating(folder):
    options = ("--kit", ROOT / "config" / "kits" / "simulated.toml", "--detector", "diode", "-o", folder / "x.cal")

    def way(effects, points):
        readings = read_kit(SimulatedBench(effects=effects), simulated_kit(), grid(points), SIX_LEVELS)
        write_readings(table := folder / f"{effects}-{points}.csv", readings)
        return partial(command_cost, "calibrate", "--readings", table, *options)

    for effects in (None, "lab", "student"):
        costs = interleaved(3, way(None, 1), way(effects, 161), way(effects, 1601))
        what = f"`sixport calibrate`, {effects or 'ideal'} bench, 7 standards, 6 levels, 1,601 frequencies"
        yield from scaling(what, "161 frequencies", *costs)


def start_up(_):
    numpy = partial(command_cost, command=[sys.executable, "-c", "import numpy"])
    theirs, ours = interleaved(11, numpy, partial(command_cost, "--help"))
    yield Figure("`sixport --help`", "Importing NumPy", ours[:, 0] / theirs[:, 0], most=3)
