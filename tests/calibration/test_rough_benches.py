"""Benches with the faults of hardware are accepted, and their stated uncertainty holds against the truth."""

from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import Calibration, CalibrationRejected, SixportWarning, calibrate, read_readings, solve
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.sim import SimulatedBench
from tests.benches import random_devices, read_kit, read_loads, wait
from tests.benchmarks.presets import drawn
from tests.benchmarks.trials import errors_of, rms
from tests.helpers import BAND, kit_readings, make_kit, sixport, write_readings

FEW = BAND[::4]


def calibrated(kit, detector="diode", frequency=FEW, junction="ring", seed=1, **effects):
    bench = SimulatedBench(junction, detector, seed=seed, effects=effects)
    return bench, calibrate(read_kit(bench, kit, frequency), kit, detector=detector)


def tried(bench, calibration, frequency=None, averages=1):
    devices = random_devices(np.random.default_rng(0), 10)
    return errors_of(bench, calibration, devices, calibration.frequency if frequency is None else frequency, averages)


def said(calibration):
    return " ".join(calibration.notes)


@pytest.mark.parametrize(
    ("detector", "effects", "part", "cause"),
    [
        ("diode", {"repeatability": 0.002}, "connectors", "torque wrench"),
        ("power", {"repeatability": 0.002}, "connectors", "torque wrench"),
        ("power", {"standards_error": 0.02}, "standards", "cheap parts"),
        ("diode", {"second_harmonic": -35, "third_harmonic": -45}, "model", "low-pass filter"),
        ("diode", {"second_harmonic": -19, "third_harmonic": -13}, "model", "harmonics"),
    ],
)
def test_excess_variance_is_learnt_named_and_stated(kit, detector, effects, part, cause):
    """Seven standards are a small sample of their kind, so one calibration says little: most of several must hold."""
    runs = [calibrated(kit, detector, FEW[::2], seed=seed, **effects) for seed in range(3 if part == "model" else 7)]
    errors = [tried(*run) for run in runs]
    assert np.mean([max(one.budget, key=one.budget.get) == part for one in errors]) > 0.5
    assert np.mean([one.inside.mean() for one in errors]) > 0.8
    assert 0.7 < np.median([one.ratio for one in errors]) < 2.5
    assert np.mean(["more scatter than" in said(one) and cause in said(one) for _, one in runs]) > 0.5


def test_strict_takes_the_kit_at_its_word(kit):
    rough = read_kit(SimulatedBench(detector="power", effects={"repeatability": 0.005}), kit, FEW[:1])
    with pytest.raises(CalibrationRejected, match="Without --strict"):
        calibrate(rough, kit, detector="power", strict=True)
    assert calibrate(read_kit(SimulatedBench(detector="power"), kit, FEW), kit, strict=True).notes == ()


def test_excess_variance_survives_the_file_and_shows(kit, here):
    bench, calibration = calibrated(kit, "power", standards_error=0.01, second_harmonic=-19)
    calibration.save("x.cal")
    readings = read_loads(bench, random_devices(np.random.default_rng(0), 1), FEW)
    assert solve(readings, Calibration.load("x.cal")).covariance == pytest.approx(
        solve(readings, calibration).covariance
    )
    assert "Extra scatter" in sixport("show", "x.cal").out


@pytest.mark.parametrize("detector", ["diode", "power"])
def test_a_wrong_standard_is_named_on_a_bench_with_excess_variance(kit, detector):
    bench = SimulatedBench(detector=detector, effects={"standards_error": 0.005, "repeatability": 0.002})
    with pytest.raises(CalibrationRejected) as caught:
        calibrate(read_kit(bench, kit, FEW, instead={"load": lambda f: 0.08j + 0 * f}), kit, detector=detector)
    assert caught.value.suspects == ("load",)


def test_a_swap_of_neighbours_does_not_pass_for_excess_variance(kit):
    near = kit.standards["short"].model_copy(update={"offset_delay": 3e-12})
    kit = replace(kit, standards=kit.standards | {"shim": near})
    bench = SimulatedBench(detector="power", effects={"repeatability": 0.001})
    instead = {"short": lambda f: kit.gamma("shim", f), "shim": lambda f: kit.gamma("short", f)}
    with pytest.raises(CalibrationRejected, match="swapped") as caught:
        calibrate(read_kit(bench, kit, FEW, instead=instead), kit)
    assert set(caught.value.suspects) == {"short", "shim"}


def test_a_standard_that_nothing_checks_is_named():
    shorts = {f"short {ps}": {"kind": "short", "offset_delay": ps * 1e-12} for ps in (0, 4, 8, 12)}
    kit = make_kit(0.002, load={"kind": "load"}, open={"kind": "open", "offset_delay": 3e-11}, **shorts)
    assert "hardly checked: the other standards say little about 'open'" in said(calibrated(kit, "power")[1])


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_outlying_readings_are_left_out_and_named_by_line(kit, here, detector):
    bench = SimulatedBench(detector=detector, seed=1)
    readings = kit_readings(bench, kit, FEW)
    readings.values[[17, 101], [0, 3]] *= 1.3, 0.6
    write_readings(here / "in.csv", readings)
    calibration = calibrate(read_readings("in.csv"), kit, detector=detector)
    assert [note for note in calibration.notes if "not in the fit: line 19, line 103." in note] == [*calibration.notes]
    assert calibration.notes
    assert 0.7 < tried(bench, calibration).ratio < 1.4


