"""Flags are raised by the fault that they are for, and reach the result."""

import time
from dataclasses import replace

import numpy as np
import pytest
import skrf

from sixport_daq import SixportWarning, calibrate, solve, to_iq
from tests.benches import read_two_ports
from tests.faults.benches import FEW, WIDE, dual_bench, dual_calibration, meter_on
from tests.helpers import BAND, kit_readings, take_readings

pytestmark = pytest.mark.filterwarnings("ignore:the bench is not as it was")


def attenuator(gain):
    return {"dut": lambda frequency: np.tile([[0, gain], [gain, 0j]], (len(frequency), 1, 1))}


def test_a_generator_that_unlocks_during_a_long_reading(bench, calibration):
    read, set_output, status = bench.detectors.read, bench.generator.set_output, []

    def slow_read():
        if status == ["on"]:
            time.sleep(0.06)
            bench.generator.status = lambda: ["unlocked"]
        return read()

    bench.detectors.read = slow_read
    bench.generator.set_output = lambda on: (set_output(on), on and status.append("on"))
    assert meter_on(bench, calibration).measure(FEW[0]).flags == ("unlocked",)


def test_a_switchs_own_flag_reaches_the_point():
    bench = dual_bench()
    bench.feed.status = lambda: ["unlevelled"]
    assert meter_on(bench, dual_calibration()).sweep(frequencies=FEW[:1]).flags == [("unlevelled",)]


@pytest.mark.parametrize("ports", [1, 2])
def test_one_flagged_repeat_flags_its_point_and_no_other(bench, calibration, ports):
    if ports == 2:
        bench, calibration = dual_bench(), dual_calibration()
    answers = iter([[], ["unlocked"]])
    bench.generator.status = lambda: next(answers, [])
    assert meter_on(bench, calibration).sweep(frequencies=FEW[:2], averages=3).flags == [("unlocked",), ()]


def test_a_two_port_read_in_the_noise_is_weak():
    readings = [read_two_ports(dual_bench(), attenuator(0.5), np.array(FEW), [level]) for level in (-3, -65)]
    strong, faint = (solve(one, dual_calibration()).flags for one in readings)
    assert (any(strong), all("weak" in flags for flags in faint)) == (False, True)


def test_a_two_port_that_changes_between_repeats_is_unstable():
    readings = read_two_ports(dual_bench(), attenuator(0.5) | {"later": attenuator(0.55)["dut"]}, np.array(FEW))
    assert not any(solve(readings, dual_calibration()).flags)
    assert all("unstable" in flags for flags in solve(replace(readings, load="dut"), dual_calibration()).flags)


def test_a_two_port_between_frequencies_that_are_far_apart():
    readings = read_two_ports(dual_bench(), attenuator(0.5), np.array([2e9, 2.4e9]))
    assert ["coarse-grid" in flags for flags in solve(readings, dual_calibration(WIDE)).flags] == [True, False]


def test_a_capture_between_frequencies_that_are_far_apart(bench, kit):
    calibration = calibrate(kit_readings(bench, kit, np.array(WIDE)), kit, detector="diode")
    for frequency in (2.4e9, 2.41e9, 2.45e9, 2.5e9, 2e9):
        readings = take_readings(bench, {"dut": 0.4j}, np.array([frequency]), [-3] * 8, dark=0)
        of_sweep = solve(readings, calibration).flag_bits[0]
        assert set(to_iq(readings.values, calibration, frequency).flag_bits) == {of_sweep}
    assert of_sweep


@pytest.mark.filterwarnings("ignore:the detectors disagree")
def test_a_fault_that_most_points_show_flags_the_rest_too(bench, calibration):
    readings = take_readings(bench, {"dut": 0.4j}, BAND, [-3], dark=0)
    for spoilt, flagged in ((4, 4), (15, len(BAND))):
        gain = np.where(np.arange(len(BAND))[:, None] < spoilt, [1.05, 1, 1, 1], 1)
        sweep = solve(replace(readings, values=readings.values * gain), calibration)
        assert sum("disagree" in flags for flags in sweep.flags) == flagged


def test_a_fixture_with_too_few_points_flags_a_two_port():
    frequency = np.linspace(2e9, 3e9, 11)
    through = np.exp(-1j * np.radians(170) * frequency / 1e8)
    cable = skrf.Network(f=frequency, s=through[:, None, None] * (1 - np.eye(2)), f_unit="Hz")
    sweep = meter_on(dual_bench(), dual_calibration()).sweep(frequencies=FEW)
    with pytest.warns(SixportWarning, match="too coarse"):
        assert sweep.deembed(cable, 1).flags == [("coarse-grid",), (), ("coarse-grid",)]
