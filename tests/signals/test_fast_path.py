"""The fast path gives what `solve` gives, and says when the calibration is not the capture's."""

import re
import wave
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, Readings, SixportWarning, calibrate, read_capture, to_iq
from sixport_daq.calibration.known.excess_variance import ExcessVariance
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.flags import Flag
from sixport_daq.files.captures import as_capture
from sixport_daq.signals.calibrated import SampleSolver, calibrated_converter
from sixport_daq.sim.bench import physics_of
from tests.benchmarks.fast_path import FREQUENCY, calibrated, samples
from tests.helpers import LEVELS, SAMPLES, random_gamma

pytestmark = pytest.mark.filterwarnings("error")
GAMMA = random_gamma(np.random.default_rng(0), 400)
calibrated = cache(calibrated)


def as_solve_would(values, calibration, frequency=FREQUENCY, **more):
    rows = Readings(np.arange(len(values)).astype(str), frequency, np.nan, values, calibration.readings.unit, **more)
    return record_of(calibration).solve(rows)


def check_against_solve(iq, values, calibration, **more):
    points = as_solve_would(values, calibration, **more)
    assert (np.abs(iq - points.gamma) < 0.1 * np.sqrt(points.budget["noise"].trace(axis1=1, axis2=2))).all()


@pytest.mark.parametrize(
    ("detector", "junction", "roughness"),
    [
        ("diode", "ring", ExcessVariance()),
        ("diode", "ring", ExcessVariance(model=0.002, by_level=0.003)),
        ("log", "li-bosisio", ExcessVariance()),
        ("power", "engen", ExcessVariance()),
    ],
)
def test_it_agrees_with_solve_and_the_truth_without_solving_each_sample(detector, junction, roughness, monkeypatch):
    bench, calibration = calibrated(detector, junction)
    record = record_of(calibration)
    calibration = Calibration(replace(record, correction=replace(record.correction, excess_variance=roughness)))
    values = samples(bench, GAMMA)
    converter, solved, rows = calibrated_converter(calibration, None, as_capture(values, 1)), [], SampleSolver.rows
    monkeypatch.setattr(SampleSolver, "rows", lambda self, f, v: solved.extend(f) or rows(self, f, v))
    iq, flags = converter.convert(values)
    assert len(solved) < 0.05 * len(values)
    check_against_solve(iq, values, calibration)
    stated = sum(converter.budget(values).values()).trace(axis1=1, axis2=2)
    assert 0.1 < np.sqrt(np.mean(np.abs(iq - GAMMA)[flags == 0] ** 2 / stated[flags == 0])) < 1.5
    assert np.count_nonzero(flags) < 0.05 * len(values)


def off_level(bench, gamma, change):
    """Samples with the source `change` dB from the calibration's highest setting."""
    physics = physics_of(bench)
    outputs = physics.outputs(FREQUENCY, max(LEVELS) + change, gamma[None], np.array(bench.temperature))
    return physics.digitised(physics.noisy(outputs))


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_a_correlator_is_as_accurate_as_in_full_however_its_source_has_moved(detector, monkeypatch):
    bench, calibration = calibrated(detector, "correlator")
    converter = calibrated_converter(calibration, None, as_capture(off_level(bench, GAMMA, 0), 1))
    gamma, solved, rows = np.tile(GAMMA, 10), [], SampleSolver.rows
    monkeypatch.setattr(SampleSolver, "rows", lambda self, f, v: solved.extend(f) or rows(self, f, v))
    for change, most_in_full in ((0, 0.1), (0.05, 0.15), (-1, 0.15)):
        solved.clear()
        iq, flags = converter.convert(values := off_level(bench, gamma, change))
        assert len(solved) < most_in_full * len(values)
        full = converter.solved(values)
        assert np.linalg.norm(iq - gamma) < 1.05 * np.linalg.norm(full.gamma - gamma)
        assert np.mean(flags != full.flags) < 0.005


def test_a_correlators_odd_samples_get_the_full_solution():
    bench, calibration = calibrated("diode", "correlator")
    values = off_level(bench, 0.5 * GAMMA, 0)
    converter = calibrated_converter(calibration, None, as_capture(values, 1))
    values[3, 1], values[5, 0], values[7] = np.nan, 1.1 * values[5, 0], off_level(bench, GAMMA[7:8] / 2, -1)
    iq, flags = converter.convert(values)
    assert np.flatnonzero(flags).tolist() == [3, 5]
    assert iq[7] == pytest.approx(GAMMA[7] / 2, abs=0.01)


