from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from sixport_daq import InputError, SixportWarning, Sweep, read_readings, solve
from sixport_daq.core.flags import Flag
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import rf_is_on, score, sixport
from tests.surfaces import FREQUENCIES, probe_bench, resonance_error

SMALL = {"x": "1mm:7mm:3", "y": ["3 mm", "7 mm"], "frequencies": [2.44e9, 2.45e9]}
GRID = {"x": "0mm:10mm:7", "y": "1mm:9mm:5", "reference": (0, 0), "reference_every": 7}


def truth_of(bench, scan):
    return bench.truth(scan.frequency, scan.position)


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_drift_is_taken_out_and_what_is_left_is_stated(detector):
    bench, meter = probe_bench(detector, drift=-20e6)
    scan = meter.scan(bench.move, **GRID, frequencies=FREQUENCIES)
    truth, raw = truth_of(bench, scan), solve(scan.readings[scan.readings.visit == 0], meter.calibration)
    assert score(raw, truth).honesty > 8
    assert score(scan, truth).rms < score(raw, truth).rms / 8
    assert 0.6 < score(scan, truth).honesty < 1.4
    assert score(replace(scan, budget=raw.budget), truth).honesty > 1.3 * score(scan, truth).honesty
    error = resonance_error(bench, found := scan.resonances())
    assert error.std() < 0.01 * np.diff(FREQUENCIES)[0]
    assert 0.3 < (error / found.uncertainty).std() < 1.3


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_at_one_frequency_spots_unlike_the_reference_are_less_certain(detector):
    bench, meter = probe_bench(detector, drift=-60e6)
    scan = meter.scan(bench.move, **GRID, frequency="2.445 GHz")
    assert 0.4 < score(scan, truth_of(bench, scan)).honesty < 1.6
    without = replace(scan, budget=scan.budget | {"drift": 0 * scan.budget["drift"]})
    assert score(without, truth_of(bench, scan)).honesty > 2


def test_a_knock_widens_the_uncertainty_around_it_alone():
    (bench, meter), calls = probe_bench(drift=0), count()

    def move(x):
        bench.move(x, 0.0, 0.0 if next(calls) < 22 else 0.2e-3)

    scan = meter.scan(move, x="0mm:10mm:36", frequency="2.445 GHz", reference=[0], reference_every=3)
    errors = np.abs(scan.gamma - truth_of(bench, scan))
    assert errors[15:18].max() > 0.005
    assert (errors < 3 * scan.uncertainty).all()
    assert scan.uncertainty[:9].max() < scan.uncertainty[15:18].min() / 3


def test_the_route_is_a_serpentine_with_visits_and_the_recording_gives_the_same_map(here):
    (bench, meter), moves, done = probe_bench(), [], []

    def move(x, y):
        moves.append((round(1000 * x), round(1000 * y)))
        bench.move(x, y)

    options = {"reference": (0, 0), "reference_every": 4, "averages": 2, "record": "raw.csv"}
    scan = meter.scan(move, **SMALL, **options, progress=lambda *counts: done.append(counts))
    assert moves == [(0, 0), (1, 3), (4, 3), (7, 3), (7, 7), (0, 0), (4, 7), (1, 7), (0, 0)]
    assert (len(scan), done[-1], rf_is_on(bench)) == (12, (6, 6), False)
    again = solve(read_readings("raw.csv"), meter.calibration)
    assert np.array_equal(again.position, scan.position, equal_nan=True)
    assert again.gamma == pytest.approx(scan.gamma, abs=1e-8)
    assert again.covariance == pytest.approx(scan.covariance, rel=1e-4)
    with pytest.warns(SixportWarning, match="already complete"):
        meter.scan(move, **SMALL, **options, resume=True)
    assert len(moves) == 9
    with pytest.raises(InputError, match="other settings: positions"):
        meter.scan(move, **SMALL | {"x": "1mm:8mm:3"}, **options, resume=True)


@pytest.mark.parametrize("stop", [0, 3, 8])
def test_a_stage_that_fails_loses_nothing(here, stop):
    (bench, meter), calls = probe_bench(), count()

    def move(x, y):
        if next(calls) == stop:
            raise RuntimeError("end switch")
        bench.move(x, y)

    options = SMALL | {"reference": (0, 0), "reference_every": 4, "record": "raw.csv"}
    with pytest.raises(RuntimeError, match="end switch"):
        meter.scan(move, **options)
    assert not rf_is_on(bench)
    kept = (here / "raw.csv").read_text().partition("remaining\n")[2]
    scan = meter.scan(move, **options, resume=True)
    assert kept in (here / "raw.csv").read_text()
    lit = scan.readings[~scan.readings.dark]
    assert (np.count_nonzero(lit.visit == 0), lit.visit[0], lit.visit[-1]) == (12, 1, lit.visit.max())
    assert scan.gamma == pytest.approx(truth_of(bench, scan), abs=0.008)


