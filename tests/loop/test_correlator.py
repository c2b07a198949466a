"""A live bench with no reference detector."""

import json
import shlex

import numpy as np
import pytest

from sixport_daq import Calibration, Reflectometer, SixportWarning, Sweep
from sixport_daq.benches.opening import load_bench
from sixport_daq.core.intervals import distance_squared
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import sixport


def test_init_offers_a_correlator_and_its_comment_turns_it_into_a_simulated_one(here):
    assert sixport("init", "--bench", "correlator").status == 0
    assert load_bench("bench.toml").detectors.law == "log"
    (line,) = [line for line in (here / "bench.toml").read_text(encoding="utf-8").splitlines() if "simulator =" in line]
    (here / "my bench.toml").write_text(line.split(":")[1])
    run = sixport("check", "--bench", "my bench.toml", "--quick")
    assert run.out == 'Ready. All four detectors respond. Next: sixport sweep --bench "my bench.toml"\n'


@pytest.mark.parametrize("dead", [None, 1])
def test_check_gives_its_verdict_first_and_takes_no_detector_for_a_reference(here, dead):
    bench = SimulatedBench("correlator", "log")
    absorbed = physics_of(bench).absorbed
    physics_of(bench).absorbed = lambda *arguments: absorbed(*arguments) * [place != dead for place in range(4)]
    with EmulatedLab(bench) as lab:
        (here / "bench.toml").write_text(lab.bench_file())
        short, *long = (sixport(*words.split(), "--quick") for words in ("check", "check -v", "-v check"))
    if dead:
        assert short.out.startswith("Not ready. Problem: D4 looks dead") and "null it" in short.out
    else:
        assert short.out.startswith("Ready.") and "Next: sixport calibrate --bench bench.toml" in short.out
    assert short.out.count("\n") == 1
    assert all(run.out.startswith(short.out) and "headroom" in run.out and "Generator:" in run.out for run in long)


def assert_right(sweep, bench):
    error = sweep.gamma - bench.truth(sweep.frequency)
    assert np.abs(error).max() < 0.02
    assert distance_squared(error, sweep.covariance).max() < 25
    assert not any(sweep.flags)


@pytest.mark.parametrize("detector", ["diode", "log", "power"])
def test_a_correlator_measures_at_its_calibrations_top_level_and_is_refreshed_after_a_drift(kit, detector):
    bench = SimulatedBench("correlator", detector, seed=2, effects={"wander": 0.03})
    meter = Reflectometer(bench.generator, bench.detectors, level=-3, max_level=5)
    calibration = meter.calibrate(kit, 2.3e9, 2.5e9, 5)
    assert_right(meter.sweep(points=9), bench)
    assert physics_of(bench).now.level == meter.level == calibration.readings.level.max() == -2
    physics_of(bench).source.drift = -1
    assert meter.calibrate(kit, refresh=calibration).readings.level.max() == meter.level == -2
    assert_right(meter.sweep(points=9), bench)


def test_a_level_that_was_chosen_holds_and_a_calibration_never_raises_it_far(kit):
    bench = SimulatedBench("correlator", "power")
    meter = Reflectometer(bench.generator, bench.detectors, level=-3, max_level=5)
    calibration = meter.calibrate(kit, frequencies=[2.4e9])
    meter.level = -3
    with pytest.warns(SixportWarning, match="not calibrated at -3 dBm.*Measure at -2 dBm") as warned:
        meter.measure(), meter.measure()
    assert (len(warned), physics_of(bench).now.level) == (1, -3)
    for level, most, expected in [(-3, 5, -2), (0, 5, -2), (-4, 5, -4), (-3, -3, -3), (-20, 5, -20)]:
        other = Reflectometer(bench.generator, bench.detectors, calibration, level=level, max_level=most)
        assert other.level == expected


def test_the_commands_calibrate_and_measure_a_correlator_through_real_drivers(here):
    bench, on = SimulatedBench("correlator", "log", seed=1), ("--bench", "bench.toml", "--cal", "c.cal")
    with EmulatedLab(bench, settling=0, conversion=0) as lab:
        (here / "bench.toml").write_text(lab.bench_file())
        made = sixport("calibrate", *on[:2], "--start", "2.35GHz", "--stop", "2.45GHz", "--points", 3, "-o", "c.cal")
        assert made.status == 0, made.err
        assert sixport("sweep", *on, "--points", 5, "-o", "dut.csv").status == 0
        point = json.loads(sixport("measure", "2.4GHz", *on, "--json").out)
        assert sixport("monitor", "2.4GHz", *on, "--count", 2).out.count(",2400000000,") == 2
    assert_right(Sweep.read("dut.csv"), bench)
    assert abs(complex(point["re"], point["im"]) - bench.truth(2.4e9)[0]) < 4 * point["uncertainty"] < 0.04


@pytest.mark.parametrize("flags", [[], ["--correlator"]])
def test_the_commands_that_the_demo_prints_find_its_antenna(here, flags):
    lines = sixport("demo", "--student", *flags, "my logs").out.splitlines()
    calibrating, solving = (shlex.split(line)[1:] for line in lines if line.startswith("sixport"))
    assert (made := sixport(*calibrating)).status == 0 and "warning" not in made.err, made.err
    assert sixport(*solving, "-o", "antenna.csv").status == 0
    (point,) = Sweep.read("antenna.csv")
    assert abs(point.gamma - complex(lines[0].split()[-1])) < 2 * point.uncertainty < 0.08
    assert ("no output is a reference" in " ".join(Calibration.load("first.cal").notes)) == bool(flags)


@pytest.mark.filterwarnings("error")
def test_a_simulated_correlator_calibrates_itself_for_its_usual_level(here):
    (here / "bench.toml").write_text('simulator = { junction = "correlator", detector = "power" }')
    with Reflectometer.open("bench.toml") as meter:
        assert_right(meter.sweep(points=5), meter.simulator)
        assert physics_of(meter.simulator).now.level == -3
