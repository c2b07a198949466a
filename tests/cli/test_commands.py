import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import Calibration, Sweep, calibrate
from sixport_daq.sim import Antenna
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import (
    BAND,
    COMMAND,
    ENVIRONMENT,
    ROOT,
    SAMPLES,
    kit_readings,
    running,
    sixport,
    take_readings,
    write_readings,
)

SIM = ["--bench", "sim", "--cal", "bench.cal"]


@pytest.fixture(autouse=True)
def files(here, calibration):
    calibration.save("bench.cal")
    shutil.copy(ROOT / "config" / "kits" / "simulated.toml", "kit.toml")
    shutil.copy(SAMPLES / "1" / "limits.toml", "limits.toml")


def test_the_demo(here):
    run = sixport("demo")
    sweep = Sweep.read("sixport-demo/antenna.s1p")
    error = np.sqrt(np.mean(np.abs(sweep.gamma - Antenna()(sweep.frequency)) ** 2))
    assert run.status == 0
    assert f"{error:.4f} RMS" in run.out
    assert error < 0.002
    assert (here / "sixport-demo" / "antenna.png").stat().st_size > 10_000


def test_a_wrong_standard_exits_1_and_can_be_excluded(here, bench, kit):
    write_readings(here / "in.csv", kit_readings(bench, kit, BAND[::5], **{"mismatch-low": 0.5j}))
    write_readings(here / "dut.csv", take_readings(bench, {"a": 0.1, "b": -0.5j}, BAND[::5], [-3]))
    command = ["calibrate", "--readings", "in.csv", "--kit", "kit.toml", "--detector", "diode", "-o", "x.cal"]
    run = sixport(*command)
    assert (run.status, re.findall(r"--exclude (\S+)", run.err)) == (1, ["mismatch-low"])
    assert not (here / "x.cal").exists()
    assert sixport(*command, "--exclude", "mismatch-low").status == 0
    assert sixport("calibrate", "--readings", "x.cal", "-o", "refitted.cal").status == 0
    assert Calibration.load("refitted.cal").settings["exclude"] == ["mismatch-low"]

    (here / "printed.csv").write_text(sixport("solve", "dut.csv", "--cal", "refitted.cal").out, encoding="utf-8")
    assert Sweep.read("printed.csv").select("b").gamma == pytest.approx([-0.5j] * 5, abs=0.003)
    assert sixport("solve", "dut.csv", "--cal", "x.cal", "--load", "a", "-o", "a.s1p").status == 0
    assert sixport("verify", "a.s1p", "--readings", "dut.csv", "--cal", "x.cal").status == 2


def test_a_rejected_calibration_keeps_its_readings_for_a_redo(bench, here):
    attach = physics_of(bench).attach
    physics_of(bench).attach = lambda gamma, *_: attach(gamma and (lambda f: np.where(gamma(f) == 0, 0.3, gamma(f))))
    command = ["calibrate", "--bench", "bench.toml", "--frequency", "2.4GHz", "--frequency", "2.5GHz", "-o", "x.cal"]
    with EmulatedLab(bench) as lab:
        (here / "bench.toml").write_text(lab.bench_file())
        run = sixport(*command)
        assert (run.status, "--exclude load" in run.err, "x.cal.readings.csv" in run.err) == (1, True, True)
        physics_of(bench).attach = attach
        run = sixport(*command, "--resume", "--redo", "load")
    assert (run.status, re.findall("Measuring '(.*)'", run.err)) == (0, ["load"])


