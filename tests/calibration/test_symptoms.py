"""A fault of the detectors after calibrating is flagged, whatever the detectors are."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sixport_daq import SixportWarning, calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.sim import SimulatedBench
from tests.benches import random_devices, read_kit, read_loads
from tests.helpers import kit_readings, take_readings

GRID = np.linspace(2.2e9, 2.7e9, 6)
BENCHES = [("ring", 1e5), ("ring", 1e4), ("engen", 1e6), ("engen", 1e4), ("li-bosisio", 1e5), ("li-bosisio", 1e6)]
FAULTS = [*combinations(range(4), 2), *((detector, gain) for detector in range(4) for gain in (0.85, 1.15))]


@cache
def calibrated(junction, video_load):
    bench = SimulatedBench(junction, seed=2, effects={"video_load": video_load})
    return bench, calibrate(read_kit(bench, simulated_kit(), GRID), simulated_kit(), detector="diode")


def flagged(readings, calibration):
    return record_of(calibration).solve(readings).flag_bits != 0


def exchanged(readings, first, second):
    order = np.arange(4)
    order[[first, second]] = second, first
    return replace(readings, values=readings.values[:, order])


@settings(max_examples=40)
@given(st.sampled_from(BENCHES), st.sampled_from(FAULTS), st.integers(0, 1000))
def test_an_exchange_or_a_gain_error_flags_most_of_a_sweep(setup, fault, seed):
    bench, calibration = calibrated(*setup)
    readings = read_loads(bench, random_devices(np.random.default_rng(seed), 12), GRID)
    if isinstance(fault[1], int):
        faulty = exchanged(readings, *fault)
    else:
        faulty = replace(readings, values=readings.values * np.where(np.arange(4) == fault[0], fault[1], 1))
    assert flagged(faulty, calibration).mean() > 0.5


@pytest.mark.parametrize("setup", BENCHES)
def test_sound_points_are_not_flagged(setup):
    bench, calibration = calibrated(*setup)
    assert flagged(read_loads(bench, random_devices(np.random.default_rng(0), 60), GRID), calibration).mean() < 0.01


def test_the_exchange_that_would_fit_is_named_and_sound_loads_stay_sound(bench, calibration):
    readings = take_readings(bench, {"right": 0.3j, "wrong": 0.3j}, [2.4e9], [-3], dark=0)
    readings.values[1] = readings.values[1, [0, 1, 3, 2]]
    with pytest.warns(SixportWarning, match="'wrong' disagree, but would fit with D5 and D6 exchanged"):
        sweep = solve(readings, calibration)
    assert sweep.flags == [(), ("disagree",)]
    assert sweep.uncertainty[0] < 0.002


def test_a_refresh_leaves_out_what_its_parent_did_and_keeps_its_notes(kit):
    bench = SimulatedBench(detector="power")
    readings = kit_readings(bench, kit, GRID, [-3], **{"offset-short": 0.08 + kit.gamma("offset-short", GRID)})
    parent = calibrate(readings, kit, exclude="offset-short")
    child = calibrate(readings, kit, refresh=parent)
    assert "offset-short" not in child.standards
    assert child.settings["exclude"] == ["offset-short"]
    assert parent.notes
    assert all(any(note in kept for kept in child.notes) for note in parent.notes)
    point = solve(take_readings(bench, {"x": 0.5}, GRID[:1], [-3]), child)[0]
    assert abs(point.gamma - 0.5) < 3 * point.uncertainty < 0.01
