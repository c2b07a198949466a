"""From a folder of pasted logs to Γ, and the verdict on the way."""

import json
import re
import shlex
import shutil
from contextlib import chdir
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from sixport_daq import (
    Calibration,
    InputError,
    Kit,
    SixportWarning,
    Sweep,
    calibrate,
    displacement,
    read_capture,
    read_readings,
    solve,
    to_iq,
)
from sixport_daq.sim import SimulatedBench
from tests.helpers import ROOT, SAMPLES, kit_readings, sixport
from tests.pasted import DRAWER, PADDED, millivolts, paste, student_bench

CALIBRATE = ("calibrate", "--readings", "logs", "--kit", "drawer", "--unit", "mV", "--frequency", "2.4GHz")
DIODES = ("--detector", "diode")
DEVICE, SHUFFLED = -0.3 + 0.2j, (2, 0, 3, 1)
INPUTS, DETECTORS = ("A0", "A1", "A2", "A3"), ("P3", "P4", "P5", "P6")


@cache
def taken(correlator=False):
    bench = student_bench(correlator=correlator)
    others = {"antenna": DEVICE, "100ohm": 1 / 3, "adapter-100ohm": lambda hertz: -DRAWER["adapter-short"](hertz) / 3}
    return {name: millivolts(bench, load) for name, load in (DRAWER | others).items()}


def write_logs(order=(0, 1, 2, 3), correlator=False, **instead):
    for name, rows in taken(correlator).items():
        paste(f"{'.' if 'ohm' in name else 'logs'}/{name}.txt", taken(correlator).get(instead.get(name), rows), order)


def solved(*arguments, cal="first.cal"):
    run = sixport("solve", *arguments, "--cal", cal, "-o", "out.csv")
    assert run.status == 0, run.err
    return Sweep.read("out.csv")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("student")):
        write_logs(SHUFFLED)
        run = sixport(*CALIBRATE, "-o", "first.cal")
        assert run.status == 0, run.err
    return folder, run


@pytest.fixture
def first(made, here):
    shutil.copytree(made[0], here, dirs_exist_ok=True)
    return made[1]


def test_two_commands_give_gamma_and_a_true_verdict(first):
    (point,) = solved("logs/antenna.txt")
    assert abs(point.gamma - DEVICE) < min(0.05, 1.7 * point.uncertainty)
    verdict, remedy, swap = first.out.splitlines()
    size, loss = map(float, re.search(r"good to about ±([\d.]+).*return loss up to (\d+) dB", verdict).groups())
    assert abs(point.gamma - DEVICE) < size < 0.08 and 20 <= loss <= 26
    assert "pad-short and pad-open" in remedy and "swapping short with open" in swap
    assert "Left out: antenna.txt\n" in first.err and len((first.out + first.err).split()) <= 70
    shown = sixport("show", "first.cal").out
    assert shown.startswith(first.out) and "one level only" in shown and "one level only" not in first.err
    assert json.loads(sixport("show", "first.cal", "--json").out)["verdict"]["text"] == verdict


def test_a_correlator_is_told_in_few_words(here):
    assert sixport("demo", "--student", "--correlator", "logs").status == 0
    run = sixport(*CALIBRATE, "-o", "first.cal")
    assert "No output is a reference" in run.out and len((run.out + run.err).split()) <= 70, run.out + run.err
    (point,) = solved("logs/antenna.txt")
    assert abs(point.gamma - SimulatedBench().truth(2.4e9)[0]) < min(0.1, 1.7 * point.uncertainty)


def test_the_rest_is_behind_v(first):
    for command in ((*CALIBRATE, "-v"), ("-v", *CALIBRATE)):
        run = sixport(*command, *DIODES, "-o", "first.cal")
        assert run.out.startswith(first.out) and "χ² per degree" in run.out and "note: one level only" in run.err


def test_the_advice_helps(first):
    bench = student_bench()
    for name, load in PADDED.items():
        paste(f"logs/{name}.txt", millivolts(bench, load), SHUFFLED)
    run = sixport(*CALIBRATE, *DIODES, "-o", "second.cal", "--json")
    before, after = json.loads(sixport("show", "first.cal", "--json").out)["verdict"], json.loads(run.out)["verdict"]
    assert after["at_full_reflection"] < 0.9 * before["at_full_reflection"]
    assert "pad" not in after["remedy"] and "warning" not in run.err


@pytest.mark.filterwarnings("error")
def test_a_standards_log_may_step_in_level(here):
    paste("short.txt", millivolts(student_bench(), DRAWER["short"], (-3, -8, -13), lines=8))
    assert set(read_readings("short.txt", kit="drawer", unit="mV").load) == {"short"}


SHORT_OPEN, TWINS = (
    {"short": "open", "open": "short"},
    {"adapter-short": "adapter-open", "adapter-open": "adapter-short"},
)


