"""How well a reference spot takes drift out of a simulated map: python -m tests.benchmarks.near_field"""

import numpy as np

from sixport_daq import solve
from tests.helpers import score
from tests.surfaces import FREQUENCIES, SQUARE, probe_bench, resonance_error

SEEDS = 10


def trial(detector, seed, frequencies):
    bench, meter = probe_bench(detector, seed, drift=-8e6)
    scan = meter.scan(bench.move, **SQUARE, frequencies=frequencies, reference=(0, 0), reference_every=11)
    truth = bench.truth(scan.frequency, scan.position)
    left_in, taken_out = (
        score(one, truth) for one in (solve(scan.readings[scan.readings.visit == 0], meter.calibration), scan)
    )
    figures = {"left in": left_in.rms, "taken out": taken_out.rms, "actual / stated": taken_out.honesty}
    if len(frequencies) > 1:
        error = resonance_error(bench, found := scan.resonances())
        figures |= {"shift (kHz)": error.std() / 1e3, "its actual / stated": (error / found.uncertainty).std()}
    return figures


if __name__ == "__main__":
    for detector in ("diode", "log"):
        for frequencies in (FREQUENCIES, [2.445e9]):
            trials = [trial(detector, seed, frequencies) for seed in range(SEEDS)]
            print(f"{detector} detectors, {len(frequencies)} frequencies")
            for name in trials[0]:
                print(
                    "  {}: {:.2g} ({:.2g} to {:.2g})".format(name, *np.quantile([t[name] for t in trials], [0.5, 0, 1]))
                )