def test_a_recording_that_was_cut_in_a_row_is_solved_and_resumed(here):
    bench, meter = probe_bench(drift=-100e6)
    options = SMALL | {"reference": (0, 0), "reference_every": 2, "record": "raw.csv"}
    meter.scan(bench.move, **options)
    lines = (here / "raw.csv").read_text().splitlines(keepends=True)
    (here / "raw.csv").write_text("".join(lines[:-9])[:-20])  # in the fourth spot's second point
    with pytest.warns(SixportWarning, match="middle of a point"):
        part = solve(read_readings("raw.csv"), meter.calibration)
    assert len(part) == 7
    assert score(part, truth_of(bench, part)).chi2[4:].max() < 9  # these came after the last visit
    with pytest.warns(SixportWarning, match="middle of a point"):
        scan = meter.scan(bench.move, **options, resume=True)
    assert (len(scan), np.count_nonzero(~scan.readings.dark & (scan.readings.visit == 0))) == (12, 12)


@pytest.mark.filterwarnings("ignore:the detectors disagree")
def test_flagged_visits_are_passed_over_or_pass_their_flag_on():
    bench, meter = probe_bench()
    readings = meter.scan(bench.move, **SMALL, reference=(0, 0), reference_every=2).readings

    def spoilt(rows):
        values = readings.values * np.where(rows[:, None], [1.5, 1, 1, 1], 1)
        return solve(replace(readings, values=values, flags=Flag.UNLOCKED * rows), meter.calibration)

    with pytest.warns(SixportWarning, match="2 flagged points of the reference"):
        scan = spoilt(readings.visit == 2)
    assert scan.gamma == pytest.approx(truth_of(bench, scan), abs=0.008)
    assert all("unlocked" in flags for flags in spoilt(readings.visit > 1).flags)
    with pytest.warns(SixportWarning, match="takes two visits"):
        assert "drift_removed" not in solve(readings[readings.visit < 2], meter.calibration).metadata
    with pytest.raises(InputError, match="all of the reference spot"):
        solve(readings[readings.visit > 0], meter.calibration)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": None, "y": None}, "give the spots"),
        ({"positions": [(0, 0)]}, "give the spots"),
        ({"x": None, "y": None, "positions": [(0, 0), (0, 0, 0)]}, "each of the `positions`"),
        ({"x": ("0 mm", "10 mm", 21)}, "21 would be in metres"),
        ({"x": "0:10:21"}, "no unit"),
        ({"x": "0mm:10mm"}, "START:STOP:SPOTS"),
        ({"x": []}, "number of spots"),
        ({"x": [float("nan")]}, "not a finite"),
        ({"x": ["1 mm", "0.1 cm"]}, "x = 1 mm, y = 3 mm is there twice"),
        ({"x": "0mm:1mm:9999", "y": "0mm:1mm:9999"}, "number of spots"),
        ({"x": "0mm:1mm:999", "averages": 9999}, "The most is"),
        ({"reference": [0]}, "each axis of the scan: x, y"),
        ({"reference_every": 3}, "no reference spot"),
        ({"frequencies": ["3 GHz"]}, "never extrapolated"),
        ({"move": lambda a, b: None}, r"def move\(x, y\)"),
    ],
)
def test_a_bad_plan_is_refused_before_anything_moves(here, change, message):
    (bench, meter), moves = probe_bench(), []
    with pytest.raises(InputError, match=message):
        meter.scan(**{"move": lambda **spot: moves.append(spot), "record": "raw.csv"} | SMALL | change)
    assert (moves, physics_of(bench).climate.elapsed, list(here.iterdir())) == ([], 0, [])


def test_the_command_asks_the_operator_or_calls_the_users_function(here):
    bench, meter = probe_bench()
    meter.calibration.save("probe.cal")
    (here / "my_scan_stage.py").write_text("def move(x):\n    assert x < 0.002, 'end switch'\n")
    with EmulatedLab(bench, settling=0.0005, conversion=0.0005) as lab:
        (here / "bench.toml").write_text(lab.bench_file())
        command = [
            "scan",
            "--bench",
            "bench.toml",
            "--cal",
            "probe.cal",
            "--x",
            "0mm:2mm:3",
            "--frequency",
            "2.44GHz",
            "-o",
            "map.csv",
        ]
        run = sixport(*command, "--move", "my_scan_stage:move")
        assert (run.status, "end switch" in run.err, "add --resume" in run.err) == (3, True, True)
        assert not rf_is_on(bench)
        run = sixport(*command, "--resume", typed="\n")
    assert (run.status, run.err.count("Move the probe"), "x = 2 mm" in run.err) == (0, 1, True)
    assert "3 spots: x 0 to 2 mm" in run.out
    assert Sweep.read("map.csv").position[:, 0].tolist() == [0, 0.001, 0.002]
    assert "saved as .csv" in sixport(*command[:-1], "map.s1p").err