@pytest.mark.parametrize("swapped", [{}, SHORT_OPEN, TWINS, SHORT_OPEN | TWINS])
def test_the_command_that_the_verdict_gives_shows_each_swap(here, swapped):
    write_logs(**swapped)
    run = sixport(*CALIBRATE, *DIODES, "-o", "my first.cal")
    assert run.status == 0, run.err
    check = sixport(*shlex.split(re.search("sixport (verify .*)", run.out)[1]))
    assert (check.status, check.out[:4]) == ((1, "FAIL") if swapped else (0, "PASS")), check.out + check.err
    assert {*re.findall(r"'([\w-]+)'", check.err)} == {*swapped}


def test_a_folder_as_people_keep_it(first):
    logs = Path("logs")
    for old, new in (
        ("short.txt", "Short.TXT"),
        ("adapter-open.txt", "adapter_open.txt.txt"),
        ("load.txt", "load.log"),
    ):
        (logs / old).rename(logs / new)
    for name in ("desktop.ini", ".DS_Store", "open.png", "notes.txt"):
        (logs / name).write_bytes(b"\xff\x00")
    (logs / "old").mkdir()
    paste("logs/Dark.txt", np.zeros((5, 4)))
    with pytest.warns(SixportWarning, match="left out.*notes.txt"):
        readings = read_readings("logs", kit="drawer", unit="mV")
    assert (set(readings.load[~readings.dark]), readings.dark.sum()) == (set(DRAWER), 5)
    assert readings.metadata["files_left_out"] == ["antenna.txt", "notes.txt", "old/", "open.png"]
    assert "is also an input" in sixport(*CALIBRATE, "-o", "logs/antenna.txt").err
    (logs / "Short.TXT").rename(logs / "shrot.txt")
    run = sixport(*CALIBRATE, *DIODES, "-o", "x.cal")
    assert run.status and "If it is the log of 'short', name it short.txt" in run.err
    assert (
        "no log is named after a standard"
        in sixport("calibrate", "--readings", ".", "--kit", "drawer", "-o", "x.cal").err
    )


def test_a_folder_of_devices_is_solved(first):
    Path("logs/notes.txt").write_text("Tuesday")
    run = sixport("solve", "logs", "--cal", "first.cal", "-o", "out.csv")
    assert "Left out: notes.txt" in run.err and set(Sweep.read("out.csv").load) == {*DRAWER, "antenna"}


def test_a_kit_by_name_unless_a_file_has_it(here):
    (here / "drawer").mkdir()
    assert "adapter-short" in Kit.load("drawer").standards
    (here / "coaxial").write_text('[standards.mine]\nkind = "load"\n')
    assert list(Kit.load("coaxial").standards) == ["mine"]
    with pytest.raises(InputError, match="Did you mean 'drawer'"):
        Kit.load("drawr")


@pytest.mark.parametrize("labels", [INPUTS, DETECTORS])
def test_labels_count_in_any_order(here, labels):
    random = np.random.default_rng(0)
    for name in DRAWER:
        paste(f"logs/{name}.txt", taken()[name], random.permutation(4), labels)
    paste("antenna.txt", taken()["antenna"], SHUFFLED, labels)
    assert sixport(*CALIBRATE, *DIODES, "-o", "first.cal").status == 0
    assert abs(solved("antenna.txt").gamma[0] - DEVICE) < 0.05
    paste("antenna.txt", taken()["antenna"])
    assert "nothing says which detector" in sixport("solve", "antenna.txt", "--cal", "first.cal").err


def test_logs_with_no_header_follow_the_one_that_has_it(here):
    write_logs(SHUFFLED)
    Path("logs/open.txt").write_text("P5,P3,P6,P4\n" + Path("logs/open.txt").read_text())
    readings = read_readings(["logs/short.txt", "logs/open.txt"], unit="mV")
    assert 1e3 * readings.values == pytest.approx(np.vstack([taken()["short"], taken()["open"]]), abs=0.051)