def test_a_signal_stronger_than_the_oscillator():
    bench, calibration = calibrated("power", "engen")
    found = to_iq(values := samples(bench, 1.4 * GAMMA), calibration)
    check_against_solve(found.iq, values, calibration)
    assert found.iq == pytest.approx(1.4 * GAMMA, abs=0.02)


def test_q_points_on_one_circle(here):
    q = [f'{name} = "1<{angle}"' for name, angle in zip("BDFH", (0, 90, 180, 270), strict=True)]
    (here / "line.toml").write_text("\n".join([*q, *(f'{name} = "1<0"' for name in "ACEG"), "uncertainty = 0.001"]))
    calibration = calibrate(junction="line.toml", detector="power")
    powers = np.abs(0.8 * GAMMA[:, None] + 1j ** np.arange(4)) ** 2
    assert to_iq(powers, calibration, FREQUENCY).iq == pytest.approx(0.8 * GAMMA, abs=1e-3)


def test_the_laws_follow_the_captures_frequency_and_temperature():
    calibration = Calibration.load(SAMPLES / "2" / "calibration.cal")
    lit = calibration.readings[~calibration.readings.dark]
    values = lit.values[lit.frequency == lit.frequency.max()][:40]
    conditions = {"frequency": lit.frequency.max(), "temperature": lit.temperature.max()}
    capture = replace(as_capture(values, 1), frequency=conditions["frequency"], metadata=conditions)
    check_against_solve(to_iq(capture, calibration).iq, values, calibration, **conditions)
    with pytest.warns(SixportWarning, match="states none"):
        to_iq(replace(capture, metadata={}), calibration)


def test_a_captures_dark_reading_takes_the_offsets_drift_out():
    bench, calibration = calibrated("diode", "ring")
    drift, dark = np.array([2e-3, -1e-3, 0, 3e-3]), calibration.readings.values[calibration.readings.dark].mean(axis=0)
    capture = as_capture(samples(bench, GAMMA) + drift, 1)
    assert to_iq(replace(capture, metadata={"dark": list(dark + drift)}), calibration).iq == pytest.approx(
        GAMMA, abs=0.005
    )
    with pytest.warns(SixportWarning, match="does not fit"):
        assert to_iq(capture, calibration).iq != pytest.approx(GAMMA, abs=0.005)


@pytest.mark.parametrize("kind", [("diode", "ring"), ("log", "li-bosisio")])
def test_each_fault_has_its_flag(kind):
    bench, calibration = calibrated(*kind)
    values = samples(bench, 0.5 * GAMMA)
    converter = calibrated_converter(calibration, None, as_capture(values, 1))
    values[3, 1], values[5, 0], values[7] = np.nan, 1.1 * values[5, 0], 10
    iq, flags = converter.convert(values)
    assert np.flatnonzero(flags).tolist() == [3, 5, 7]
    assert (flags[3], np.isnan(iq[3])) == (Flag.NO_VALUE, True)
    assert flags[5] & Flag.DISAGREE
    assert flags[7] & Flag.OUTSIDE_LAW


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda values: values[:, [1, 0, 2, 3]], "D3 and D4 exchanged"),
        (lambda values: 1000 * values, "beyond the readings.*taken to be in V"),
        (lambda values: values * [1, 1.05, 1, 1], "does not fit"),
        (lambda values: 1e-4 * values, "too weak"),
    ],
)
def test_symptoms(spoil, words):
    bench, calibration = calibrated("diode", "ring")
    with pytest.warns(SixportWarning) as caught:
        to_iq(spoil(samples(bench, GAMMA[:40])), calibration)
    assert re.search(words, str(caught[-1].message))


def test_refusals(here, calibration, bench):
    values = samples(bench, GAMMA)
    with wave.open("x.wav", "wb") as file:
        file.setparams((4, 2, 8000, 0, "NONE", ""))
        file.writeframes((values / 2 * 32768).astype("<i2").tobytes())
    for words, *arguments in [
        ("for a dual one", values, Calibration.load(SAMPLES / "2" / "dual.cal"), FREQUENCY),
        ("never extrapolated", values, calibration, "3 GHz"),
        ("Give --frequency", values, calibration),
        ("I and Q already", GAMMA, calibration, FREQUENCY),
        ("readings are in W", replace(as_capture(values, 1), unit="W"), calibration, FREQUENCY),
        ("--unit 2.5V", "x.wav", calibration, FREQUENCY),
    ]:
        with pytest.raises(InputError, match=words):
            to_iq(*arguments)
    found = to_iq(read_capture("x.wav", unit="2V"), calibration, FREQUENCY)
    assert (found.iq, found.time[8]) == (pytest.approx(GAMMA, abs=0.006), 0.001)
