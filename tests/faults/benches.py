"""Simulated benches for the tests of faults, made and watched through the public interface alone."""

from dataclasses import replace
from functools import cache

import numpy as np

from sixport_daq import Reflectometer, calibrate
from sixport_daq.sim import SimulatedDualBench
from tests.benches import read_kit
from tests.benchmarks.dual import template

FEW, WIDE = (2.39e9, 2.4e9, 2.41e9), (1.6e9, 2.4e9, 3.2e9)


def meter_on(bench, calibration=None):
    more = {"feed": bench.feed} if isinstance(bench, SimulatedDualBench) else bench.switching
    return Reflectometer(bench.generator, bench.detectors, calibration, level=-3, max_level=0, **more)


def watch_rf(generator):
    """A list that gets each state which RF is switched to."""
    states, set_output = [], generator.set_output
    generator.set_output = lambda on: (set_output(on), states.append(on))
    return states


def dual_bench(**effects):
    return SimulatedDualBench(detector="power", dut="attenuator", seed=1, effects=effects)


@cache
def dual_calibration(frequency=FEW, kit_repeatability=0.0, **effects):
    """Of `dual_bench`, with exact standards."""
    kit = replace(template("solt", exact=True), repeatability=kit_repeatability)
    readings = read_kit(dual_bench(**effects), kit, np.array(frequency), (-2, -9))
    return calibrate(readings, kit, detector="power")
