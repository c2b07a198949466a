"""Resonances of simulated circuits, against the truth and scikit-rf: python -m tests.benchmarks.resonance [PART]"""

import sys
import time
import warnings

import numpy as np
import skrf
from skrf.qfactor import Qfactor

from sixport_daq import calibrate, resonance, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.reflectometer import engine_of
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.benches import read_loads, standards_of
from tests.cavities import band_of, errors_of, moved, noisy, random_cavity, truth_of
from tests.helpers import BAND, LEVELS, open_lab

CASES = {  # noise, points, widths across, mismatch
    "noise 0.01": (0.01, 101, (3, 10), 0),
    "11 points": (0.005, 11, (3, 4), 0),
    "connector 0.02": (0.003, 101, (3, 10), 0.02),
}
BENCHES = (("diode", None), ("diode", "lab"), ("log", "lab"))


def report(name, trials, count):
    """Each trial is errors and uncertainties (2, 3), in widths and as shares of Q."""
    error, stated = np.abs(trials).swapaxes(0, 1)
    inside = " / ".join(f"{share:.1%}" for share in np.mean(error < 1.96 * stated, axis=0))
    sizes = " / ".join(f"{a:.2%} ({b:.2%})" for a, b in np.quantile(error, [0.5, 0.95], axis=0).T)
    print(f"{name:28} {len(trials)} of {count}; median (95th) {sizes}" + f"; inside {inside}" * bool(stated.any()))


def scaled(errors, truth):
    return errors / [truth[0] / truth[1], *truth[1:]]


def peer(frequency, gamma, truth):
    """NLQFIT7, from its default start. A failure counts as an error of 100 %."""
    network = skrf.Network(frequency=skrf.Frequency.from_f(frequency, unit="Hz"), s=gamma)
    try:
        fit = (q := Qfactor(network, res_type="reflection")).fit(method="NLQFIT7")
        return scaled(np.array([[fit.f_L, fit.Q_L, q.Q_unloaded(fit)] - truth, np.zeros(3)]), truth)
    except (ArithmeticError, ValueError, np.linalg.LinAlgError):
        return np.array([np.ones(3), np.zeros(3)])


def files(count=200):
    for name, (noise, points, widths, mismatch) in CASES.items():
        random, ours, theirs = np.random.default_rng(1), [], []
        for trial in range(count):
            cavity = random_cavity(random, mismatch=mismatch)
            f, truth = band_of(cavity, random, points, widths), truth_of(cavity)[0]
            gamma = noisy(cavity(f), noise, random)
            found = resonance((f, gamma))
            ours += [scaled(errors_of(one, truth), truth) for one in found if len(found) == 1 and not one.flags]
            if trial < count // 5:
                theirs.append(peer(f, gamma * np.exp(4j * np.pi * f * cavity.delay), truth))
        report(name, ours, count)
        report("  scikit-rf, told the delay", theirs, len(theirs))


def benches(seeds=4, each=12):
    kit = simulated_kit()
    for detector, effects in BENCHES[:2]:  # one seed's log bench is rejected for its open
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


def track(detector, effects, count):
    """Errors in widths, and flags. It drifts by a tenth of its width in seven points, and jumps halfway."""
    bench, kit = SimulatedBench(detector=detector, effects=effects), simulated_kit()
    calibration = calibrate(
        read_loads(bench, standards_of(kit), BAND[6:15], LEVELS, standards=True), kit, detector=detector
    )
    cavity = random_cavity(np.random.default_rng(0), q=(1200, 2000), centre=2.42e9)
    width, shifts, times = np.divide(*truth_of(cavity)[0, :2]), [0.0], [0.0]
    with EmulatedLab(bench) as lab, open_lab(lab, calibration) as meter:
        read = (rig := engine_of(meter).rig).read

        def drifting(*arguments, **options):
            shifts.append(shifts[-1] + width / 70)
            physics_of(bench).change(device=moved(cavity, shifts[-1]))
            time.sleep(0.002)
            times.append((rows := read(*arguments, **options))[0].time)
            return rows

        rig.read = drifting
        for step, one in enumerate(meter.monitor_resonance(2.38e9, 2.5e9, 81, count=count)):
            truth = truth_of(moved(cavity, np.interp(one.time, times, shifts)))[0, 0]
            yield abs(one.frequency - truth) / width, one.flags
            shifts[-1] += 25e6 * (step == count // 2)


def tracking(count=30):
    for detector, effects in BENCHES:
        errors, flags = zip(*track(detector, effects, count), strict=True)
        sizes = "median {:.2%}, 95th {:.2%}, worst {:.2%}".format(*np.quantile(errors, [0.5, 0.95, 1]))
        print(f"tracking, {detector}, {effects or 'noise only'}: {sizes} of its width; flags {[*filter(None, flags)]}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("files", "benches", "tracking"):
        globals()[part]()
