"""Calibrating a dual six-port and measuring two-ports with it, from the routine to the results."""

from functools import partial

import numpy as np
import pytest
import skrf

from sixport_daq import InputError, Kit, Reflectometer, SixportWarning, TwoPortSweep, read_readings
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.known.kit import s_matrix
from sixport_daq.core.results import as_columns
from sixport_daq.sim import SimulatedDualBench
from sixport_daq.sim.devices import BandPass, Isolator, chained
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import ROOT, open_lab, sixport
from tests.loop.test_board_sweeps import lab_of, runs_of, spoil_a_run

GRID = ["2.35 GHz", "2.5 GHz"]
LEVELS = [-2, -8, -16]


class Stop(Exception):
    pass


def stop_at(count):
    def progress(done, _):
        if done == count:
            raise Stop

    return progress


def meter_on(bench, calibration=None):
    return Reflectometer(bench.generator, bench.detectors, calibration, level=-3, max_level=0, feed=bench.feed)


@pytest.fixture(scope="module")
def dual_calibration():
    return meter_on(SimulatedDualBench()).calibrate(simulated_kit(dual=True), frequencies=GRID, levels=LEVELS)


def real_over_stated(sweep, truth):
    """Of the RMS error, with each real part and each imaginary part in its own standard deviations."""
    error = np.ascontiguousarray(as_columns(sweep.s - truth)).view(float)
    return np.sqrt(np.mean(error**2 / np.einsum("pii->pi", sweep.covariance)))


def test_two_ports_from_files_come_back_through_emulated_instruments_calibrated_by_trl(here):
    hertz, bench = np.linspace(2.3e9, 2.6e9, 31), SimulatedDualBench(seed=1)
    devices = {"lopsided": chained(BandPass(2.5e9, 2e8)(hertz), Isolator(1, 9)(hertz)), "filter": BandPass()(hertz)}
    with EmulatedLab(bench, settling=0, conversion=0) as lab:
        (here / "bench.toml").write_text(lab.bench_file(), encoding="utf-8")
        options = [f"--frequency={frequency}" for frequency in GRID] + [f"--level={level}" for level in LEVELS]
        kit = ROOT / "config" / "kits" / "trl.toml"
        assert sixport("calibrate", "--bench=bench.toml", "--kit", kit, *options, "-o", "dual.cal").status == 0
        for name, s in devices.items():
            skrf.Network(f=hertz, s=s, f_unit="Hz").write_touchstone(name)
            bench.connect(f"{name}.s2p")
            assert sixport("sweep", "--bench=bench.toml", "--cal=dual.cal", "--points=2", "-o", "x.s2p").status == 0
            sweep = TwoPortSweep.read("x.s2p")
            assert np.abs(sweep.s - s[[5, 20]]).max() < 0.02
            assert 0.1 < real_over_stated(sweep, s[[5, 20]]) < 2
            assert skrf.Network("x.s2p").s == pytest.approx(sweep.s)
    assert lab.moves_with_rf == 0


def test_a_sweep_resumes_within_a_state(here, dual_calibration):
    bench = SimulatedDualBench(dut="isolator")
    meter, steps = meter_on(bench, dual_calibration), []
    with pytest.raises(Stop):
        meter.sweep(frequencies=GRID, record="raw.csv", progress=stop_at(3))
    before = read_readings("raw.csv")
    sweep = meter.sweep(frequencies=GRID, record="raw.csv", resume=True, progress=lambda *step: steps.append(step))
    assert steps == [(done, 8) for done in range(4, 9)]
    assert np.array_equal(sweep.readings.values[: len(before)], before.values)
    assert "".join(read_readings("raw.csv").state) == "11223344"
    assert 0.3 < real_over_stated(sweep, bench.truth(sweep.frequency)) < 2


