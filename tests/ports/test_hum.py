"""Mains hum, on simulated benches with one six-port and with two."""

import json
from functools import cache

import numpy as np
import pytest

from sixport_daq import Calibration, calibrate
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.applying.hum import further_hum
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.hum import dark_noise
from tests.benches import read_kit
from tests.benchmarks.hum import WAIT, as_independent, bench_with, calibrated, outcome
from tests.helpers import LEVELS, part_of

HUM = {"hum": 4e-4}


@cache
def calibration_of(ports, hum):
    return calibrated(bench_with(ports, HUM if hum else {}), size=2)


def hum_of(calibration):
    return record_of(calibration).correction.laws[0].hum


def test_hum_is_named_and_mostly_taken_out(ports):
    calibration = calibration_of(ports, True)
    result = outcome(bench_with(ports, HUM), calibration)
    assert hum_of(calibration) == pytest.approx(HUM["hum"], rel=0.15)
    assert result.said.count("likely mains hum") == 1
    assert result.rms < 0.004
    assert 0.65 < result.honesty < 1.3


def test_hum_in_a_measurement_alone_is_no_drift(ports):
    clean, hummed = (outcome(bench_with(ports, effects), calibration_of(ports, False)) for effects in ({}, HUM))
    with as_independent():
        unaware = outcome(bench_with(ports, HUM), calibration_of(ports, False))
    assert ("mains" in clean.said, "mains" in hummed.said, "Refresh" in hummed.said) == (False, True, False)
    assert (hummed.flagged, unaware.flagged > 0.2) == (0, True)
    assert hummed.rms < 0.6 * unaware.rms
    assert 0.6 < hummed.honesty < 1.3


@pytest.mark.parametrize("hum", [0, 4e-4])
def test_with_no_dark_rows_the_level_steps_show_it(hum):
    assert hum_of(calibrated(bench_with(1, {"hum": hum}), size=2, dark=False)) == pytest.approx(hum, rel=0.15)


@pytest.mark.parametrize("hum", [False, True])
def test_only_a_calibration_with_hum_needs_the_later_format(hum, tmp_path):
    calibration_of(1, hum).save(path := tmp_path / "bench.cal")
    with np.load(path) as stored:
        metadata = json.loads(str(stored["metadata"]))
    assert (metadata["version"], "hum" in metadata["laws"][0]) == (4 if hum else 2, hum)
    assert hum_of(Calibration.load(path)) == hum_of(calibration_of(1, hum))


@pytest.mark.parametrize("drift", [0, 2e-3])
def test_bursts_in_three_of_eight_dark_rows_are_no_hum(drift):
    laws = record_of(calibration_of(1, False)).correction.laws
    quiet = np.random.default_rng(0).normal([law.dark + drift for law in laws], laws[0].floor, (8, 4))
    dark = quiet + np.outer([0, 5e-3, 0, 9e-3, 0, 0, 7e-3, 0], [1, 1.1, 0.9, 1])
    assert dark_noise(dark).hum > 0
    assert not further_hum(dark, np.zeros(8, dtype=int), laws).any()


def test_a_refresh_takes_the_hum_of_its_day():
    kit = part_of(simulated_kit(False), "short", "open", "load")
    for before, now in ((False, HUM), (True, {})):
        earlier = calibration_of(1, before)
        readings = read_kit(bench_with(1, now), kit, earlier.frequency, LEVELS[:1], wait=WAIT)
        assert hum_of(calibrate(readings, kit, refresh=earlier)) == pytest.approx(now.get("hum", 0), rel=0.3)


def test_drifting_offsets_bursts_and_one_noisy_channel_are_no_hum():
    random = np.random.default_rng(1)
    noise = random.normal(size=(64, 4))
    drift, bursts = 30 * np.arange(8).repeat(8)[:, None], np.outer(random.random(64) < 0.15, [50, 20, 80, 40])
    assert [dark_noise(dark).hum for dark in (noise + drift, noise + bursts, noise * [1, 1, 30, 1])] == [0, 0, 0]
    assert dark_noise(noise + bursts + 5 * random.normal(size=(64, 1))).hum == pytest.approx(5, rel=0.25)
