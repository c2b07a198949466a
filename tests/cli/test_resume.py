"""A bare --resume takes its settings from the recording."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from sixport_daq import Calibration, Reflectometer, Sweep
from sixport_daq.sim import Antenna
from tests.helpers import ROOT, SAMPLES, sixport

SIM = ["--bench", "sim", "--cal", "bench.cal"]
SPAN = ["--start", "2.3G", "--stop", "2500M", "--points", "3"]


@pytest.fixture(autouse=True)
def files(here, calibration):
    calibration.save("bench.cal")


def interrupt(output, points=1):
    """As if the run had stopped before its last points. Returns the lit rows that are left."""
    Path(output).unlink(missing_ok=True)
    recording = Path(f"{output}.readings.csv")
    lines = recording.read_text(encoding="utf-8").splitlines(keepends=True)
    last = [number for number, line in enumerate(lines) if line.endswith(",0\n")][-1 - points]
    recording.write_text("".join(lines[: last + 1]), encoding="utf-8")
    return "".join(line for line in lines[: last + 1] if not line.startswith("#") and ",off," not in line)


def test_a_sweep_goes_on_as_it_began_also_from_another_folder(here, monkeypatch):
    (here / "out").mkdir()
    grid = ["--segment", "2.3G:2.4G:3", "--frequency", "2.61G"]
    options = ["--name", "-a b", "--level", "-5", "--averages", "2", "--z0", "75"]
    assert sixport("sweep", *SIM, *grid, *options, "-o", "out/x.csv").status == 0
    for folder, output in ((here, "out/x.csv"), (here / "out", "x.csv"), (here, "out/x.csv")):
        monkeypatch.chdir(folder)
        kept = interrupt(output, 2)
        run = sixport("sweep", "-o", output, "--resume")
        assert (run.status, "--level -5" in run.err, "complete" in run.err) == (0, True, False), run.err
        assert {*kept.splitlines()} <= {*Path(f"{output}.readings.csv").read_text(encoding="utf-8").splitlines()}
        sweep = Sweep.read(output)
        assert (sweep.frequency.tolist(), sweep.z0, sweep.load[0]) == ([2.3e9, 2.35e9, 2.4e9, 2.61e9], 75, "-a b")
        assert sweep.renormalize(50).gamma == pytest.approx(Antenna()(sweep.frequency), abs=0.01)


def test_a_conflicting_flag_is_named_and_the_same_value_is_none():
    sixport("sweep", *SIM, *SPAN, "--z0", "75", "-o", "x.csv")
    interrupt("x.csv")
    before = Path("x.csv.readings.csv").read_bytes()
    for flag in ("--points 4", "--start 2.35G", "--log", "--frequency 2.45G", "--level -6", "--averages 2", "--name b"):
        run = sixport("sweep", "-o", "x.csv", "--resume", "--stop", "2.5 GHz", *flag.split())
        assert (run.status, f"conflicts with {flag}. " in run.err) == (2, True), run.err
    assert "recorded by `sixport sweep`" in sixport("scan", "-o", "x.csv", "--resume").err
    assert "no recording to resume" in sixport("sweep", "-o", "y.csv", "--resume").err
    assert Path("x.csv.readings.csv").read_bytes() == before
    run = sixport("sweep", *SIM, *SPAN, "-o", "x.csv", "--resume")
    assert (run.status, "goes on without --z0 75" in run.err, Sweep.read("x.csv").z0) == (0, True, 50)


def test_a_series_goes_on_with_the_round_that_was_cut(here):
    sixport("sweep", *SIM, *SPAN, "--repeat", 3, "-o", "x.s1p")
    interrupt("x-0002.s1p")
    for last in here.glob("x-0003*"):
        last.unlink()
    assert sixport("sweep", "-o", "x.s1p", "--resume").status == 0
    assert [len(Sweep.read(path)) for path in here.glob("x*.s1p")] == [3, 3, 3]


def test_a_calibration_keeps_its_kit_and_what_was_excluded():
    shutil.copy(ROOT / "config" / "kits" / "simulated.toml", "kit.toml")
    options = ["--kit", "kit.toml", "--frequency", "2.4G", "--exclude", "mismatch-low", "--strict"]
    sixport("calibrate", "--bench", "sim", *options, "-o", "x.cal")
    interrupt("x.cal")
    text = Path("kit.toml").read_text(encoding="utf-8")
    Path("kit.toml").write_text(re.sub('(?m)^name = "', 'name = "other ', text, count=1), encoding="utf-8")
    assert "Give --kit as it was then" in sixport("calibrate", "-o", "x.cal", "--resume").err
    Path("kit.toml").write_text(text, encoding="utf-8")
    run = sixport("calibrate", "-o", "x.cal", "--resume")
    assert (run.status, run.err.count("Measuring")) == (0, 1)
    settings = Calibration.load("x.cal").settings
    assert (settings["exclude"], settings["strict"]) == (["mismatch-low"], True)


def test_a_scan_goes_on_but_its_recording_starts_no_code():
    sixport("scan", *SIM, "--x", "0mm:4mm:3", "--reference", "1mm", "--frequency", "2.44G", "-o", "x.csv")
    interrupt("x.csv", 2)
    recording = Path("x.csv.readings.csv")
    recording.write_text(recording.read_text().replace('"options": {', '"options": {"move": ["absent:move"], '))
    run = sixport("scan", "-o", "x.csv", "--resume")
    assert (run.status, "add --move absent:move" in run.err) == (0, True)
    assert Sweep.read("x.csv").position[:, 0] == pytest.approx([0, 0.002, 0.004])


@pytest.mark.parametrize("folder", ["1", "2"])
def test_stored_recordings_resume(folder):
    """The first names no command, so its files must be given."""
    shutil.copy(SAMPLES / "1" / "calibration.cal", "bench.cal")
    shutil.copy(SAMPLES / folder / {"1": "readings.csv", "2": "command-readings.csv"}[folder], "x.csv.readings.csv")
    interrupt("x.csv", 2)
    run = sixport("sweep", *(SIM if folder == "1" else ()), "-o", "x.csv", "--resume")
    assert run.status == 0, run.err
    sweep = Sweep.read("x.csv")
    assert (sweep.load[0], sweep.frequency) == ("antena-ñ", pytest.approx(np.linspace(2.4e9, 2.48e9, 5)))


def test_a_scripts_grid_is_found_or_asked_for():
    listed = [2.3e9, 2.31e9, 2.5e9]
    with Reflectometer.open("sim", "bench.cal") as meter:
        meter.sweep("2.3G", "2.6G", 3, log=True, averages=2, record="log.csv.readings.csv")
        meter.sweep(frequencies=listed, record="x.csv.readings.csv")
    interrupt("log.csv")
    assert sixport("sweep", *SIM, "-o", "log.csv", "--resume").status == 0
    assert Sweep.read("log.csv").frequency == pytest.approx(np.geomspace(2.3e9, 2.6e9, 3))
    assert sixport("sweep", *SIM, "-o", "x.csv", "--resume").status == 0
    assert Sweep.read("x.csv").frequency.tolist() == listed
    with Reflectometer.open("sim", "bench.cal") as meter:
        meter.sweep(frequencies=listed, record="x.csv.readings.csv")
    interrupt("x.csv")
    assert "Give --frequency or --segment as before" in sixport("sweep", *SIM, "-o", "x.csv", "--resume").err
