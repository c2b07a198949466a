"""Resonances of simulated circuits, against the truth and scikit-rf: python -m tests.benchmarks.resonance [PART]"""

import sys
import warnings

import numpy as np
import skrf
from skrf.qfactor import Qfactor

from sixport_daq import calibrate, resonance, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedBench
from tests.benches import read_loads, standards_of
from tests.cavities import band_of, errors_of, noisy, random_cavity, truth_of
from tests.helpers import BAND, LEVELS

CASES = {  # noise, points, widths across, mismatch
    "noise 0.01": (0.01, 101, (3, 10), 0),
    "noise 0.001": (0.001, 201, (3, 10), 0),
    "noise 0.04": (0.04, 201, (3, 10), 0),
    "11 points": (0.005, 11, (3, 4), 0),
    "1.5 widths": (0.005, 101, (1.3, 1.7), 0),
    "connector 0.02": (0.003, 101, (3, 10), 0.02),
}


def report(name, trials, count):
    """Each trial is errors and uncertainties (2, 3), in widths and as shares of Q."""
    error, stated = np.abs(trials).swapaxes(0, 1)
    inside = " / ".join(f"{share:.1%}" for share in np.mean(error < 1.96 * stated, axis=0))
    sizes = " / ".join(f"{a:.2%} ({b:.2%})" for a, b in np.quantile(error, [0.5, 0.95], axis=0).T)
    print(f"{name:28} {len(trials)} of {count}; median (95th) {sizes}" + f"; inside {inside}" * bool(stated.any()))


def scaled(errors, truth):
    return errors / [truth[0] / truth[1], *truth[1:]]


def peer(frequency, gamma, truth):
    """NLQFIT7, which also fits the line's delay, from its default start. A failure counts as an error of 100 %."""
    network = skrf.Network(frequency=skrf.Frequency.from_f(frequency, unit="Hz"), s=gamma)
    try:
        fit = (q := Qfactor(network, res_type="reflection")).fit(method="NLQFIT7")
        return scaled(np.array([[fit.f_L, fit.Q_L, q.Q_unloaded(fit)] - truth, np.zeros(3)]), truth)
    except (ArithmeticError, ValueError, np.linalg.LinAlgError):
        return np.array([np.ones(3), np.zeros(3)])


def files(count=300):
    for name, (noise, points, widths, mismatch) in CASES.items():
        random, ours, theirs = np.random.default_rng(1), [], []
        for trial in range(count):
            cavity = random_cavity(random, mismatch=mismatch)
            f, truth = band_of(cavity, random, points, widths), truth_of(cavity)[0]
            gamma = noisy(cavity(f), noise, random)
            found = resonance((f, gamma))
            ours += [scaled(errors_of(one, truth), truth) for one in found if len(found) == 1 and not one.flags]
            theirs += [peer(f, gamma, truth)] if trial < count // 5 else []
        report(name, ours, count)
        report("  scikit-rf", theirs, len(theirs))


def benches(seeds=12, each=12):
    kit = simulated_kit()
    for detector, effects in (("diode", None), ("diode", "lab"), ("log", "lab")):
        trials = []
        for seed in range(seeds):
            bench, random = SimulatedBench(detector=detector, seed=seed, effects=effects), np.random.default_rng(seed)
            readings = read_loads(bench, standards_of(kit), BAND[6:15], LEVELS, standards=True)
            calibration = calibrate(readings, kit, detector=detector)
            for _ in range(each):
                cavity = random_cavity(random, q=(1200, 5000))
                truth = truth_of(cavity)[0]
                found = resonance(solve(read_loads(bench, {"cavity": cavity}, band_of(cavity, random)), calibration))
                trials += [scaled(errors_of(one, truth), truth) for one in found if len(found) == 1 and not one.flags]
        report(f"{detector}, {effects or 'noise only'}", trials, seeds * each)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("files", "benches"):
        globals()[part]()
