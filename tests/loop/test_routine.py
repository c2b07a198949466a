"""The guided calibration."""

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, Reflectometer, SixportWarning, read_readings
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.cli import calibrating
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import BAND, open_lab, part_of, rf_is_on, sixport, try_out

GRID = BAND[:10:2]


@pytest.fixture
def meter(bench, here):
    with Reflectometer(bench.generator, bench.detectors, level=-3, max_level=10) as meter:
        yield meter


def switch(bench, kit, asked, answers=None, forgets=()):
    def connect(name):
        assert not rf_is_on(bench)
        asked.append(name)
        if name not in forgets or asked.count(name) > 1:
            bench.connect(lambda frequency: kit.gamma(name, frequency))
        return (answers or {}).pop(name, None)

    return connect


def test_each_standard_is_on_disk_before_the_next_is_asked_for(meter, bench, kit):
    asked, progress = [], []

    def connect(name):
        if asked:
            readings = read_readings("raw.csv")
            assert (~readings.dark).sum() == len(asked) * len(GRID) * 5
        switch(bench, kit, asked)(name)

    calibration = meter.calibrate(
        kit, frequencies=GRID, connect=connect, record="raw.csv", progress=lambda *p: progress.append(p)
    )
    assert asked == names_to_fit(kit)
    assert progress == [(done, 35) for done in range(1, 36)]
    assert try_out(bench, calibration).rms < 0.0015


def test_skip_and_redo(meter, bench, kit):
    asked = []
    connect = switch(bench, kit, asked, {"load": "redo", "offset-open": "skip"})
    calibration = meter.calibrate(kit, frequencies=GRID, connect=connect, record="raw.csv")
    assert asked[:5] == ["short", "open", "load", "open", "load"]
    assert "offset-open" not in calibration.standards
    assert (~read_readings("raw.csv").dark).sum() == 6 * len(GRID) * 5


def test_a_standard_left_connected_is_noticed_at_once(meter, bench, kit):
    doubts, progress = [], []

    def on_doubt(name, problem):
        assert not rf_is_on(bench)
        doubts.append((name, problem, progress[-1]))
        return "redo"

    connect = switch(bench, kit, [], forgets=["load"])
    calibration = meter.calibrate(
        kit, frequencies=GRID, connect=connect, on_doubt=on_doubt, progress=lambda done, _: progress.append(done)
    )
    assert doubts == [("load", "The readings of 'load' look like those of 'open'. Is that one still connected?", 13)]
    assert try_out(bench, calibration).rms < 0.0015


def test_saturation_is_noticed_and_the_rest_still_serves(meter, bench, kit):
    with pytest.warns(SixportWarning, match="saturated at 2.2 GHz and 8 dBm"):
        calibration = meter.calibrate(kit, frequencies=GRID, levels=[8, -2, -8, -15])
    assert any("saturated" in note for note in calibration.notes)
    assert try_out(bench, calibration).rms < 0.0015


def test_a_kit_that_cannot_work_is_refused_before_measuring(meter, bench, kit):
    asked = []
    with pytest.raises(InputError, match="too few"):
        meter.calibrate(part_of(kit, "short", "open", "load"), frequencies=GRID, connect=switch(bench, kit, asked))
    assert not asked


def test_a_refresh_asks_for_three_standards(meter, bench, kit, calibration):
    asked = []
    refreshed = meter.calibrate(kit, refresh=calibration, connect=switch(bench, kit, asked))
    assert asked == ["short", "open", "load"]
    assert np.array_equal(refreshed.frequency, calibration.frequency)
    assert try_out(bench, refreshed).rms < 0.0015


def test_the_console_prompts(here, monkeypatch):
    monkeypatch.setattr(calibrating, "_has_operator", lambda _: True)
    command = ["calibrate", "--bench", "sim", "--frequency", "2.4GHz", "-o", "x.cal"]
    run = sixport(*command, typed="\nwhat?\n\nr\n\nS\n")
    assert run.status == 2
    assert [line.split("'")[1] for line in run.err.split("Connect")[1:7]] == [
        "short",
        "open",
        "open",
        "load",
        "open",
        "load",
    ]
    assert sixport(*command, "--resume", typed="s\n" + "\n" * 4).status == 0
    assert len(Calibration.load("x.cal").standards) == 6


def test_another_channel_order_than_at_calibration_gets_a_warning(bench, kit):
    with EmulatedLab(bench) as lab:
        with open_lab(lab) as meter:
            calibration = meter.calibrate(kit, frequencies=[2.4e9])
        lab.tables["detectors"]["channels"] = ["D4", "D3", "D5", "D6"]
        with open_lab(lab, calibration) as meter, pytest.warns(SixportWarning, match="channels was"):
            assert "disagree" in meter.measure(2.4e9).flags


def test_averages_are_all_kept_and_narrow_the_calibration(meter, kit):
    once, often = (meter.calibrate(kit, frequencies=[2.4e9], averages=count, strict=True) for count in (1, 9))
    assert (~often.readings.dark).sum() == 9 * (~once.readings.dark).sum()
    assert often.settings["strict"]
    parts = []
    for meter.calibration in (once, often):
        parts.append(np.trace(meter.measure(2.4e9).budget["calibration"]))
    assert parts[1] < parts[0] / 3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"averages": 0}, "averages must be"), ({"points": 3000, "averages": 10}, "1,050,000 readings.*fewer points")],
)
def test_a_calibration_that_cannot_be_taken_is_refused_at_once(meter, kit, options, message):
    with pytest.raises(InputError, match=message):
        meter.calibrate(kit, "2 GHz", "3 GHz", connect=pytest.fail, **options)
