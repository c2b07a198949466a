"""A power sensor among the standards, against the simulator's true power."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, Kit, SixportWarning, calibrate, read_readings, solve
from sixport_daq.calibration.applying.correction import PointSolver
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.calibration.stored.sensor import sensor_scale
from sixport_daq.core.readings import to_rows
from sixport_daq.files.readings import parse_readings
from sixport_daq.files.recording import Recording
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.summaries.calibration import sections
from tests.benches import random_devices, random_two_ports, read_kit, read_loads
from tests.benchmarks.power import EXACT, GRID, errors_of, kit_with_sensor, read_standards
from tests.helpers import SAMPLES, part_of


def bench_of(ports):
    return (SimulatedBench, SimulatedDualBench)[ports - 1](detector=("diode", "power")[ports - 1], effects=EXACT)


@cache
def calibration_of(ports):
    kit = kit_with_sensor(ports == 2, 0.002)
    return calibrate(read_standards(bench_of(ports), kit, GRID[: 5 - 2 * ports], "load/sensor"), kit)


def devices(ports):
    return (random_devices, random_two_ports)[ports - 1](np.random.default_rng(0), 4)


def with_sensor(reported=None, kit=None):
    """The one-port calibration, had its sensor reported that."""
    record = record_of(calibration_of(1))
    readings = record.readings if reported is None else replace(record.readings, sensor=reported)
    scale, notes = sensor_scale(record.correction, kit or record.kit, readings, record.findings.names)
    return Calibration(replace(record, correction=replace(record.correction, scale=scale))), " ".join(notes)


def test_power_is_true_with_a_mismatched_sensor_and_source(ports, tmp_path):
    calibration_of(ports).save(tmp_path / "a.cal")
    stored = Calibration.load(tmp_path / "a.cal")
    error, uncertainty = errors_of(bench_of(ports), stored, devices(ports), stored.frequency)
    assert np.median(uncertainty[0]) < 0.01  # the sensor's mismatch alone is 0.18 dB
    assert 0.3 < np.sqrt(np.nanmean((error / uncertainty) ** 2)) < 1.7
    assert np.array_equal(stored.readings.sensor, calibration_of(ports).readings.sensor, equal_nan=True)
    assert "Power good to about ±0.00" in stored.verdict
    assert dict(map(tuple, sections(stored)[0].rows))["Power"].startswith("absolute, by a power sensor: ±0.00")


def test_power_changes_nothing_else_and_mixed_levels_have_none(ports):
    record = record_of(calibration_of(ports))
    readings = read_loads(bench_of(ports), devices(ports), GRID[:1], (-6, 0))
    mixed, plain = record.solve(readings), replace(record.correction, scale=None).points(readings)
    assert plain.power is None
    assert np.isnan(mixed.power.incident).all()
    assert np.array_equal(mixed.s_matrix, plain.s_matrix)
    assert np.allclose(mixed.covariance, plain.covariance, atol=1e-12)


def test_a_live_point_has_the_power_of_the_file(ports):
    correction = record_of(calibration_of(ports)).correction
    readings = read_loads(bench_of(ports), {"a": devices(ports)["device 0"]}, GRID[:1], averages=2)
    live = PointSolver(correction, GRID).solve(to_rows(readings[readings.dark]), to_rows(readings[~readings.dark]))
    assert live.power.incident == pytest.approx(correction.points(readings).power.incident[0])


def test_without_a_sensor_the_match_receives_the_generators_setting(ports):
    record = record_of(calibration_of(ports))
    record = replace(record, correction=replace(record.correction, scale=None))
    own = record.readings[record.readings.dark | (record.readings.load == "load")]
    points = record.solve(own, by_level=True)
    assert not points.power.absolute
    assert np.allclose(points.power.incident, points.level, atol=0.5)
    assert (points.power.u_incident < 0.1).all()


def test_a_junction_alone_gives_relative_power():
    record = record_of(calibrate(junction="ring", frequencies=GRID[:1], detector="power"))
    readings = read_loads(SimulatedBench(detector="power"), {"a": lambda f: 0 * f}, GRID[:1], (-10, 0))
    assert np.diff(record.solve(readings, by_level=True).power.incident) == pytest.approx(10, abs=0.3)


def test_the_sensors_own_uncertainty_counts():
    calibration = with_sensor(kit=kit_with_sensor(False, 0.1))[0]
    assert np.allclose(errors_of(bench_of(1), calibration, devices(1), GRID)[1][0], 0.1, rtol=0.05)


def test_a_missing_column_or_standard_is_named():
    assert "its rows need a column `sensor (dBm)`" in with_sensor(np.nan)[1]
    calibration, notes = with_sensor(kit=kit_without_sensor())
    assert "give the sensor's standard a `power_uncertainty`" in notes
    assert not record_of(calibration).correction.absolute


def kit_without_sensor():
    kit = calibration_of(1).kit
    return replace(kit, standards=kit.standards | {"sensor": type(kit.standards["sensor"])(kind="unknown")})


def test_a_sensor_that_compresses_is_named_and_widens_the_uncertainty():
    reported = calibration_of(1).readings.sensor
    assert not with_sensor()[1]
    calibration, notes = with_sensor(reported - 0.3 * 10 ** ((reported - np.nanmax(reported)) / 10))
    error, uncertainty = errors_of(bench_of(1), calibration, devices(1), GRID)
    assert "disagree by 0.2" in notes
    assert 0.1 < np.abs(error[0]).max() < 2 * uncertainty[0].min()


def test_one_wild_reading_of_the_sensor_is_in_the_uncertainty():
    reported = calibration_of(1).readings.sensor.copy()
    reported[np.nanargmax(reported)] -= 1
    error, uncertainty = errors_of(bench_of(1), with_sensor(reported)[0], devices(1), GRID)
    assert np.abs(error[0]).max() > 0.2
    assert (np.abs(error[0]) < 2.5 * uncertainty[0]).mean() > 0.9


def test_the_scale_is_interpolated_but_never_extrapolated():
    readings = calibration_of(1).readings
    gap, notes = with_sensor(np.where(readings.frequency == GRID[1], np.nan, readings.sensor))
    error, uncertainty = errors_of(bench_of(1), gap, devices(1), GRID[1:2])
    assert not notes
    assert (np.abs(error[0]) < 2 * uncertainty[0]).all()
    short, notes = with_sensor(np.where(readings.frequency == GRID[2], np.nan, readings.sensor))
    assert "no power at 2.45 GHz" in notes
    assert np.isnan(errors_of(bench_of(1), short, devices(1), GRID[2:])[0]).all()


@pytest.mark.parametrize("sensor", [(), ("sensor",)])
def test_a_refresh_keeps_the_scale_or_takes_a_new_one(sensor):
    old, bench = calibration_of(1), bench_of(1)
    bench.temperature += 5
    readings = read_kit(bench, part_of(old.kit, "short", "open", "load", *sensor), GRID)
    error, uncertainty = errors_of(bench, calibrate(readings, old.kit, refresh=old), devices(1), GRID)
    assert (np.abs(error[0]) < 2.5 * uncertainty[0]).mean() > 0.85
    assert (0.02 < np.median(uncertainty[0]) < 0.3) != bool(sensor)


def test_solving_says_that_it_does_not_use_the_column():
    readings = read_loads(bench_of(1), devices(1), GRID[:1])
    with pytest.warns(SixportWarning, match="column `sensor` is not used"):
        solve(replace(readings, sensor=-10.0), calibration_of(1))


def test_the_column_takes_any_unit_of_power():
    table = "load,D3 (V),D4 (V),D5 (V),D6 (V),sensor ({})\nsensor,1,1,1,1,{}\nshort,1,1,1,1,\n"
    for unit, cell in (("dBm", -10), ("mW", 0.1), ("W", 1e-4), ("µW", 100)):
        assert np.allclose(parse_readings("a.csv", table.format(unit, cell)).sensor, [-10, np.nan], equal_nan=True)
    with pytest.raises(InputError, match=r"line 2.*above zero"):
        parse_readings("a.csv", table.format("mW", -10))
    with pytest.raises(InputError, match="sensor"):
        parse_readings("a.csv", table.format("V", 1))


def test_a_recording_keeps_the_column(tmp_path):
    readings = replace(calibration_of(1).readings, time=1.0)
    with Recording(tmp_path / "a.csv", False, "V", {}) as recording:
        for row in to_rows(readings):
            recording.add([row])
    assert np.array_equal(read_readings(tmp_path / "a.csv").sensor, readings.sensor, equal_nan=True)


def test_a_sensor_must_be_on_the_port_and_state_its_unit(tmp_path):
    for keys in ('power_uncertainty = "0.1 dB"\nverification = true', "power_uncertainty = 0.1"):
        (tmp_path / "kit.toml").write_text(f'[standards.sensor]\nkind = "load"\n{keys}\n')
        with pytest.raises(InputError, match=r"test port|dB"):
            Kit.load(tmp_path / "kit.toml")


def test_the_samples_still_give_the_sensors_power():
    readings = read_readings(SAMPLES / "3" / "sensor-readings.csv")
    own = readings[readings.dark | ((readings.load == "sensor") & (readings.level == -2))]
    power = solve(own, Calibration.load(SAMPLES / "4" / "sensor.cal")).power
    assert np.allclose(power.incident, own.sensor[~own.dark], atol=0.02)


@pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")
def test_a_bench_whose_every_reading_is_weak_still_has_a_power():
    bench, kit = SimulatedBench(effects="student"), kit_with_sensor(False)
    calibration = calibrate(readings := read_kit(bench, kit, GRID), kit, detector="diode")
    assert all("weak" in flags for flags in solve(readings, calibration, by_level=True).select("sensor").flags)
    error, uncertainty = errors_of(bench, calibration, devices(1), GRID)
    assert np.median(np.abs(error[0])) < 2 * np.median(uncertainty[0]) < 1.5
