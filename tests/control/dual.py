"""The default simulated dual bench, calibrated at two frequencies."""

from functools import cache

from sixport_daq import Reflectometer
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedDualBench

NODES = (2.4e9, 2.425e9)


@cache
def dual_calibration():
    bench = SimulatedDualBench()
    meter = Reflectometer(bench.generator, bench.detectors, level=-3, max_level=0, feed=bench.feed)
    with meter:
        return meter.calibrate(simulated_kit(dual=True), frequencies=NODES, levels=[-2, -8, -16])


def dual_bench_file(folder):
    (path := folder / "dual.toml").write_text('[simulator]\ndual = true\ndut = "isolator"\n')
    return str(path)
