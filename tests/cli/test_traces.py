"""Traces, their replay, the bug report, and the first things that go wrong with a serial port."""

import json
import os
import re
import socket
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import sixport_daq as daq
from sixport_daq.loop import rig
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.sim.emulators.wire import Instrument, Server
from tests.helpers import SAMPLES, needs_pty, sixport

SAMPLE = SAMPLES / "1" / "check.trace"
BAND = ("--start", "2.4GHz", "--stop", "2.45GHz", "--points", 3)


@contextmanager
def no_hardware():
    """And no waiting."""
    forbidden = mock.Mock(side_effect=AssertionError)
    with (
        mock.patch.object(socket, "socket", forbidden),
        mock.patch("serial.serial_for_url", forbidden),
        mock.patch("pyvisa.ResourceManager", forbidden),
        mock.patch("time.sleep", forbidden),
    ):
        yield
    forbidden.assert_not_called()


@contextmanager
def lab_in_file(*arguments, **options):
    with EmulatedLab(*arguments, pty=os.name == "posix", **options) as lab:
        Path("bench.toml").write_text(lab.bench_file())
        yield lab


def replay_changed(old, new):
    text = SAMPLE.read_text(encoding="utf-8")
    assert old in text
    Path("changed.trace").write_text(text.replace(old, new, 1), encoding="utf-8")
    with no_hardware():
        return sixport("check", "--bench", "changed.trace")


def test_a_calibration_and_sweep_with_faults_replay_to_the_same_numbers_and_warnings(here, bench):
    calibrate = ("calibrate", *BAND, "--level=-3", "--level=-9", "--level=-16", "-o", "a.cal", "--bench")
    sweep = ("sweep", "--points", 5, "--repeat", 2, "--interval", "0.2s", "--cal", "a.cal", "-o", "a.csv", "--bench")
    with lab_in_file(bench) as lab:
        lab.readers[0].inject("garble", after=30)
        live = [sixport("--trace", "cal.trace", *calibrate, "bench.toml")]
        lab.generator.inject("drop", after=30)
        live.append(sixport("--trace", "sweep.trace", *sweep, "bench.toml"))
    assert [(run.status, run.err.count("warning: rec")) for run in live] == [(0, 1), (0, 1)]
    assert "# warning: recovered from a fault" in Path("cal.trace").read_text(encoding="utf-8")
    (here / "elsewhere").mkdir()
    os.chdir("elsewhere")
    with no_hardware():
        assert [sixport(*calibrate, "../cal.trace"), sixport(*sweep, "../sweep.trace")] == live
    for name in ("a-0001.csv", "a-0002.csv"):
        first, second = daq.Sweep.read(here / name), daq.Sweep.read(name)
        for member in ("gamma", "covariance", "time"):
            assert np.array_equal(getattr(first, member), getattr(second, member))
    assert rig.time is time


@pytest.mark.parametrize(
    ("generator", "reader", "detector"), [("synthhd", "text-stream", "diode"), ("smb", "nrp", "power")]
)
def test_drivers_that_watch_the_clock_replay_too(here, generator, reader, detector):
    with lab_in_file(SimulatedBench(detector=detector), generator, reader):
        live = sixport("--trace", "a.trace", "check", "--quick")
    with no_hardware():
        assert sixport("check", "--bench", "a.trace") == live
    assert live.status == 0


def test_a_switch_is_replayed(here, bench):
    def visit():
        with daq.Reflectometer.open("bench.toml") as meter, meter._rig.switching_off():
            return [meter._rig.read(name, 2.4e9, -3) for name in lab.tables["switch.standards"]]

    with lab_in_file(bench, switch="librecal") as lab, daq.tracing("a.trace"):
        live = visit()
    with no_hardware(), daq.replaying("a.trace"):
        assert repr(visit()) == repr(live)
    assert re.search(r'LibreCAL +> ":PORT \d SHORT', Path("a.trace").read_text())


def test_the_operator_is_replayed(here, bench):
    with lab_in_file(bench) as lab:
        lab.tables["generator"] = {"driver": "manual"}
        Path("bench.toml").write_text(lab.bench_file())
        live = sixport("--trace", "a.trace", "check", typed="\n" * 9)
    with no_hardware():
        replayed = sixport("check", "--bench", "a.trace")
    assert (replayed.status, replayed.out) == (live.status, live.out)
    assert "Switch RF off" in replayed.err and "no detector responds" in replayed.out


