"""An amplifier's S21 and 1 dB compression point against the truth. `python -m tests.benchmarks.compression`"""

import warnings

import numpy as np

from sixport_daq import calibrate, solve
from sixport_daq.core.intervals import ELLIPSE_95, distance_squared
from sixport_daq.core.results import parameter
from sixport_daq.sim import SimulatedDualBench
from sixport_daq.sim.nonlinear import Amplifier
from tests.benches import read_loads
from tests.benchmarks.power import DETECTORS, kit_with_sensor, read_standards

AT, LEVELS, AVERAGES, BENCHES = np.array([2.45e9]), np.arange(-15.0, 0, 2), (1, 16), 30


def trial(seed):
    """For each of AVERAGES: the shares of the points that are flagged and inside, and the 1 dB point's error and u."""
    bench, kit = SimulatedDualBench(detector=DETECTORS[seed % 3], seed=seed), kit_with_sensor(dual=True)
    standards = read_standards(bench, kit, AT, "sensor/load", (-24, -17, -11, -5, 1))
    calibration = calibrate(standards, kit, detector=DETECTORS[seed % 3])
    amplifier = Amplifier(compression=np.random.default_rng(seed).uniform(-23, -21))
    for averages in AVERAGES:
        sweep = solve(read_loads(bench, {"amp": amplifier}, AT, LEVELS, averages), calibration, by_level=True)
        dbm = np.max([bench.true_power(AT[0], sweep.level, one).incident[:, 0] for one in bench.feed.positions], 0)
        s21, truth = parameter(sweep, "S21"), amplifier.driven(sweep.frequency, 10 ** (dbm / 10 - 3))[:, 1, 0]
        inside, [found] = distance_squared(s21.gamma - truth, s21.covariance) < ELLIPSE_95**2, sweep.compression()
        yield np.mean(sweep.flag_bits != 0), inside.mean(), abs(found.input - amplifier.compression), found.u_input


def main(benches=BENCHES):
    warnings.simplefilter("ignore")
    trials = np.array([[*trial(seed)] for seed in range(benches)])
    for averages, (flagged, inside, error, u) in zip(AVERAGES, trials.transpose(1, 2, 0), strict=True):
        found = np.isfinite(error)
        print(
            f"{averages:2} averages: {flagged.mean():.1%} flagged, {inside.mean():.1%} of S21 inside; 1 dB point on"
            f" {found.sum()} of {benches} benches, {np.sum(error < 1.96 * u)} inside, median error"
            f" {np.nanmedian(error):.2f} dB, at most {np.nanmax(error):.2f}, median u {np.nanmedian(u):.2f}"
        )


if __name__ == "__main__":
    main()
