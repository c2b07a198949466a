"""Solving simulated devices level by level, and the warning where their levels are averaged."""

import warnings
from contextlib import closing
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sixport_daq import SixportWarning, calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.core.readings import to_rows
from sixport_daq.files.recording import Recording
from sixport_daq.results import level_check
from sixport_daq.results.sweep import NPortSweep
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.nonlinear import Amplifier, Limiter
from tests.benches import random_devices, random_two_ports, read_kit, read_loads
from tests.faults.benches import FEW, dual_bench, dual_calibration
from tests.helpers import sixport

FREQUENCY, LEVELS = np.array(FEW), (-16, -12, -8, -6, -4, -2)


@cache
def single_calibration(detector, harmonics):
    bench = SimulatedBench(detector=detector, effects={"second_harmonic": harmonics} if harmonics else None)
    return calibrate(read_kit(bench, simulated_kit(), FREQUENCY, LEVELS[::-1]), simulated_kit(), detector=detector)


def measured(ports, nonlinear=True, detector="power", harmonics=None):
    """The bench, the readings of two linear devices and maybe of a "device" that is not, and the calibration."""
    bench = (
        SimulatedBench(detector=detector, effects={"second_harmonic": harmonics} if harmonics else None)
        if ports == 1
        else dual_bench()
    )
    loads = (random_devices if ports == 1 else random_two_ports)(np.random.default_rng(0), 2)
    loads |= {"device": Limiter() if ports == 1 else Amplifier()} if nonlinear else {}
    calibration = single_calibration(detector, harmonics) if ports == 1 else dual_calibration()
    return bench, read_loads(bench, loads, FREQUENCY, LEVELS), calibration


def test_levels_are_kept_apart(ports):
    bench, readings, calibration = measured(ports)
    sweep = solve(readings, calibration, by_level=True)
    assert len(sweep) == 3 * len(FREQUENCY) * len(LEVELS) and not sweep.power.absolute
    for level in LEVELS[0], LEVELS[-1]:
        one = sweep.select("device", level=level)
        assert one.s_matrix.ravel() == pytest.approx(bench.truth(FREQUENCY, level=level).ravel(), abs=0.02)


def test_averaging_a_device_that_changes_is_warned_of(ports):
    with pytest.warns(SixportWarning, match=r"of 'device' changes with level[^;]*--by-level") as caught:
        sweep = solve(*measured(ports)[1:])
    assert len(caught) == 1  # the detectors are not blamed
    assert sweep.level is None and sweep.power is None


def test_an_amplifier_compresses_where_it_should_though_the_states_drive_it_unequally():
    bench, _, calibration = measured(2)
    sweep = solve(
        read_loads(bench, {"amp": Amplifier()}, FREQUENCY[:1], range(-16, -1, 2), 4), calibration, by_level=True
    )
    [found] = sweep.compression()
    assert not sweep.flag_bits.any()
    # The power is relative: the simulator has the strongest state's at the first level.
    first = max(bench.true_power(FEW[0], -16, state).incident.flat[0] for state in bench.feed.positions)
    assert found.input - sweep.power.incident[0] == pytest.approx(Amplifier().compression - first, abs=0.15)


def test_at_one_level_compression_is_named_as_a_cause_of_disagreement():
    bench, _, calibration = measured(2)
    with pytest.warns(SixportWarning, match="an amplifier in compression"):
        solve(read_loads(bench, {"amp": Amplifier()}, FREQUENCY, (-2,), 8), calibration)


def test_a_sample_of_a_long_file_shows_it_too(monkeypatch):
    monkeypatch.setattr(level_check, "_MOST_ROWS", 24)
    with pytest.warns(SixportWarning, match="'device' changes with level"):
        solve(*measured(1)[1:])


@pytest.mark.parametrize(("detector", "harmonics"), [("diode", "-35 dBc"), ("log", None)])
def test_detectors_and_harmonics_do_not_pass_for_the_device(detector, harmonics):
    with warnings.catch_warnings(record=True, action="always") as caught:
        solve(*measured(1, True, detector, harmonics)[1:])
    [warning] = [str(one.message) for one in caught if "with level" in str(one.message)]
    assert "'device'" in warning and "also" not in warning


def test_readings_with_no_level_say_so():
    _, readings, calibration = measured(1, nonlinear=False)
    with pytest.warns(SixportWarning, match="state no level"):
        solve(replace(readings[~readings.dark], level=np.nan), calibration, by_level=True)


def test_the_command(ports, here):
    _, readings, calibration = measured(ports)
    with closing(Recording("r.csv", False, readings.unit, {})) as recording:
        recording.add(to_rows(readings))
    calibration.save("b.cal")
    command, touchstone = ("solve", "r.csv", "--cal", "b.cal", "--load", "device"), f"a.s{ports}p"
    result = sixport(*command, "--by-level", "-o", "a.csv")
    assert "'device'" in result.out.splitlines()[0] and "Power is relative" in result.out
    assert sorted(set(NPortSweep.read("a.csv").level)) == list(LEVELS)
    assert "--level" in sixport(*command, "--by-level", "-o", touchstone).err and not (here / touchstone).exists()
    sixport(*command, "--level", "-4dBm", "-o", touchstone)
    assert NPortSweep.read(touchstone).s_matrix == pytest.approx(NPortSweep.read("a.csv").select(level=-4).s_matrix)