def test_a_trace_is_written_as_it_happens(here, bench):
    with lab_in_file(bench), daq.tracing("a.trace"), daq.Reflectometer.open("bench.toml"):
        assert re.search(r'\d\.\d{6} +generator +> "\*IDN\?\\n".*\n.*generator +< "Agil', Path("a.trace").read_text())
    with pytest.raises(daq.SixportError, match="The replay has finished"), daq.replaying("a.trace"):
        pass
    with pytest.raises(daq.InputError, match="is a trace"):
        daq.Reflectometer.open("a.trace")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_sample_replays_however_it_was_saved(here, encoding):
    Path("mailed.txt").write_text(SAMPLE.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    with no_hardware():
        run = sixport("check", "--bench", "mailed.txt")
    assert (run.status, run.out.startswith("Ready. All four detectors respond.")) == (0, True)


def test_a_departure_names_the_line_and_both_sides():
    run = sixport("check", "--bench", SAMPLE, "--frequency", "2.5GHz")
    line = next(n for n, text in enumerate(SAMPLE.read_text().splitlines(), 1) if "f2400.0" in text)
    assert run.status == 1
    assert re.search(rf"line {line}: the replay departs.*\n.*trace has.*2400\.0.*\n.*replay has.*2500\.0", run.err)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version 1,", "version 3,", "Update sixport-daq"),
        (", seed", ", sed", "first line"),
        (' open "', ' opens "', r"line \d+: cannot read"),
        ('\\"synthhd\\"', '\\"planted:Source\\"', "'planted:Source' is not built in"),
        ('\\"serial-adc\\"', '\\"planted:Reader\\"', "'planted:Reader' is not built in"),
        ("[emulator]", "[switch]\\ndriver = 'planted:Switch'\\n[emulator]", "'planted:Switch' is not built in"),
    ],
)
def test_a_trace_that_cannot_be_replayed_is_refused(here, monkeypatch, old, new, words):
    Path("planted.py").write_text("")
    monkeypatch.syspath_prepend(here)
    run = replay_changed(old, new)
    assert run.status == 2 and re.search(words, run.err)
    assert "planted" not in sys.modules


def test_a_trace_that_a_crash_cut_short_replays_to_its_end(here):
    Path("cut.trace").write_bytes(SAMPLE.read_bytes()[:-300])
    run = sixport("check", "--bench", "cut.trace")
    assert run.status == 1 and "The trace ends here" in run.err


def test_no_file_is_overwritten(here):
    Path("mine.txt").write_text("mine")
    for command in (("--trace", "mine.txt", "check"), ("bug-report", "--bench", "sim", "-o", "mine.txt")):
        assert "already there" in sixport(*command).err
    assert Path("mine.txt").read_text() == "mine"


def test_verbose_shows_the_steps_and_then_the_wire():
    quiet, steps, wire = (sixport(*flags, "check", "--bench", SAMPLE).err for flags in ([], ["-v"], ["-vv"]))
    assert not quiet
    assert "Reading 'check' at 2400 MHz and -3 dBm" in steps and "READ ads1115" not in steps and "READ ads1115" in wire


def test_a_bug_report_of_a_missing_port_lists_the_ports_and_replays(here, bench):
    ports = [SimpleNamespace(device="COM7", description="Arduino Uno")]
    with lab_in_file(bench) as lab, mock.patch("serial.tools.list_ports.comports", return_value=ports):
        lab.tables["detectors"]["port"] = str(here / "absent")
        Path("bench.toml").write_text(lab.bench_file())
        run = sixport("bug-report")
    assert run.status == 0 and "Nothing was sent" in run.err and "Ports found: COM7 (Arduino Uno)." in run.out
    report = Path("sixport-report.txt").read_text(encoding="utf-8")
    for part in (f"numpy {np.__version__}", "VISA backend", '# driver = "serial-adc"', "Agilent", "# error: serial"):
        assert part in report
    with no_hardware():
        replayed = sixport("check", "--bench", "sixport-report.txt")
    assert (replayed.status, replayed.err) == (3, run.out)


def test_a_bug_report_keeps_the_readings_of_check(here):
    assert sixport("bug-report", "--bench", "sim").status == 0
    said = Path("sixport-report.txt").read_text(encoding="utf-8").partition("`check` said:")[2]
    assert "headroom" in said and "Traceback" not in said


class BoardAt9600(Instrument):
    """What a UART makes of it at any other rate has few line ends, or none."""

    def serve(self, wire):
        import termios

        while True:
            wire.receive(0.005)
            wire.send(b"1,2,3,4\r\n" if termios.tcgetattr(wire._master)[4] == termios.B9600 else b"\x00\x80\xf8")


@needs_pty
def test_garbage_gets_the_baud_rate_that_works(here):
    server = Server(BoardAt9600(), pty=True)
    Path("bench.toml").write_text(
        f'[generator]\ndriver = "manual"\n[detectors]\ndriver = "text-stream"\nport = {json.dumps(server.address)}\n'
        'unit = "mV"\nbaud = 115200\nboot_time = "0.5 s"\n'
    )
    run = sixport("--trace", "a.trace", "check")
    server.stop()
    assert run.status == 2 and re.search("garbage at 115200 baud.* Set baud = 9600", run.err)
    assert sixport("check", "--bench", "a.trace") == run
