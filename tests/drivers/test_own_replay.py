"""A user's own drivers in a trace: replayed with none of their code."""

import sys
from pathlib import Path

import numpy as np
import pytest

import sixport_daq as daq
from sixport_daq.drivers import Detectors, Generator, Switch
from sixport_daq.drivers.scpi_generator import ScpiGenerator, ScpiSettings
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import BAND, SAMPLES, sixport

MODULE = """
from sixport_daq.drivers import Detectors, Generator
from sixport_daq.sim import SimulatedBench

bench = SimulatedBench()

class Source(Generator):
    settling, frequency_range = 0.0, (1e9, 4e9)
    def tune(self, frequency, level): bench.generator.tune(frequency, level)
    def set_output(self, on): bench.generator.set_output(on)

class Card(Detectors):
    def __init__(self, span): self.full_scale = span
    def read(self): return bench.detectors.read()
"""
BENCH = """
[generator]
driver = "own_lab:Source"
level = "-3 dBm"
[detectors]
driver = "own_lab:Card"
options = { span = 2.0 }
"""


class Source(Generator):
    settling = 0.0

    def __init__(self, bench):
        self.bench = bench

    @property
    def identity(self):
        return f"source {self.bench.generator.switchable}"

    def open(self):
        self.frequency_range = self.bench.generator.frequency_range
        self.set_output(False)

    def tune(self, frequency, level):
        self.bench.generator.tune(frequency, level)

    def set_output(self, on):
        self.bench.generator.set_output(on)


class Card(Detectors):
    def __init__(self, bench, *problems):
        self.bench, self.problems = bench, list(problems)

    def read(self):
        if self.problems:
            raise self.problems.pop()
        return np.array(self.bench.detectors.read())


class Relay(Switch):
    settling, positions, at = 0.0, ("a", "b"), "b"

    def select(self, position):
        self.at = position

    def position(self):
        return self.at


def test_drivers_that_are_handed_over(here, bench, calibration):
    def measure(session, bench):
        parts = Source(bench), Card(bench, OSError("cable"))
        meter = daq.Reflectometer(*parts, calibration, level=-3, switch=(relay := Relay()), duts={"dut": "a"})
        with session("own.trace"), meter, pytest.warns(daq.SixportWarning, match="a driver failed: OSError"):
            sweep = meter.sweep(frequencies=BAND[:4])
        assert [type(part) for part in parts] == [Source, Card] and "tune" not in vars(parts[0])
        return sweep, relay.at

    (live, moved), (again, unmoved) = measure(daq.tracing, bench), measure(daq.replaying, None)
    assert np.array_equal(live.gamma, again.gamma) and (moved, unmoved) == ("a", "b")
    assert "source True" in str(again.metadata)


def test_a_bug_in_a_driver_is_replayed(here, bench, calibration):
    for session, error in ((daq.tracing, KeyError), (daq.replaying, daq.SixportError)):
        meter = daq.Reflectometer(Source(bench), Card(bench, KeyError("gain")), calibration)
        with session("own.trace"), pytest.raises(error, match="gain"), meter:
            meter.measure(BAND[0])


def test_traffic_of_a_subclass_of_ours_can_still_be_read(here, bench, calibration):
    class Tuned(ScpiGenerator):
        pass

    def measure(session):
        source = Tuned(ScpiSettings(**lab.tables["generator"]))
        with session("own.trace"), daq.Reflectometer(source, Card(bench), calibration, level=-3) as meter:
            return meter.measure(BAND[0]).gamma

    with EmulatedLab(bench) as lab:
        live = measure(daq.tracing)
    assert measure(daq.replaying) == live
    assert '# generator > "*IDN?' in Path("own.trace").read_text()


def test_classes_that_a_bench_file_names_are_not_imported(here, calibration):
    Path("own_lab.py").write_text(MODULE)
    Path("bench.toml").write_text(BENCH)
    calibration.save("today.cal")
    command = "sweep", "--cal", "today.cal", "--points", 3
    assert sixport("--trace", "own.trace", *command, "--bench", "bench.toml", "-o", "live.s1p").status == 0
    del sys.modules["own_lab"]
    assert sixport(*command, "--bench", "own.trace", "-o", "again.s1p").status == 0
    assert "own_lab" not in sys.modules
    assert np.array_equal(daq.Sweep.read("live.s1p").gamma, daq.Sweep.read("again.s1p").gamma)


def test_the_sample_replays():
    run = sixport("check", "--quick", "--bench", SAMPLES / "4" / "own-drivers.trace")
    assert (run.status, run.out.startswith("Ready. All four detectors respond.")) == (0, True)
