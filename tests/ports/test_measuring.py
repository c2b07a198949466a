"""Taking readings, on one six-port and on two: points, switches, series and the live refresh. All are simulated."""

import json
from contextlib import suppress
from functools import cache
from itertools import count

import numpy as np
import pytest

from sixport_daq import Calibration, InstrumentError, Kit, Reflectometer, read_readings, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.loop.switch_kit import KitFiles, measured_kit
from sixport_daq.reflectometer import engine_of
from sixport_daq.results.sweep import NPortSweep
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from tests.helpers import rf_is_on, sixport

GRID = [2.35e9, 2.45e9]
LEVELS = [-2, -8, -16]


class Stop(Exception):
    pass


def meter_on(ports, calibration=None, switch=False):
    bench = (SimulatedBench, SimulatedDualBench)[ports - 1](switch=switch)
    drivers = bench.generator, bench.detectors
    return Reflectometer(*drivers, calibration, level=-3, max_level=0, feed=bench.feed, **bench.switching)


def bench_file(folder, ports, more=""):
    (folder / "bench.toml").write_text(f"[simulator]\ndual = {str(ports == 2).lower()}\n{more}")
    return folder / "bench.toml"


@cache
def calibrated(ports):
    return meter_on(ports).calibrate(simulated_kit(ports == 2), frequencies=GRID, levels=LEVELS)


@pytest.fixture
def meter(ports):
    return meter_on(ports, calibrated(ports))


@pytest.fixture(scope="module")
def switched(tmp_path_factory):
    """For so many ports, a folder with a bench file, and the switch's kit and a calibration for its DUT "spare"."""

    @cache
    def made(ports):
        folder = tmp_path_factory.mktemp("switch")
        options = ["--bench", bench_file(folder, ports, 'dut = "switch"'), *(f"--frequency={one}" for one in GRID)]
        run = sixport("characterise", *options, "--dut=spare", "-o", folder / "spare.toml")
        assert run.status == 0, run.err
        run = sixport("calibrate", *options, "--kit", folder / "spare.toml", "-o", folder / "spare.cal")
        assert (run.status, "The switch connects" in run.err) == (0, True), run.err
        return folder

    return made


def assert_true(result, truth):
    """Within what is stated, which is itself small, and not flagged."""
    error = np.abs(result.s_matrix - np.reshape(truth, result.s_matrix.shape)).reshape(len(result), -1)
    stated = np.sqrt(np.einsum("pii->pi", result.covariance).reshape(len(result), -1, 2).sum(axis=2))
    assert (error.max(axis=1) < 4 * stated.max(axis=1)).all()
    assert stated.max() < 0.01
    assert not result.flag_bits.any()


def spare(ports, frequency):
    relays = meter_on(ports, switch=True).switch.relays
    return relays.load(relays.duts["spare"], frequency)


def test_measure(meter, ports):
    point = meter.measure(GRID[1], averages=2)
    assert point.ports == ports
    assert_true(NPortSweep.from_points([point]), meter.simulator.truth(GRID[1]))
    assert not rf_is_on(meter.simulator)


def test_monitor(meter):
    samples = list(meter.monitor(GRID[0], count=3))
    assert_true(NPortSweep.from_points(samples), meter.simulator.truth([GRID[0]] * 3))
    assert 0 <= samples[0].elapsed < samples[1].elapsed < samples[2].elapsed
    assert not rf_is_on(meter.simulator)


def test_measure_and_monitor_from_the_command_line(meter, ports, here):
    meter.calibration.save("x.cal")
    options = [GRID[0], "--bench", bench_file(here, ports), "--cal=x.cal"]
    printed, as_json = sixport("measure", *options), sixport("measure", *options, "--json")
    assert (printed.status, printed.out.startswith("2.35 GHz"), "Uncertainty from" in printed.out) == (0, True, True)
    assert json.loads(as_json.out)["frequency"] == GRID[0]
    assert sixport("monitor", *options, "--count=2", "--interval=0", "--json", "-o", "log.csv").status == 0
    assert_true(NPortSweep.read("log.csv"), meter.simulator.truth([GRID[0]] * 2))


def test_iter_sweep_yields_as_it_goes_and_resumes(meter, here):
    points = meter.iter_sweep(frequencies=GRID, record="raw.csv")
    first = next(points)
    assert rf_is_on(meter.simulator)
    points.close()
    assert not rf_is_on(meter.simulator)
    rest = list(meter.iter_sweep(frequencies=GRID, record="raw.csv", resume=True))
    assert_true(NPortSweep.from_points([first, *rest]), meter.simulator.truth(GRID))
    assert_true(solve("raw.csv", meter.calibration), meter.simulator.truth(GRID))


