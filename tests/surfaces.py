"""A simulated probe over its surface, for tests and benchmarks."""

from functools import cache

import numpy as np

from sixport_daq import Reflectometer, calibrate
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedBench, Surface
from sixport_daq.sim.bench import LEVEL
from tests.helpers import kit_readings

FREQUENCIES = np.linspace(2.41e9, 2.48e9, 8)
SQUARE = {"x": "0mm:10mm:11", "y": "0mm:10mm:11"}


@cache
def _calibration(detector, seed):
    kit, bench = simulated_kit(), SimulatedBench(detector=detector, seed=seed)
    return calibrate(kit_readings(bench, kit, np.linspace(2.41e9, 2.48e9, 3)), kit, detector=detector)


def probe_bench(detector="diode", seed=0, **surface):
    bench = SimulatedBench(detector=detector, seed=seed, dut=Surface(**surface))
    return bench, Reflectometer(bench.generator, bench.detectors, _calibration(detector, seed), level=LEVEL)


def resonance_error(bench, found):
    """Of the shifts, against where the true |Γ| is least."""
    fine = np.linspace(2.438e9, 2.45e9, 2401)
    error = found.frequency - fine[np.abs(bench.truth(fine, found.position[:, None])).argmin(axis=1)]
    return error - error.mean()
