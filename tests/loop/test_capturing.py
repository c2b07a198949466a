"""Captures from a live bench."""

import tempfile

import numpy as np
import pytest

from sixport_daq import InstrumentError, Reflectometer, SixportWarning, read_capture
from sixport_daq.core.flags import Flag
from sixport_daq.loop.capturing import capture
from sixport_daq.reflectometer import engine_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import open_lab, rf_is_on, sixport

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture
def engine(bench):
    with Reflectometer(bench.generator, bench.detectors, level=-3) as meter:
        yield engine_of(meter)


def fail_from(bench, reading, problem):
    """`reading` counts those with RF on."""
    read, lit = bench.detectors.read, []

    def failing():
        lit.extend([1] * rf_is_on(bench))
        if len(lit) >= reading:
            raise problem
        return read()

    bench.detectors.read = failing


def test_a_capture_holds_what_the_detectors_read_and_leaves_no_file(bench, engine, here, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(here))
    bench.detectors.temperature = lambda: 31.5
    taken = capture(engine, 2.44e9, count=30)
    assert not rf_is_on(bench) and list(here.iterdir()) == []
    assert (taken.length, taken.frequency, taken.unit, taken.metadata["temperature"]) == (30, 2.44e9, "V", 31.5)
    (row,) = engine.rig.read("dut", 2.44e9, -3)
    assert next(taken.blocks()).values.mean(axis=0) == pytest.approx(row.values, rel=0.005)


def test_duration_and_interval(engine):
    (block,) = capture(engine, 2.44e9, duration=0.05, interval=0.02).blocks()
    assert len(block.time) in (2, 3) and block.time[1] >= 0.02


def test_ctrl_c_ends_a_capture_and_keeps_it(bench, engine):
    fail_from(bench, 8, KeyboardInterrupt)
    assert capture(engine, 2.44e9, record="c.csv").length == read_capture("c.csv").length == 7
    assert not rf_is_on(bench)


def test_a_lasting_fault_keeps_the_samples_before_it(bench, engine, monkeypatch):
    monkeypatch.setattr("sixport_daq.loop.connection._PAUSES", (0, 0))
    fail_from(bench, 8, InstrumentError("unplugged"))
    with pytest.raises(InstrumentError), pytest.warns(SixportWarning, match="7 samples before the fault are in c.csv"):
        capture(engine, 2.44e9, count=20, record="c.csv")
    assert (read_capture("c.csv").length, rf_is_on(bench)) == (7, False)


def test_an_overload_is_flagged(bench, engine):
    bench.detectors.full_scale = 0.01
    with pytest.warns(SixportWarning, match="5 samples .* clipped"):
        assert (next(capture(engine, 2.44e9, count=5).blocks()).flags & Flag.SATURATED).all()


def test_recovering_from_a_fault_leaves_a_gap_and_no_false_sample(bench):
    with EmulatedLab(bench) as lab:
        lab.tables["detectors"]["timeout"] = "0.3 s"
        with open_lab(lab) as meter, pytest.warns(SixportWarning) as said:
            inject = lambda done, _: done == 1 and lab.readers[0].inject("silence", 5)  # noqa: E731
            (block,) = capture(engine_of(meter), 2.44e9, count=30, progress=inject).blocks()
    assert "recovered from a fault" in str(said[0].message)
    assert block.flags[np.diff(block.time).argmax() + 1] == Flag.GAP
    assert len(block.time) == 30 and np.ptp(block.values, axis=0).max() < 0.002


def test_the_command_keeps_an_earlier_capture(here):
    (here / "c.csv").write_text("earlier")
    run = sixport("capture", "2.4GHz", "--bench", "sim", "--count", 20, "-o", "c.csv")
    assert (run.status, (here / "c.1.csv").read_text()) == (0, "earlier")
    assert run.out.startswith("20 samples at 2.4 GHz")
    assert sixport("capture", "2.4GHz", "--bench", "sim", "--count", 1, "-o", "c.csv").status == 2