def test_limits_json_and_repeats(here):
    run = sixport(
        "sweep",
        *SIM,
        "--points",
        51,
        "--limits",
        "limits.toml",
        "--json",
        "--repeat",
        2,
        "--interval",
        "0.1s",
        "-o",
        "x.s1p",
    )
    first, second = map(json.loads, run.out.splitlines())
    assert (run.status, first["limits"]["passed"], second["file"]) == (0, True, "x-0002.s1p")
    assert first["points"]["re"] == Sweep.read("x-0001.s1p").gamma.real.tolist()
    assert first["summary"]["resonance"]["frequency"] == pytest.approx(2.44e9, rel=1e-3)
    run = sixport(
        "sweep", *SIM, "--segment", "2.4GHz:2.5GHz:11", "--z0", "200", "--limits", "limits.toml", "-o", "x.csv"
    )
    assert (run.status, "Limits: FAIL" in run.out, len(Sweep.read("x.csv"))) == (1, True, 11)


def test_measure_and_monitor(here):
    point = json.loads(sixport("measure", "2,44 GHz", *SIM, "--json").out)
    assert point["intervals"]["return_loss"][0] < point["return_loss"] == pytest.approx(21.2, abs=0.2)
    for count in (3, 2):
        assert (
            sixport(
                "monitor", "2.4GHz", *SIM, "--count", count, "--interval", 0, "--displacement", "-o", "log.csv"
            ).status
            == 0
        )
    assert [len(Sweep.read(name)) for name in ("log.1.csv", "log.csv")] == [3, 2]
    assert "unwrapped phase (deg),displacement (m)" in (here / "log.csv").read_text()
    assert sixport("plot", "log.1.csv").status == 0


def test_verify_passes_and_fails(here, bench, kit):
    assert sixport("verify", "check", *SIM).out.startswith("PASS")
    write_readings(here / "in.csv", take_readings(bench, {"x": kit.gamma("check", BAND) * 1.03}, BAND, [-3]))
    run = sixport("verify", "check", "--readings", "in.csv", "--cal", "bench.cal")
    assert (run.status, run.out[:4]) == (1, "FAIL")


def test_show_and_a_report_in_which_names_stay_text(here, bench, kit):
    name = "<script>$x_$</script>"
    kit = replace(kit, name=name, standards={name if n == "open" else n: s for n, s in kit.standards.items()})
    calibrate(kit_readings(bench, kit, [2.4e9]), kit, detector="diode").save("x.cal")
    run = sixport("show", "x.cal", "--report", "x.html")
    assert all(re.search(rf"^  {row} ", run.out, re.M) for row in [*"ABCDEFGH", "q3", "q6", "D5", "Health"])
    report = (here / "x.html").read_text(encoding="utf-8")
    assert (report.count('src="data:image/png'), report.count("src="), report.count("<script")) == (4, 4, 0)
    assert "&lt;script&gt;" in report


@pytest.mark.parametrize(
    ("spoil", "status", "finding"),
    [
        (lambda watts: watts, 0, "All four detectors respond"),
        (lambda watts: watts * [1, 1, 0, 1], 1, "D5 looks dead"),
        (lambda watts: watts * 0, 1, "no detector responds to RF"),
        (lambda watts: watts * [1, 30, 1, 1], 1, "D4 is saturated"),
    ],
)
def test_check_says_what_looks_wrong(bench, here, spoil, status, finding):
    absorbed = physics_of(bench).absorbed
    physics_of(bench).absorbed = lambda *arguments: spoil(absorbed(*arguments))
    with EmulatedLab(bench) as lab:
        (here / "bench.toml").write_text(lab.bench_file())
        run = sixport("check", "--quick")
    assert (run.status, finding in run.out, run.out.count("Problem:")) == (status, True, status)