def test_what_is_remembered_yields_to_options_and_headers(here):
    write_logs(SHUFFLED)
    assert sixport(*CALIBRATE, *DIODES, "--channels", "D5,D3,D6,D4", "-o", "first.cal").status == 0
    right, rows, calibration = (
        solved("logs/antenna.txt").gamma,
        taken()["antenna"].round(1),
        Calibration.load("first.cal"),
    )
    assert abs(right[0] - DEVICE) < 0.05
    assert solve("logs/antenna.txt", calibration).gamma == pytest.approx(right)
    assert solve(read_readings("logs/antenna.txt", unit="mV"), calibration).gamma == pytest.approx(right)
    np.savetxt("volts.txt", rows / 1e3)
    assert solved("volts.txt", "--channels", "D3,D4,D5,D6", "--unit", "V").gamma == pytest.approx(right)
    np.savetxt("headed.csv", rows / 1e3, delimiter=",", header="D3 (V),D4 (V),D5 (V),D6 (V)", comments="")
    assert solved("headed.csv").gamma == pytest.approx(right)
    np.savetxt("wide.txt", np.column_stack([rows, np.ones(20)]))
    assert "the calibration's logs had 4" in sixport("solve", "wide.txt", "--cal", "first.cal").err
    np.savetxt("plain.txt", rows[:, SHUFFLED])
    for capture in ("plain.txt", "logs/antenna.txt"):
        assert sixport("iq", capture, "--cal", "first.cal", "--rate", "4Hz", "-o", "iq.csv").status == 0
        assert np.mean(next(read_capture("iq.csv").blocks()).values @ [1, 1j]) == pytest.approx(right[0], abs=0.01)
    assert "has 5 columns" in sixport("iq", "wide.txt", "--cal", "first.cal", "--rate", "4Hz", "-o", "iq.csv").err
    assert sixport("calibrate", "--readings", "logs", "--refresh", "first.cal", "-o", "new.cal").status == 0
    assert solved("logs/antenna.txt", cal="new.cal").gamma == pytest.approx(right, abs=0.03)


def test_radar_needs_only_the_rate(first):
    bench, turn = student_bench(), 3 * np.sin(np.arange(130) / 20)
    paste("target.txt", np.vstack([millivolts(bench, 0.4 * np.exp(1j * angle), lines=1) for angle in turn]), SHUFFLED)
    run = sixport("radar", "target.txt", "--cal", "first.cal", "--rate", "50Hz", "--json")
    assert run.status == 0, run.err
    assert displacement("target.txt", calibration="first.cal", rate=50).summary()["span"] == json.loads(run.out)["span"]
    assert json.loads(run.out)["span"] == pytest.approx(np.ptp(turn) / (4 * np.pi) * 3e8 / 2.4e9, rel=0.05)


def test_names_that_the_standards_never_had_get_a_warning(first):
    assert (
        "just numbered" in sixport("solve", "logs/antenna.txt", "--cal", "first.cal", "--channels", "D5,D3,D6,D4").err
    )


def test_an_order_is_never_assumed_for_another_benchs_calibration(first, calibration):
    calibration.save("bench.cal")
    assert "--channels" in sixport("solve", "logs/antenna.txt", "--cal", "bench.cal", "--unit", "mV").err
    with pytest.raises(InputError, match="--channels"):
        solve(read_readings("logs/antenna.txt", unit="mV", frequency="2.4 GHz"), calibration)


def test_python_has_the_verdict_and_the_remembered_format(first):
    calibration = Calibration.load("first.cal")
    assert calibration.verdict + "\n" == first.out
    assert to_iq("logs/antenna.txt", calibration, rate=4).iq.mean() == pytest.approx(DEVICE, abs=0.05)
    with pytest.raises(InputError, match="--channels"):
        calibrate(calibration.readings, "drawer", assume_c_zero=True)


def test_a_steady_reference_is_not_taken_for_a_clipped_one(here):
    bench = student_bench(seed=2)
    for name, load in (DRAWER | PADDED).items():
        paste(f"logs/{name}.txt", millivolts(bench, load))
    run = sixport(*CALIBRATE, *DIODES, "-o", "first.cal")
    assert "7 standards" in run.err and "saturated" not in run.out


def test_swept_logs(here, kit):
    readings = kit_readings(SimulatedBench(), kit, np.array([2.3e9, 2.4e9, 2.5e9]), levels=[-2], device=DEVICE)
    Path("logs").mkdir()
    for name in set(readings.load):
        rows = readings[(readings.load == name) & ~readings.dark]
        np.savetxt(f"logs/{name}.txt", np.column_stack([rows.frequency / 1e6, 1e3 * rows.values]), "%.4f", ",")
    command = ("calibrate", "--readings", "logs", "--kit", "simulated", "--unit", "mV", *DIODES, "-o", "first.cal")
    assert "may be a frequency. If so, name it: --channels frequency,D3" in sixport(*command).err
    assert sixport(*command, "--channels", "frequency,D3,D4,D5,D6").status == 0
    found = solved("logs/device.txt")
    assert found.frequency.tolist() == [2.3e9, 2.4e9, 2.5e9] and abs(found.gamma - DEVICE).max() < 0.03


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*/*.cal")), ids=lambda path: str(path.relative_to(ROOT)))
def test_files_of_earlier_releases_have_a_verdict(path):
    assert re.match(r"Calibration good to about ±0\.\d+.* dB\n(.*\n)?Would help most: \w", sixport("show", path).out)
