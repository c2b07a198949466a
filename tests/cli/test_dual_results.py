"""From a dual calibration and recorded readings to files, verdicts and the report."""

import json
import shutil

import numpy as np
import pytest

from sixport_daq import Kit, TwoPortSweep, calibrate
from sixport_daq.core.readings import DUAL_DETECTORS
from sixport_daq.sim.bench import SimulatedDualBench
from tests.benches import read_kit, read_two_ports
from tests.helpers import ROOT, sixport
from tests.results.two_ports import device, two_port_of

FREQUENCY = np.array([2.4e9, 2.44e9])
CAL = ("--cal", "dual.cal")
MORE = '[standards.spare]\nkind = "line"\noffset_delay = "100 ps"\nuncertainty = 0.001\nverification = true\n'


def spare(frequency):
    return np.exp(-2j * np.pi * frequency * 100e-12)[:, None, None] * (1 - np.eye(2))


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder, bench = tmp_path_factory.mktemp("dual"), SimulatedDualBench(detector="power")
    (folder / "kit.toml").write_text((ROOT / "config" / "kits" / "solt.toml").read_text() + MORE)
    kit = Kit.load(folder / "kit.toml")
    calibrate(read_kit(bench, kit, FREQUENCY, levels=(-2, -8)), kit, detector="power").save(folder / "dual.cal")
    for name, load in (("dut", device), ("spare", spare)):
        taken = read_two_ports(bench, {name: load}, FREQUENCY)
        rows = zip(
            taken.load,
            taken.frequency,
            np.where(taken.dark, "off", taken.level),
            taken.state,
            *taken.values.T,
            strict=True,
        )
        header = [
            "load",
            "frequency (Hz)",
            "level (dBm)",
            "state",
            *(f"{detector} ({taken.unit})" for detector in DUAL_DETECTORS),
        ]
        (folder / f"{name}.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in [header, *rows]))
    return folder


@pytest.fixture(autouse=True)
def _in_folder(recorded, here):
    shutil.copytree(recorded, here, dirs_exist_ok=True)


def test_solve(here):
    (here / "l.toml").write_text('[[limit]]\nstart = "2.4 GHz"\nstop = "2.44 GHz"\nmax_insertion_loss = "2 dB"\n')
    run = sixport("solve", "dut.csv", *CAL, "-o", "x.s2p", "--limits", "l.toml", "--json")
    report, saved = json.loads(run.out), TwoPortSweep.read("x.s2p")
    assert saved.s == pytest.approx(device(FREQUENCY), abs=0.02)
    assert (run.status, report["limits"]["failures"][0][:4]) == (1, "S21:")
    assert report["points"]["S12"]["insertion_loss"] == pytest.approx(saved.s12.insertion_loss)
    assert saved.metadata["calibration"]["file"] == "dual.cal"
    assert sixport("solve", "dut.csv", *CAL).out.count(",S21,") == 2
    assert "saved as .s2p" in sixport("solve", "dut.csv", *CAL, "-o", "x.s1p").err
    assert "would be lost" in sixport("solve", "dut.csv", *CAL, "-o", "x.s2p", "--deembed", "2=x.s2p").err


@pytest.mark.parametrize(
    ("known", "readings", "status", "words"),
    [
        ("spare", "spare.csv", 0, "PASS"),
        ("spare", "dut.csv", 1, "FAIL"),
        ("right.s2p", "dut.csv", 0, "PASS"),
        ("wrong.s2p", "dut.csv", 1, " in S21 at"),
        ("thru", "spare.csv", 2, "was in the fit"),
    ],
)
def test_verify(known, readings, status, words):
    two_port_of(device()).save("right.s2p")
    two_port_of(device(forward=0.6)).save("wrong.s2p")
    run = sixport("verify", known, *CAL, "--readings", readings)
    assert (run.status, words in run.out + run.err) == (status, True), run.err


def test_show(here):
    run = sixport("show", "dual.cal", "--report", "report.html")
    for words in ("Junction of port 2", "port2 D6", "Feed, by state", "tells S21 from S12"):
        assert words in run.out
        assert words in (here / "report.html").read_text(encoding="utf-8")


def test_no_ports_own_file_is_overwritten():
    for option in ("--junction", "--curves"):
        run = sixport("calibrate", "--readings", "dut.csv", option, "1=a,2=spare.csv", "-o", "spare.csv")
        assert (run.status, "would be lost" in run.err) == (2, True)