@pytest.mark.parametrize("interrupted", [False, True])
def test_rf_is_off_after_a_sweep(meter, interrupted):
    seen = []

    def progress(done, total):
        seen.append(rf_is_on(meter.simulator))
        if interrupted and done == total - 1:
            raise Stop

    with suppress(Stop):
        meter.sweep(frequencies=GRID, progress=progress)
    assert (any(seen), rf_is_on(meter.simulator)) == (True, False)


@pytest.mark.filterwarnings("ignore:the detectors disagree")
def test_a_live_refresh_asks_for_fewer_standards_and_takes_drift_out(meter, ports):
    old = meter.calibration
    meter.simulator.temperature += 3
    truth = meter.simulator.truth(GRID)
    drifted = np.abs(meter.sweep(frequencies=GRID).s_matrix.ravel() - truth.ravel()).max()
    new = meter.calibrate(old.kit, refresh=old, levels=LEVELS)
    sweep = meter.sweep(frequencies=GRID)
    assert set(new.readings.load) == {"short", "open", "load", *["thru"] * (ports - 1)}
    assert np.abs(sweep.s_matrix.ravel() - truth.ravel()).max() < drifted / 2
    assert_true(sweep, truth)


def test_a_switch_connects_standards_and_duts_with_rf_off(switched, ports):
    meter = meter_on(ports, switched(ports) / "spare.cal", switch=True)
    assert meter.verify("check")
    sweep, relays = meter.sweep(frequencies=GRID), meter.switch.relays
    assert (set(sweep.load), relays.connected, relays.moves, relays.moves_with_rf) == ({"spare"}, "spare", 2, 0)
    assert_true(sweep, spare(ports, sweep.frequency))


def test_nothing_is_kept_of_standards_between_which_the_contacts_stuck(switched, ports, here):
    meter, kit = meter_on(ports, switch=True), Kit.load(switched(ports) / "spare.toml")
    first, second, third, *_ = kit.standards

    def jam(*_):
        meter.switch.relays.jammed = meter.switch.relays.connected == second

    with pytest.raises(InstrumentError, match=f"'{third}' look like those of '{second}'"):
        meter.calibrate(kit, frequencies=GRID, record="raw.csv", progress=jam)
    kept = read_readings("raw.csv")
    assert set(kept.load[~kept.dark]) == {first}
    assert not rf_is_on(meter.simulator)


def test_a_series_is_recalibrated_as_scheduled(switched, ports):
    meter, given = meter_on(ports, switch=True), Calibration.load(switched(ports) / "spare.cal")
    sweeps = list(meter.series(frequencies=GRID, duts={"spare": given}, repeat=2, refresh_every=0, verify_every="1 h"))
    used = {sweep.metadata["calibration"]["identifier"] for sweep in sweeps}
    assert (len(used - {given.identifier}), meter.switch.relays.moves_with_rf) == (2, 0)
    assert_true(sweeps[1], spare(ports, sweeps[1].frequency))


def test_a_series_from_the_command_line(switched, ports, here):
    folder = switched(ports)
    options = ["--bench", folder / "bench.toml", f"--dut=spare={folder / 'spare.cal'}", "--points=2", "--repeat=2"]
    run = sixport("sweep", *options, "--calibrate-every=1h", "--verify-every=0", "-o", "run.csv")
    assert (run.status, run.err.count("Calibrated"), run.err.count("Verified")) == (0, 1, 2), run.err
    sweep = NPortSweep.read("run-0002.csv")
    assert sweep.metadata["calibration"]["identifier"] == Calibration.load("run-0001.csv.cal").identifier
    assert_true(sweep, spare(ports, sweep.frequency))


@pytest.mark.filterwarnings("ignore:the detectors disagree")
def test_characterising_visits_again_where_outliers_spoilt_two_visits(switched, ports, here):
    meter, reads = meter_on(ports, switched(ports) / "spare.cal", switch=True), count()
    engine, read, a_visit = engine_of(meter), meter.detectors.read, 4 * len(GRID) * (1, 4)[ports - 1]

    def spoilt():
        """The first two readings of the short, at its first two visits. One alone would be left out."""
        on_short = rf_is_on(meter.simulator) and meter.switch.relays.connected == "short"
        first, *others = read()
        return [first * (1.2 if on_short and next(reads) in (0, 1, a_visit, a_visit + 1) else 1), *others]

    meter.detectors.read = spoilt
    kit = measured_kit(engine, KitFiles.beside("again.toml", engine.rig.board, None), None)
    assert next(reads) == 4 * a_visit
    earlier = Kit.load(switched(ports) / "spare.toml")
    assert kit.gamma("short", GRID) == pytest.approx(earlier.gamma("short", GRID), abs=0.005)
