"""Errors of impedance and length on 75 Ω and WR-90 benches with the simulator's "lab" effects.

python -m tests.benchmarks.media [BENCHES]
"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sixport_daq import Kit, SixportWarning, calibrate, distance, solve
from sixport_daq.core.intervals import ELLIPSE_95, distance_squared
from sixport_daq.sim import SimulatedBench
from tests.benches import read_loads
from tests.helpers import LEVELS, part_of
from tests.media import KIT_75, cable, in_50_ohm, standards_75, standards_wr90, wr90


def devices_75(frequency):
    line = cable(frequency, velocity_factor=0.82)
    return {"load": line.load(1 / 3), "far": line.line(1.5, "m") ** line.short()}


def devices_wr90(frequency):
    guide = wr90(frequency)
    return {"load": guide.load(1 / 3), "far": guide.delay_short(100, "mm")}


def trial(seed, guided, kit):
    bench = SimulatedBench("engen" if guided else "ring", ("diode", "log")[seed % 2], seed=seed, effects="lab")
    band, metres, factor = ((8.2e9, 12.4e9), 0.1, 1.0) if guided else ((2.2e9, 2.7e9), 1.5, 0.82)
    standards, devices = (standards_wr90, devices_wr90) if guided else (standards_75, devices_75)

    def read(networks, frequency, **options):
        def load(name):
            def gamma(hertz):
                rising, place = np.unique(hertz, return_inverse=True)
                network = networks(rising)[name]
                return (network.s if guided else in_50_ohm(network))[place, 0, 0]

            return gamma

        return read_loads(bench, {name: load(name) for name in networks(frequency)}, frequency, **options)

    nodes = np.linspace(*band, 43 if guided else 11)
    calibration = calibrate(read(standards, nodes, levels=LEVELS, standards=True), kit, detector=bench.detectors.law)
    sweep = solve(read(devices, np.linspace(*band, 51)), calibration)
    load, far = sweep.select("load"), sweep.select("far")
    figures = {
        "error of Z, % RMS": 100 * np.sqrt(np.mean(np.abs(load.impedance / (2 * load.z0) - 1) ** 2)),
        "inside 95 %": 100 * np.mean(distance_squared(load.gamma - 1 / 3, load.covariance) < ELLIPSE_95**2),
        "error of length, mm": 1e3 * abs(distance(far, velocity_factor=factor).distance - metres),
        "flagged points": np.count_nonzero(sweep.flag_bits),
    }
    return figures | ({"length as a line, mm": 1e3 * distance(far, cutoff=0).distance} if guided else {})


if __name__ == "__main__":
    warnings.simplefilter("ignore", SixportWarning)
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "kit.toml").write_text(KIT_75, encoding="utf-8")
        kits = {"75 Ω": Kit.load(path), "WR-90": Kit.load("waveguide")}
    for name, kit in kits.items():
        stated = part_of(kit, uncertainty=0.003)  # as the effects make them
        trials = [trial(seed, name == "WR-90", stated) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 10)]
        for key in trials[0]:
            low, median, high = np.percentile([one[key] for one in trials], [0, 50, 100])
            print(f"{name}: {key}: {median:.3g} ({low:.3g} to {high:.3g})")