def test_init_and_emulate_never_overwrite_a_users_file(here):
    (here / "bench.toml").write_text("mine")
    assert "Kept bench.toml" in sixport("init").err
    assert sixport("emulate", "-o", "bench.toml").status == 2
    assert (here / "bench.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sweep", *SIM, "-o", "missing/x.s1p"], "missing/x.s1p: cannot write"),
        (["sweep", *SIM, "-o", "x.txt"], "saved as .s1p"),
        (["sweep", *SIM, "--segment", "2.4GHz-2.5GHz"], "START:STOP:POINTS"),
        (["sweep", *SIM, "--deembed", "gone.s2p", "-o", "x.s1p"], "gone.s2p: cannot read"),
        (["sweep", *SIM, "--port-extension", "30", "-o", "x.s1p"], "has no unit"),
        (
            ["sweep", *SIM, "--start", "2.5GHz", "--stop", "2.6GHz", "--limits", "limits.toml", "-o", "x.s1p"],
            "does not cover",
        ),
        (["measure", "5GHz", *SIM], "never extrapolated"),
        (["measure", "2.4GHz", "--bench", "gone.toml"], "gone.toml: cannot read"),
        (["measure", "2.4GHz", "--bench", "sim", "--cal", "kit.toml"], "kit.toml: not a calibration"),
        (["calibrate", "-o", "x.cal"], "either --bench"),
        (["calibrate", "--bench", "sim", "-o", "x.cal"], "no frequencies"),
        (["calibrate", "--bench", "sim", "--kit", "kit.toml", "-o", "kit.toml"], "also an input"),
        (["solve", "kit.toml", "--cal", "bench.cal"], "no header row"),
        (["plot", SAMPLES / "1" / "results.s1p", "--kind", "smit", "-o", "x.png"], "Did you mean 'smith'"),
        (["solve", SAMPLES / "1" / "results.csv", "--cal", "bench.cal"], "a sixport-readings file is needed"),
        (["sweep", *SIM, "--repeat", 2, "--interval", "-1s"], "from zero to a year"),
        (["junction", "rng"], "Did you mean 'ring'"),
        (["emulate", "--reader", "nrp", "--detector", "log"], "go with power detectors"),
    ],
)
def test_bad_input_exits_2_before_anything_is_measured(here, arguments, message):
    before = set(here.iterdir())
    run = sixport(*arguments)
    assert (run.status, run.out, set(here.iterdir())) == (2, "", before)
    assert message in run.err


def test_a_windows_pipe_gets_greek_spelled_out():
    done = subprocess.run(
        [*COMMAND, "show", "bench.cal"], env=ENVIRONMENT | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert (done.returncode, b"uncertainty of Gamma" in done.stdout) == (0, True)


def test_help_loads_nothing_heavy():
    script = "import sys, sixport_daq.cli; print({'numpy', 'pydantic', 'rich', 'pint'} & set(sys.modules))"
    with running("-c", script, command=[sys.executable]) as process:
        assert process.communicate(timeout=60)[0].strip() == "set()"


def test_averages_are_kept_and_verify_measures_between_the_nodes():
    grid = ["--start", "2.3GHz", "--stop", "2.5GHz", "--points", "5"]
    assert sixport("calibrate", "--bench", "sim", *grid, "--averages", "2", "-o", "x.cal").status == 0
    readings = Calibration.load("x.cal").readings
    assert (~readings.dark).sum() == 7 * 5 * 5 * 2  # standards, frequencies, levels, averages
    report = json.loads(sixport("verify", "check", "--bench", "sim", "--cal", "x.cal", "--between", "--json").out)
    assert (report["passed"], report["frequency"]) == (True, pytest.approx(np.linspace(2.3e9, 2.5e9, 9)))


def test_strict_reaches_the_fit_and_its_refits(here, bench, kit):
    write_readings(here / "in.csv", kit_readings(bench, kit, BAND[:1]))
    sixport("calibrate", "--readings", "in.csv", "--kit", "kit.toml", "--detector", "diode", "--strict", "-o", "x.cal")
    sixport("calibrate", "--readings", "x.cal", "-o", "again.cal")
    assert [Calibration.load(name).settings["strict"] for name in ("bench.cal", "again.cal")] == [False, True]


def test_an_end_that_is_left_out_is_the_calibrations():
    for options, ends in (([], BAND[[0, -1]]), (["--start", "2.6G"], [2.6e9, BAND[-1]])):
        points = json.loads(sixport("sweep", *SIM, *options, "--points", 2, "--json").out)["points"]
        assert points["frequency"] == list(ends)