def test_laws_follow_frequency(kit):
    shorter = {n: s.model_copy(update={"offset_delay": s.offset_delay / 2.7}) for n, s in kit.standards.items()}
    kit = replace(kit, standards=shorter)
    bench, calibration = calibrated(kit, "diode", np.linspace(6e9, 8e9, 7), "engen", package_inductance=1.2e-9)
    errors = tried(bench, calibration)
    assert rms(errors.real) < 0.0015  # one law for the band gives several times this
    assert errors.inside.mean() > 0.85
    assert errors.budget["model"] == 0
    expected = calibration.expected_uncertainty(8e9, 0.5)
    measured = solve(read_loads(bench, {"x": lambda f: 0.5 + 0 * f}, np.array([8e9])), calibration)
    assert expected == pytest.approx(measured.uncertainty[0], rel=0.3)


def joined(first, second):
    columns = ("load", "frequency", "level", "values", "temperature", "flags", "time")
    return replace(first, **{name: np.concatenate([getattr(first, name), getattr(second, name)]) for name in columns})


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_laws_follow_a_thermometer(kit, detector):
    bench = SimulatedBench(detector=detector, seed=1, effects={"video_load": 1e4, "thermometer": True})
    cold = read_kit(bench, kit, FEW[::2])
    bench.temperature = 33
    both = calibrate(joined(cold, read_kit(bench, kit, FEW[::2])), kit, detector=detector)
    bench.temperature = 30
    errors, unwarmed = tried(bench, both), tried(bench, calibrate(cold, kit, detector=detector))
    assert errors.inside.mean() > 0.85
    assert rms(errors.real) < rms(unwarmed.real) / 2
    assert unwarmed.inside.mean() > 0.85  # it knows that it does not know
    without = replace(read_loads(bench, {"x": np.zeros_like}, FEW[:1]), temperature=np.nan)
    with pytest.warns(SixportWarning) as caught:
        solve(without, both)
    assert "these readings have none" in str(caught[0].message)


def test_drift_without_a_thermometer_widens_the_uncertainty_and_suggests_a_refresh(kit):
    bench, calibration = calibrated(kit, video_load=1e4)
    bench.temperature += 2
    devices = random_devices(np.random.default_rng(0), 6)
    with pytest.warns(SixportWarning, match="--refresh"):
        sweep = solve(read_loads(bench, devices, FEW), calibration)
    error = np.array([point.gamma - devices[point.load](point.frequency) for point in sweep])
    noise = rms(np.sqrt(np.trace(sweep.budget["noise"], axis1=1, axis2=2)))
    assert 4 * noise < rms(error) < 1.3 * rms(sweep.uncertainty) < 6 * rms(error)


@pytest.mark.parametrize(("detector", "volts"), [("diode", 1.1), ("log", 5.0)])
@pytest.mark.parametrize("dithered", [False, True])
def test_averaging_shrinks_rounding_only_where_noise_dithers_it(kit, detector, volts, dithered):
    adc = {"adc_bits": 10, "adc_range": volts, "adc_noise": dithered * 0.7 * volts / 1024}
    bench, calibration = calibrated(kit, detector, **adc)
    wait(bench, 60)
    errors = tried(bench, calibration, averages=100)
    assert errors.inside.mean() > 0.85
    assert errors.ratio < 2
    assert (errors.budget["readout"] > errors.budget["noise"]) or dithered


def test_a_cable_on_an_uneven_grid(kit):
    grid = np.sort([*BAND[::2], BAND[4] + 1e5, BAND[12] - 3e5])
    bench, calibration = calibrated(kit, "power", grid, cable=1.5e-9)
    errors = tried(bench, calibration, BAND[1::2])
    assert len(errors.real) == 100
    assert rms(errors.real) < 0.0015
    assert errors.inside.mean() > 0.85


@pytest.mark.parametrize("effects", [{"band_change": 2.46e9}, {"resonance": 2.45e9, "resonance_q": 100}])
def test_steps_and_resonances_are_not_smoothed_away(kit, effects):
    bench, calibration = calibrated(kit, "power", BAND, **effects)
    assert tried(bench, calibration, BAND[8:14]).inside.mean() > 0.85
    assert tried(bench, calibration, (BAND[1:] + BAND[:-1]) / 2).inside.mean() > 0.85


def test_smoothing_averages_the_noise_of_the_nodes(kit):
    bench, dense = calibrated(kit, "power", np.linspace(2.2e9, 2.7e9, 61))
    sparse = calibrated(kit, "power", dense.frequency[::20])[1]
    many, few = (tried(bench, one, sparse.frequency[1:3], averages=100) for one in (dense, sparse))
    assert rms(many.real) < 0.7 * rms(few.real)
    assert many.inside.mean() > 0.8


def test_dark_readings_that_rest_on_one_code_rule_out_hum():
    """With log detectors a common voltage looks like a change of level, and can take up all that the model lacks."""
    student = drawn("student", "log", {}, seed=4)
    calibration = calibrate(read_kit(student.bench(), student.kit, student.frequency), student.kit, detector="log")
    assert not record_of(calibration).correction.laws[0].hum