def test_a_calibration_resumes_within_a_state_and_asks_for_that_standard_again(here):
    bench, kit, asked = SimulatedDualBench(), Kit.load(ROOT / "config" / "kits" / "solt.toml"), []
    meter, options = meter_on(bench), {"kit": kit, "frequencies": GRID, "levels": [-3]}

    def connect(name):
        asked.append(name)
        bench.connect(partial(s_matrix, kit, name))

    for count, resume in ((11, False), (17, True)):
        with pytest.raises(Stop):
            meter.calibrate(**options, record="raw.csv", resume=resume, progress=stop_at(count), connect=connect)
    lit = (taken := read_readings("raw.csv"))[~taken.dark]
    assert (asked, "".join(lit.state)) == (["thru", "short", "short", "open"], "11223344" * 2 + "1")
    with pytest.raises(InputError, match="states"):
        Reflectometer(meter.generator, meter.detectors, level=-3, feed=meter.switch, states=[1, 2, 3]).calibrate(
            **options, record="raw.csv", resume=True
        )


@pytest.mark.parametrize("fault", ["feed", "port 2"])
def test_the_routine_doubts_a_feed_that_is_stuck_and_a_standard_left_on_one_port(fault):
    bench, kit, doubts = SimulatedDualBench(), simulated_kit(dual=True), []

    def connect(name):
        left_on = fault == "port 2" and name == "open"
        bench.connect(partial(s_matrix, kit, "open/short" if left_on else name))

    def on_doubt(name, problem):
        doubts.append(problem)
        raise Stop

    if fault == "feed":
        reported = ["1"]
        bench.feed.select, bench.feed.position = reported.append, lambda: reported[-1]
    with pytest.raises(Stop):
        meter_on(bench).calibrate(kit, frequencies=GRID, levels=LEVELS, connect=connect, on_doubt=on_doubt)
    expected = {"feed": "'thru' reads alike in the feed's states '1' and '2'", "port 2": "'open' on port 2 look like"}
    assert expected[fault] in doubts[0]


def test_a_board_that_restarts_is_put_back_in_its_state(dual_calibration):
    bench = SimulatedDualBench(dut="isolator")
    with (
        EmulatedLab(bench, settling=0, conversion=0) as lab,
        open_lab(lab, dual_calibration) as meter,
        pytest.warns(match="recovered from a fault|reconnecting"),
        pytest.warns(match="not as it was"),
    ):
        sweep = meter.sweep(frequencies=GRID, progress=lambda done, _: done == 5 and lab.readers[0].inject("reset"))
    assert np.abs(sweep.s - bench.truth(sweep.frequency)).max() < 0.01


def test_two_boards_run_the_sweep_together(dual_calibration):
    bench = SimulatedDualBench()
    with lab_of(bench, partner_pins=[5, 6]) as lab, open_lab(lab, dual_calibration) as meter:
        runs = [runs_of(board) for board in lab.readers]
        spoil_a_run(lab.readers[1], "error", 1)
        with pytest.warns(SixportWarning, match="read again.*SWEEP"):
            sweep = meter.sweep(frequencies=GRID)
    assert runs[0] == runs[1] == [2] * 5  # four states, and one again
    assert np.abs(sweep.s - bench.truth(sweep.frequency)).max() < 0.01
    assert lab.moves_with_rf == 0


def test_verifying_against_a_line_of_the_kit(dual_calibration):
    assert meter_on(SimulatedDualBench(), dual_calibration).verify("check")
    assert not meter_on(SimulatedDualBench(), dual_calibration).verify("check", connect=lambda name: None)


@pytest.mark.filterwarnings("ignore:the bench is not as it was")
def test_what_is_refused_before_rf_goes_on(calibration, dual_calibration):
    bench = SimulatedDualBench(states=5)
    for used, options, message in (
        (calibration, {}, "calibration is for one six-port"),
        (dual_calibration, {}, "made without the feed's state '5'"),
        (dual_calibration, {"target_uncertainty": 0.01}, "Give a number of averages"),
    ):
        with pytest.raises(InputError, match=message):
            meter_on(bench, used).sweep(frequencies=GRID, **options)
