import gc
import re
import sys
import tracemalloc
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from sixport_daq import InputError, Reflectometer, SixportWarning
from sixport_daq.core.flags import Flag
from sixport_daq.core.readings import Row
from sixport_daq.loop.check import check_bench
from sixport_daq.loop.plan import Averaging
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import BAND, open_lab


@pytest.fixture
def meter(bench, calibration):
    with Reflectometer(bench.generator, bench.detectors, calibration, level="-3 dBm") as meter:
        yield meter


def test_sim_needs_no_files(here):
    with Reflectometer.open("sim") as meter:
        point, sweep = meter.measure("2.4 GHz"), meter.sweep("2.2 GHz", "2.6 GHz", points=201)
        assert np.abs(sweep.gamma - meter.simulator.truth(sweep.frequency)).max() < 0.004
    assert point.gamma == pytest.approx(sweep.gamma[100], abs=0.003)
    assert not list(here.iterdir())


def test_linear_logarithmic_listed_and_segmented_grids(meter):
    assert meter.sweep("2.2GHz", "2.6GHz", 3).frequency.tolist() == [2.2e9, 2.4e9, 2.6e9]
    assert meter.sweep("2.2GHz", "2.6GHz", 3, log=True).frequency[1] == pytest.approx((2.2 * 2.6) ** 0.5 * 1e9)
    assert meter.sweep(frequencies=["2.5 GHz", 2.3e9]).frequency.tolist() == [2.3e9, 2.5e9]
    assert len(meter.sweep(segments=[("2.2GHz", "2.4GHz", 3), ("2.4GHz", "2.5GHz", 11)])) == 13


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequencies": []}, "no frequencies"),
        ({"start": 2.3e9}, "both start and stop"),
        ({"start": 2.5e9, "stop": 2.3e9}, "Exchange them"),
        ({"start": 2.3e9, "stop": 2.5e9, "points": 10**9}, "1,000,000"),
        ({"frequencies": [2.4]}, r"2\.4 Hz is outside the calibration"),
        ({"frequencies": BAND, "averages": 0}, "averages must be"),
        ({"frequencies": BAND, "resume": True}, "without `record`"),
        ({"frequencies": BAND, "name": "two\nlines"}, "printable"),
    ],
)
def test_bad_requests_are_explained(meter, options, message):
    with pytest.raises(InputError, match=message):
        meter.sweep(**options)


def test_averaging_until_a_target(meter):
    once = meter.measure(2.4e9)
    assert meter.measure(2.4e9, averages=16).uncertainty < 0.6 * once.uncertainty
    reached = meter.measure(2.4e9, target_uncertainty=0.7 * once.uncertainty)
    assert 0.5 * once.uncertainty < reached.uncertainty <= 0.7 * once.uncertainty
    assert not reached.flags
    assert meter.sweep(frequencies=BAND[:2], target_uncertainty=1e-5).flags == [("noisy",)] * 2


def test_offsets_are_refreshed_before_each_sweep(meter, bench):
    meter.sweep(frequencies=BAND)
    physics_of(bench).offsets += [0.002, 0, -0.002, 0]
    assert meter.sweep(frequencies=BAND).gamma == pytest.approx(bench.truth(BAND), abs=0.004)


def test_the_monitor_follows_a_target_over_many_turns(meter, bench, monkeypatch):
    monkeypatch.setattr("sixport_daq.loop.measuring._PAUSE", np.inf)  # this target waits for a busy computer

    def target(metres):
        bench.connect(lambda frequency: 0.5 * np.exp(-4j * np.pi * frequency * metres / 299_792_458))

    target(0)
    samples = meter.monitor("2.4 GHz")
    for step in range(40):
        sample = next(samples)
        assert sample.displacement == pytest.approx(0.01 * step, abs=1e-4)
        assert not sample.flags
        target(0.01 * (step + 1))
    assert sample.unwrapped_phase == pytest.approx(-720 * 0.39 * 2.4e9 / 299_792_458, abs=0.5)
    target(0.42)
    assert next(samples).flags == ("phase-slip",)


