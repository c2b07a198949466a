"""SigMF recordings, as the format's own library reads them."""

import json

import numpy as np
import pytest
import sigmf

from sixport_daq import SixportWarning, read_capture
from sixport_daq.core.flags import Flag
from sixport_daq.files.captures.sigmf import SigmfWriter
from tests.benchmarks.fast_path import samples
from tests.helpers import SAMPLES, sixport

TURN = 0.5 * np.exp(2j * np.pi * np.arange(100) / 25)


def test_flags_and_gaps_across_blocks(here):
    flags, time = np.zeros(100, dtype=int), np.arange(100) / 1000
    flags[38:43], time[60:] = Flag.SATURATED, time[60:] + 0.5
    flags[60] = Flag.GAP
    with SigmfWriter("a.b.sigmf-meta", 1000, 2.4e9, {"started": "2026-01-01T01:00:00+01:00"}) as out:
        for part in np.split(np.arange(100), [40, 40, 80]):
            out.add(TURN[part], flags[part], time[part])
    recording = sigmf.fromfile("a.b.sigmf-meta")  # checks the data's hash
    recording.validate()
    assert recording.read_samples() == pytest.approx(TURN, abs=1e-7)
    assert recording.get_annotations() == [{"core:sample_start": 38, "core:sample_count": 5, "core:label": "saturated"}]
    assert [list(segment.values()) for segment in json.loads(out.meta_path.read_text())["captures"]] == [
        [0, 0, 2.4e9, "2026-01-01T00:00:00.000000Z"],
        [60, 560, 2.4e9, "2026-01-01T00:00:00.560000Z"],
    ]


def test_many_flags_are_joined_and_counted_and_uneven_times_are_said(here):
    flags = Flag.WEAK * (np.arange(20_000) % 3 == 0)
    with pytest.warns(SixportWarning, match="uneven"), SigmfWriter("x", 1) as out:
        out.add(np.ones(20_000), flags, 1.001 * np.arange(20_000))
    stored = json.loads(out.meta_path.read_text())
    assert [note["core:comment"] for note in stored["annotations"]] == ["6667 of these samples have this flag"]
    assert stored["global"]["sixport:timing_error"] == 20


def test_a_failure_leaves_the_earlier_recording(here):
    (here / "x.sigmf-data").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), SigmfWriter("x.sigmf-meta", 1) as out:
        out.add(TURN, np.zeros(100, dtype=int), np.arange(100))
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in here.iterdir()] == [("x.sigmf-data", "earlier")]


def test_the_command(here, bench, calibration):
    calibration.save("x.cal")
    np.save("x.npy", samples(bench, TURN))
    given = ["iq", "x.npy", "--rate", "1kHz", "--frequency", "2.4GHz"]
    assert sixport(*given, "--cal", "x.cal", "-o", "iq.csv").out == "100 samples, 1000 a second. Flagged: none\n"
    assert sixport("iq", "iq.csv", "-o", "iq.sigmf-meta").status == 0
    recording = sigmf.fromfile("iq.sigmf-meta")
    assert recording.read_samples() == pytest.approx(TURN, abs=0.005)
    assert recording.get_captures()[0]["core:frequency"] == 2.4e9
    assert "Give it with --cal" in sixport(*given, "-o", "y.csv").err
    assert "End the name" in sixport(*given, "-o", "y.wav").err
    assert "would be lost" in sixport("iq", "iq.csv", "-o", "iq.csv").err
    live = sixport(
        "iq", "--bench", "sim", "--cal", "x.cal", "--frequency", "2.4GHz", "--count", 9, "-o", "b.sigmf-meta"
    )
    recording = sigmf.fromfile("b.sigmf-meta")
    assert (live.status, "core:datetime" in recording.get_captures()[0]) == (0, True)
    assert recording.read_samples() == pytest.approx(np.full(9, bench.truth(2.4e9)[0]), abs=0.005)


def test_the_stored_samples():
    recording, table = sigmf.fromfile(SAMPLES / "2" / "iq.sigmf-meta"), read_capture(SAMPLES / "2" / "iq.csv")
    assert recording.read_samples() == pytest.approx(TURN[:8], abs=0.005)
    assert next(table.blocks()).values @ [1, 1j] == pytest.approx(recording.read_samples(), abs=1e-7)
    assert (table.rate, table.frequency) == (recording.get_global_field("core:sample_rate"), 2.4e9)
