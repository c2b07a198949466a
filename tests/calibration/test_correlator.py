"""Junctions with no reference detector, against the simulator's truth."""

import json
import subprocess
import sys
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sixport_daq import (
    Calibration,
    CalibrationRejected,
    Junction,
    Readings,
    SixportWarning,
    Sweep,
    calibrate,
    read_readings,
    solve,
)
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.intervals import distance_squared
from sixport_daq.core.law import NEPERS_PER_DB
from sixport_daq.core.q_points import lacks_reference
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from tests import benches
from tests.correlators import LOG_PARTS, correlator, kit_and_faults
from tests.helpers import SAMPLES, write_readings

LEVELS = (-3, -8, -15)
ELLIPSE = 5.991


@cache
def calibrated(detector, levels=LEVELS):
    effects = LOG_PARTS["AD8307"] | {"log_ripple": 0.4} if detector == "log" else {}
    made = correlator(2, detector, levels=levels, wander=0.03, **effects)
    return made, calibrate(made.standards, made.kit, detector=detector)


def errors(made, calibration, **how):
    """The sweep, each point's distance from the truth, and its χ²."""
    readings, truth = made.devices(**how)
    sweep = solve(readings, calibration)
    error = sweep.gamma - truth(sweep)
    return sweep, np.abs(error), distance_squared(error, sweep.covariance)


def source_of(calibration):
    return record_of(calibration).correction.source


@pytest.mark.parametrize("levels", [LEVELS, LEVELS[:1]])
@pytest.mark.parametrize(("detector", "most"), [("diode", 0.012), ("log", 0.08), ("power", 0.008)])
def test_a_correlator_is_recognised_and_measures_right(detector, most, levels):
    made, calibration = calibrated(detector, levels)
    sweep, error, chi2 = errors(made, calibration)
    assert sum(note.startswith("no output is a reference") for note in calibration.notes) == 1
    assert np.sqrt(np.mean(error**2)) < most
    assert chi2.max() < 16
    assert sweep.uncertainty.mean() < 2 * most


def test_the_uncertainty_is_honest_and_the_wander_is_learnt():
    inside, learnt = [], {0.01: [], 0.1: []}
    for seed in range(14):
        made = correlator(seed, "power", wander=(wander := list(learnt)[seed % 2]))
        calibration = calibrate(made.standards, made.kit, detector="power")
        with warnings.catch_warnings(action="ignore", category=SixportWarning):
            inside.append(np.mean(errors(made, calibration, count=8)[2] < ELLIPSE))
        learnt[wander].append(source_of(calibration).scatter[0] / NEPERS_PER_DB)
    assert 0.85 < np.mean(inside) < 1
    assert np.median(learnt[0.01]) < 0.03 < 0.04 < np.median(learnt[0.1]) < 0.2


@pytest.mark.parametrize("detector", ["diode", "log", "power"])
@pytest.mark.parametrize("drift", [0.5, -3.0])
def test_a_source_that_has_moved_is_named_and_allowed_for(detector, drift):
    made, calibration = calibrated(detector)
    with pytest.warns(SixportWarning, match="the source is about") as caught:
        sweep, _, chi2 = errors(made, calibration, drift=drift)
    assert float(str(caught[0].message).split()[4]) == pytest.approx(drift, abs=0.25)
    assert chi2.max() < 16
    assert np.abs(sweep.gamma).max() < 1.05


def test_a_level_at_which_the_mirror_image_fits_the_source_still_gives_the_passive_load():
    made, calibration = calibrated("power")
    radius = np.abs(calibration.junction.q_points).mean()
    physics_of(made.bench).source.drift = float(20 * np.log10(radius / 0.95))
    readings = benches.read_loads(made.bench, {"dut": lambda hertz: 0.95j + 0 * hertz}, made.frequency, LEVELS[:1])
    with pytest.warns(SixportWarning, match="the source is about"):
        assert solve(readings, calibration).gamma[0] == pytest.approx(0.95j, abs=0.03)


@pytest.mark.parametrize("detector", ["diode", "power"])
def test_each_calibrated_level_has_its_prior_and_another_has_none(detector):
    made, calibration = calibrated(detector)
    with warnings.catch_warnings(action="error"):
        assert errors(made, calibration, level=LEVELS[1])[2].max() < 16
    lower = made.devices(1, level=LEVELS[1])[0]
    lit = lower[~lower.dark]
    change = record_of(calibration).correction.one_port.rows(lit.frequency, lit.values, level=lit.level).level
    assert np.isfinite(change).all()
    assert np.abs(change[:, 0]).max() < 0.15 * NEPERS_PER_DB
    with pytest.warns(SixportWarning, match="at -3, -8, -15 dBm but not at -5 dBm"):
        assert errors(made, calibration, level=-5)[2].max() < 16


def test_levels_that_are_stepped_but_not_stated():
    made = calibrated("diode")[0]
    unstated = replace(made.standards, level=np.where(made.standards.dark, -np.inf, np.nan))
    calibration = calibrate(unstated, made.kit, detector="diode")
    assert source_of(calibration).scatter[0] < 0.1 * NEPERS_PER_DB
    assert errors(made, calibration)[1].max() < 0.02


def test_a_poorly_matched_source_is_part_of_the_fit():
    made = correlator(4, "power")
    physics_of(made.bench).match[0] = 0.6
    standards = benches.read_kit(made.bench, made.kit, made.frequency, made.levels, 4)
    calibration = calibrate(standards, made.kit, detector="power")
    ((slope, constant),) = source_of(calibration).pairs[0]
    assert abs(slope / constant) > 0.1
    assert source_of(calibration).scatter[0] < 0.05 * NEPERS_PER_DB
    assert errors(made, calibration)[1].max() < 0.012


