"""Sweeps that an emulated board runs by itself, as a user meets them."""

import time
from contextlib import nullcontext

import numpy as np
import pytest

from sixport_daq import InputError, SixportWarning, Sweep
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators import boards
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import open_lab, part_of, rf_is_on

pytestmark = pytest.mark.filterwarnings("error::sixport_daq.SixportWarning")
BAND = ("2.2 GHz", "2.7 GHz", 21)


def lab_of(bench, generator="adf4351", **keys):
    lab = EmulatedLab(bench, generator, settling=0.0002, conversion=0.0002)
    for table in lab.tables.keys() & {"detectors", "detectors2"}:
        lab.tables[table] |= {"samples": 1} | keys
    return lab


def runs_of(board):
    """A list that gains the length of each run."""
    lengths, start = [], board.commands["SWEEP"]
    board.commands["SWEEP"] = lambda words: lengths.extend(map(int, words[:1])) or start(words)
    return lengths


def spoil_a_run(board, fault, after):
    """The next one, after that many lines."""
    start = board.commands["SWEEP"]

    def spoiling(words):
        if words and not board.faults_made:
            board.inject(fault, after)
        return start(words)

    board.commands["SWEEP"] = spoiling


def assert_true(sweep, bench):
    assert not sweep.flag_bits.any()
    assert np.abs(sweep.gamma - bench.truth(sweep.frequency)).max() < 0.01


def test_calibration_and_both_sweeps_are_runs(bench, kit):
    with lab_of(bench) as lab, open_lab(lab) as meter:
        runs = runs_of(lab.generator)
        calibration = meter.calibrate(part_of(kit), "2.42 GHz", "2.46 GHz", 3)
        assert runs == [3 * 4] * len(calibration.standards)
        runs.clear()
        assert_true(meter.sweep("2.42 GHz", "2.46 GHz", 25, averages=3), bench)
        assert_true(Sweep.from_points(meter.iter_sweep("2.42 GHz", "2.46 GHz", 5)), bench)
        assert (runs, rf_is_on(bench)) == ([43, 32, 5], False)


def test_what_is_measured_meanwhile_takes_no_point_of_a_run(bench, calibration):
    with lab_of(bench) as lab, open_lab(lab, calibration) as meter:
        points = meter.iter_sweep(frequencies=[2.3e9, 2.4e9, 2.5e9])
        next(points)
        bench.connect("short")
        assert [meter.measure(2.4e9).gamma, next(points).gamma] == pytest.approx(
            [bench.truth([2.4e9])[0]] * 2, abs=0.01
        )
        points.close()


@pytest.mark.parametrize("fault", ["deaf", "reset", "error", "silence", "garble", "cut", "drop"])
def test_a_fault_in_a_run_shifts_nothing(bench, calibration, fault):
    with lab_of(bench) as lab, open_lab(lab, calibration) as meter:
        spoil_a_run(lab.generator, fault, 8)
        with pytest.warns(SixportWarning, match="read again.*SWEEP|read again.*STEP"):
            assert_true(meter.sweep(*BAND), bench)


def test_the_board_switches_off_for_a_slow_script_which_then_goes_on(bench, calibration, monkeypatch):
    monkeypatch.setattr(boards, "_SILENCE", 0.2)
    with lab_of(bench) as lab, open_lab(lab, calibration) as meter:
        points = meter.iter_sweep(*BAND[:2], 70)
        first, deadline = next(points), time.monotonic() + 5
        while rf_is_on(bench):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        assert_true(Sweep.from_points([first, *points]), bench)


def test_older_firmware_is_stepped_by_the_computer(bench, calibration):
    with lab_of(bench) as lab:
        del lab.generator.commands["SWEEP"]
        with open_lab(lab, calibration) as meter:
            assert_true(meter.sweep(*BAND), bench)


@pytest.mark.parametrize("model", ["mxg", "smb"])
@pytest.mark.parametrize(("slips", "cause"), [({}, ""), ({4: 2}, "at step 21.*after 20"), ({3: 2, 9: 0}, "not follow")])
def test_a_generator_is_stepped_by_pulses(bench, calibration, model, slips, cause):
    with lab_of(bench, model, trigger_pin=5) as lab:
        lab.tables["generator"]["list_mode"], lab.generator.list.slips = True, dict(slips)
        runs = runs_of(lab.readers[0])
        with open_lab(lab, calibration) as meter:
            with pytest.warns(SixportWarning, match=cause) if cause else nullcontext():
                assert_true(meter.sweep(*BAND), bench)
            assert runs == ([21, 10, 10, 1] if slips else [21])
            assert (lab.generator.states["frequency mode"] != "LIST", rf_is_on(bench)) == (True, False)


def test_a_passing_flag_in_a_pulsed_run_is_traced_to_its_point(bench, calibration):
    with lab_of(bench, "mxg", trigger_pin=5) as lab:
        lab.tables["generator"]["list_mode"], physics = True, physics_of(bench)
        change = physics.change

        def unlevelled_at_one_frequency(**changes):
            change(**changes)
            lab.generator.unlevelled = physics.now.frequency == 2.3e9

        physics.change = unlevelled_at_one_frequency
        with open_lab(lab, calibration) as meter:
            assert np.flatnonzero(meter.sweep(*BAND).flag_bits).tolist() == [4]


def test_pins_that_cannot_serve_are_named(bench, calibration):
    with lab_of(bench, "mxg", trigger_pin=5) as lab:
        with open_lab(lab, calibration) as meter, pytest.warns(SixportWarning, match="`trigger_pin` needs.*list mode"):
            assert_true(meter.sweep(*BAND), bench)
        lab.tables["detectors"]["partner_pins"] = [5, 6]
        with pytest.raises(InputError, match=r"line \d+: detectors: .*must all differ"):
            open_lab(lab)
