"""What a refresh finds to have moved, and what it costs, on one six-port and on two. All are simulated."""

import re
from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import Calibration, calibrate
from tests.benches import standards_of
from tests.benchmarks.refresh import BAND, LEVELS, Moving


def stated_error(calibration):
    return float(re.search(r"off by ([\d.]+) in", calibration.verdict.splitlines()[0])[1])


def test_a_refresh_says_what_moved_and_keeps_the_accuracy(ports, here):
    moving = Moving(ports, "power", 1, band=BAND[-2:])
    first = moving.calibrated()
    (at_first,) = moving.errors(first)
    moving.rf_gains[2] = 1.02
    moving.calibrated(first).save("refreshed.cal")
    refreshed = Calibration.load("refreshed.cal")
    old, new = moving.errors(first, refreshed)
    assert re.match(r"The bench had moved.*: gain of (port1 )?D5 \+(2|1.9|2.1) %\.\n", refreshed.verdict)
    assert 0.5 < stated_error(refreshed) / old.rms < 2
    assert max(new.rms / at_first.rms, new.stated / at_first.stated) < 1.3
    assert new.inside > 0.85

    if ports == 2:  # whose cables `test_calibrating.py` moves
        return
    moving.move("cable")
    again = moving.calibrated(refreshed)
    assert re.search(r"since the full calibration: the cable or connector, by up to 6.\d° ", again.verdict)
    assert next(moving.errors(again)).inside > 0.85


@pytest.mark.parametrize(("detector", "percent"), [("diode", 4), ("log", 1)])
def test_the_gain_after_a_detector_is_told_from_that_before_it(detector, percent):
    moving = Moving(1, detector, 2)
    first = moving.calibrated()
    moving.voltage_gains[0] = 1 + percent / 100
    refreshed = moving.calibrated(first)
    found = re.search(r"voltage gain of D3 (\S+) %", refreshed.verdict)[1]
    assert float(found) == pytest.approx(percent, rel=0.2)
    assert "cable" not in refreshed.notes[0]
    new = next(moving.errors(refreshed))
    moving.move("nothing")
    assert new.rms < 1.3 * next(moving.errors(first)).rms


def test_the_standards_own_errors_are_no_drift_and_count_once_over_a_chain():
    moving = Moving(1, "power", 3, "lab")
    first = last = moving.calibrated()
    for _ in range(3):
        last = moving.calibrated(last)
        assert re.match("The bench had hardly moved.*: nothing that stands out", last.verdict)
    old, new = moving.errors(first, last)
    assert (new.rms, new.stated) == pytest.approx((old.rms, old.stated), rel=0.1)


def test_an_outlying_reading_is_left_out_of_a_refresh():
    moving = Moving(1, "power", 4, band=BAND[:2])
    first, readings = moving.calibrated(), moving.read(standards_of(moving.few), LEVELS, standards=True)
    values = readings.values.copy()
    values[np.flatnonzero(~readings.dark)[5], 0] *= 1.2
    refreshed = calibrate(replace(readings, values=values), moving.kit, refresh=first)
    assert any("outlying" in note for note in refreshed.notes)
    assert stated_error(refreshed) < 0.001