def test_the_monitor_keeps_nothing(meter):
    def held_after(count):
        for _ in islice(samples, count):
            pass
        gc.collect()
        # NumPy looks methods up by freshly made names, of which this cache keeps up to 4096, as their addresses fall.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return tracemalloc.get_traced_memory()[0]

    samples = meter.monitor("2.4 GHz")
    tracemalloc.start()
    held = [held_after(count) for count in (10, 40, 40, 40)]
    tracemalloc.stop()
    # A leak grows in every stretch. A cache that fills, or another test's thread, does so in one or two.
    assert np.diff(held).min() < 40 * 100


def test_verification_passes_and_fails_by_normalised_error(meter, bench, kit):
    assert meter.verify("check")
    result = meter.verify("check", connect=lambda _: bench.connect(lambda f: kit.gamma("check", f) + 0.006))
    assert not result
    assert result.normalised_error.min() > 1
    with pytest.raises(InputError, match="was in the fit"):
        meter.verify("short")


def test_verifying_between_finds_what_the_calibration_frequencies_hide(meter, bench, kit):
    def ripple(frequency):
        return kit.gamma("check", frequency) + 0.02 * np.sin(np.pi * (frequency - BAND[0]) / (BAND[1] - BAND[0]))

    assert meter.verify("check", between=True).sweep.frequency == pytest.approx(np.linspace(BAND[0], BAND[-1], 41))
    assert meter.verify("check", connect=lambda _: bench.connect(ripple))
    assert not meter.verify("check", between=True, connect=lambda _: bench.connect(ripple))


@pytest.mark.parametrize(("dithered", "flags"), [(True, 0), (False, Flag.NOISY)])
def test_a_target_is_given_up_only_once_repeats_show_that_rounding_stays(meter, dithered, flags):
    point, row = meter.measure(2.4e9), Row("dut", 2.4e9, -3, [0.1] * 4, 0, 0)

    def solve(rows):
        rounding = 1e-6 / (len(rows) if dithered else 1)
        return replace(point, budget={"noise": np.eye(2) * 1e-8 / len(rows), "readout": np.eye(2) * rounding})

    rows = Averaging(1, 0.001).take(lambda count: [row] * count, solve)
    assert (len(rows), rows[0].flags) == (8, flags)


@pytest.mark.parametrize(("thermometer", "expected"), [(lambda: 31.5, 31.5), (lambda: None, np.nan), (20, np.nan)])
def test_the_detectors_temperature_goes_with_each_reading(meter, thermometer, expected):
    meter.detectors.temperature = thermometer
    readings = meter.sweep(frequencies=BAND[:2]).readings
    assert readings.temperature == pytest.approx([expected] * len(readings), nan_ok=True)


@pytest.mark.parametrize(
    ("settings", "level", "advice"),
    [
        ({"range": "256 mV"}, -3, None),
        ({"range": "4096 mV"}, -3, r'only \d\.?\d?% of the ADC.*Set range = "512 mV"\.$'),
        ({"range": "256 mV"}, -18, r"resolution\. Amplify"),
    ],
)
def test_the_check_says_which_range_to_pick(bench, settings, level, advice):
    with EmulatedLab(bench) as lab:
        lab.tables["detectors"] |= settings
        with open_lab(lab) as meter:
            remarks = [text for text in check_bench(meter._rig, 2.4e9, level).remarks if "range" in text]
    assert [bool(re.search(advice, text)) for text in remarks] == [True] * bool(advice), remarks


def test_a_gain_far_above_one_is_pointed_out_once_however_it_is_measured(bench, calibration):
    bench.connect(lambda frequency: np.full(np.shape(frequency), 1.6 + 0j))
    with Reflectometer(bench.generator, bench.detectors, calibration, level=-12) as meter:
        for measure in (lambda: meter.measure(2.4e9), lambda: list(meter.iter_sweep(2.3e9, 2.5e9, 3))):
            with pytest.warns(SixportWarning, match="Unless the device is active") as warnings:
                measure()
            assert len(warnings) == 1