def test_between_the_frequencies_of_a_calibration():
    made = correlator(3, "diode", np.linspace(2.3e9, 2.5e9, 7), LEVELS, averages=2, wander=0.03)
    calibration = calibrate(made.standards, made.kit, detector="diode")
    sweep, error, chi2 = errors(replace(made, frequency=made.frequency[1:] - 15e6), calibration, count=4)
    assert error.max() < 0.015
    assert chi2.max() < 16
    assert not any(sweep.flags)


@pytest.mark.parametrize("seed", [63, 141])
def test_the_laws_do_not_follow_the_noise_of_a_coarse_adc(seed):
    made = correlator(seed, "diode", np.linspace(2.2e9, 2.7e9, 11), averages=8, adc_bits=10, adc_noise=5e-4)
    error = errors(made, calibrate(made.standards, made.kit, detector="diode"), count=3)[1]
    assert np.sqrt(np.mean(error**2)) < 0.04


def test_a_wrong_standard_does_not_pass_for_wander():
    made = correlator(5, "diode", levels=LEVELS)
    wrong = {"offset-open": lambda hertz: made.kit.gamma("offset-open", hertz) * np.exp(0.25j)}
    with pytest.raises(CalibrationRejected, match="--exclude offset-open"):
        calibrate(benches.read_kit(made.bench, made.kit, made.frequency, LEVELS, 4, wrong), made.kit, detector="diode")


def test_a_refresh_learns_the_source_anew():
    made = correlator(6, "diode", levels=LEVELS, wander=0.02)
    first = calibrate(made.standards, made.kit, detector="diode")
    physics_of(made.bench).source.drift = -1.0
    three = {name: benches.standards_of(made.kit)[name] for name in ("short", "open", "load")}
    readings = benches.read_loads(made.bench, three, made.frequency, LEVELS[:1], 4, standards=True)
    refreshed = calibrate(readings, made.kit, refresh=first)
    with warnings.catch_warnings(action="error"):
        _, error, chi2 = errors(made, refreshed, drift=-1.0)
    assert source_of(refreshed).levels.tolist() == list(LEVELS)
    assert error.max() < 0.02
    assert chi2.max() < 16


@pytest.mark.parametrize("steps", [0.0, 10.0])
def test_a_junction_with_a_reference_on_any_channel_needs_no_steady_source(steps):
    """With `steps` dB between the standards, every output seems to follow Γ."""
    kit, faults = kit_and_faults("good")
    bench, frequency, parts = SimulatedBench("ring", "diode", seed=1, effects=faults), np.array([2.4e9]), []
    for name, standard in benches.standards_of(kit).items():
        physics_of(bench).source.drift = steps * float(kit.gamma(name, frequency)[0].real - 1)
        parts.append(benches.read_loads(bench, {name: standard}, frequency, LEVELS, 4, standards=True))
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in ("load", "frequency", "level")}
    values = np.concatenate([part.values for part in parts])[:, [1, 3, 0, 2]]
    calibration = calibrate(Readings(**columns, values=values), kit, detector="diode")
    assert source_of(calibration) is None
    readings = benches.read_loads(bench, {"dut": lambda hertz: 0.3 - 0.4j + 0 * hertz}, frequency, LEVELS[1:2])
    sweep = solve(replace(readings, values=readings.values[:, [1, 3, 0, 2]]), calibration)
    assert sweep.gamma[0] == pytest.approx(0.3 - 0.4j, abs=0.01)


def test_bunched_q_points_beside_a_reference_are_not_taken_for_a_correlator():
    kit = kit_and_faults("good")[0]
    pairs = np.array([[1, -2.0], [0.02, 1], [1, -1.6 * np.exp(1.1j)], [1, -1.6 * np.exp(-1.1j)]])
    names = np.repeat(list(benches.standards_of(kit)), 6)
    powers = Junction(pairs).powers([kit.gamma(name, [2.4e9])[0] for name in names])
    powers *= np.random.default_rng(0).normal(1e-3, 5e-7, powers.shape)
    assert source_of(calibrate(Readings(names, 2.4e9, 0.0, powers, "W"), kit)) is None


@pytest.mark.parametrize("junction", ["ring", "correlator"])
def test_a_ring_is_no_correlator_though_it_has_no_reference_beyond_its_band(junction):
    physics = physics_of(SimulatedBench(junction))
    s = np.array([physics.s_matrix(hertz) for hertz in np.linspace(1e9, 3.8e9, 41)])
    assert lacks_reference(Junction.from_s_matrix(s).pairs) == (junction == "correlator")


def test_a_new_process_opens_the_calibration(tmp_path):
    made, calibration = calibrated("diode")
    readings = made.devices(3, level=LEVELS[1])[0]
    calibration.save(tmp_path / "first.cal")
    write_readings(tmp_path / "dut.csv", readings)
    command = [sys.executable, "-m", "sixport_daq", "solve", "dut.csv", "--cal", "first.cal", "-o", "out.csv"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    here, there = solve(readings, calibration), Sweep.read(tmp_path / "out.csv")
    assert there.gamma == pytest.approx(here.gamma, abs=1e-5)
    assert there.uncertainty == pytest.approx(here.uncertainty, rel=1e-2)


def test_the_stored_correlator_gives_the_stored_results():
    folder = SAMPLES / "3"
    assert json.loads(str(np.load(folder / "correlator.cal")["metadata"]))["version"] == 3
    sweep = solve(read_readings(folder / "correlator-readings.csv"), Calibration.load(folder / "correlator.cal"))
    stored = Sweep.read(folder / "correlator-results.csv")
    assert sweep.gamma == pytest.approx(stored.gamma, abs=1e-4)
    assert sweep.uncertainty == pytest.approx(stored.uncertainty, rel=0.05)
