"""A neighbour's bursts on one six-port and on two, and what must not be taken for them. All are simulated."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sixport_daq import Reflectometer, calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.bench import LEVEL
from tests.benches import random_devices, random_two_ports, read_kit, read_loads

GRID = np.linspace(2.4e9, 2.5e9, 3)
NEIGHBOUR = {"bursts": 0.2, "burst_level": -20}


def bench(ports, detector="diode", **effects):
    return (SimulatedBench, SimulatedDualBench)[ports - 1](detector=detector, effects=effects or None)


@cache
def calibrated(ports, detector="diode"):
    kit = simulated_kit(ports == 2)
    return calibrate(read_kit(bench(ports, detector), kit, GRID), kit, detector=detector)


def readings_of(ports, detector="diode", averages=6, grid=GRID, count=4, seed=0, level=LEVEL, **effects):
    loads = (random_devices, random_two_ports)[ports - 1](np.random.default_rng(seed), count)
    return read_loads(bench(ports, detector, **effects), loads, grid, [level], averages)


def heard(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return function(*arguments, **options), " ".join(str(one.message) for one in said)


def flagged(result):
    return np.array(["interference" in flags for flags in result.flags])


@pytest.mark.parametrize(("ports", "detector"), [(1, "diode"), (1, "log"), (1, "power"), (2, "diode")])
def test_bursts_are_counted_and_kept_out_of_the_mean(ports, detector):
    clean, hit = readings_of(ports, detector), readings_of(ports, detector, **NEIGHBOUR)
    right = solve(clean, calibrated(ports, detector))
    result, said = heard(solve, hit, calibrated(ports, detector))
    found = sum(load["hit"] for load in result.metadata["interference"].values())
    assert found == pytest.approx(((hit.values != clean.values).any(axis=1) & ~hit.dark).sum(), rel=0.15)
    assert f"interference: bursts from another transmitter hit {found} of {(~hit.dark).sum()} readings" in said
    assert "--refresh" not in said and "interference" not in right.metadata
    assert np.sqrt(np.mean(np.abs(result.s_matrix - right.s_matrix) ** 2)) < 0.002
    assert list(result.load) == list(right.load) and not flagged(result).any()


def test_one_clean_repeat_will_do_and_a_point_without_any_is_flagged(ports):
    clean, hit = readings_of(ports), readings_of(ports, bursts=0.999, burst_level=-20)
    point = ~clean.dark & (clean.load == "device 0")
    none, one = point & (clean.frequency == GRID[0]), point & (clean.frequency == GRID[1])
    one[np.flatnonzero(one)[3::6]] = False
    struck = none | one | (~clean.dark & ~point & (np.arange(len(clean)) % 5 == 0))
    mixed = replace(clean, values=np.where(struck[:, None], hit.values, clean.values))
    (result, said), right = heard(solve, mixed, calibrated(ports)), solve(clean, calibrated(ports))
    error = np.abs(result.s_matrix - right.s_matrix).max(axis=(1, 2))
    assert np.flatnonzero(flagged(result)).tolist() == [0] and "1 of the points had no clean reading" in said
    assert error[1] < 0.002 < error[0] < 2 * np.sqrt(np.trace(result.covariance[0]))


def test_without_repeats_the_hit_points_are_flagged(ports):
    grid = np.linspace(GRID[0], GRID[-1], 21)
    clean, hit = (readings_of(ports, averages=1, grid=grid, **more) for more in ({}, NEIGHBOUR | {"bursts": 0.1}))
    result, said = heard(solve, hit[~hit.dark], calibrated(ports))
    moved = (result.s_matrix - solve(clean[~clean.dark], calibrated(ports)).s_matrix).reshape(len(result), -1)
    assert (flagged(result) == (np.abs(moved).max(axis=1) > 5e-4)).mean() > 0.95 and flagged(result).any()
    assert "interference" in said and "--refresh" not in said


@pytest.mark.parametrize("fault", ["device", "glitch", "dip", "level", "gain", "filter", "adc", "hum", "noise"])
def test_other_faults_are_not_called_interference(ports, fault):
    readings, random = readings_of(ports), np.random.default_rng(1)
    values, some = readings.values.copy(), (random.random(len(readings)) < 0.2) & ~readings.dark
    if fault == "device":
        values[some] = readings_of(ports, seed=1).values[some]
    elif fault in ("glitch", "dip"):
        values[some, random.integers(4, size=some.sum())] *= 1.05 if fault == "glitch" else 0.95
    elif fault == "level":
        values[some] = readings_of(ports, level=-9).values[some]
    elif fault == "gain":
        values[some] *= 1.3
    elif fault == "filter":
        values[1:] += 0.1 * (values[:-1] - values[1:])
    elif fault == "adc":
        values = np.round(values / 1e-4) * 1e-4
    else:
        values += 5e-4 * random.normal(size=(len(values), 1) if fault == "hum" else values.shape)
    assert "interference" not in record_of(calibrated(ports)).solve(replace(readings, values=values)).metadata


def test_drifted_gains_are_not_called_an_exchange():
    told = ""
    for seed in range(4):
        readings = readings_of(1, averages=1, grid=GRID[:1], count=12, seed=seed)
        gains = 1 + 0.01 * np.random.default_rng(seed).choice([-1, 1], 4)
        told += heard(solve, replace(readings, values=readings.values * gains), calibrated(1))[1]
    assert "--refresh" in told and "exchanged" not in told and "interference" not in told
    assert (
        "D3 and D5 exchanged"
        in heard(solve, replace(readings, values=readings.values[:, [2, 1, 0, 3]]), calibrated(1))[1]
    )


def test_a_correlator_tells_bursts_from_a_changing_device_by_its_source():
    def read(seed=0, **effects):
        made = SimulatedBench("correlator", effects=effects or None)
        return read_loads(made, random_devices(np.random.default_rng(seed), 6), GRID, [-2], 5)

    record = record_of(calibrate(read_kit(SimulatedBench("correlator"), simulated_kit(), GRID), simulated_kit()))
    clean, result = read(), record.solve(read(**NEIGHBOUR))
    assert "interference" in result.metadata and np.abs(result.gamma - record.solve(clean).gamma).max() < 0.002
    changing = np.where((np.arange(len(clean)) % 7 == 0)[:, None], read(1).values, clean.values)
    assert "interference" not in record.solve(replace(clean, values=changing)).metadata


def test_bursts_in_a_log_detectors_dark_readings_are_not_hum():
    result, said = heard(solve, readings_of(1, "log", averages=1, **NEIGHBOUR), calibrated(1, "log"))
    assert "with RF off" in said and "hum" not in said and "--refresh" not in said
    right = solve(readings_of(1, "log", averages=1), calibrated(1, "log"))
    assert np.abs(result.gamma - right.gamma)[~flagged(result)].max() < 0.005


def test_live_points_leave_bursts_out(ports):
    def meter(**effects):
        made = bench(ports, **effects)
        return Reflectometer(made.generator, made.detectors, calibrated(ports), feed=made.feed)

    right = meter().sweep(frequencies=GRID, averages=8).s_matrix
    points, said = heard(list, meter(**NEIGHBOUR).iter_sweep(frequencies=GRID, averages=8))
    assert np.abs([point.s_matrix for point in points] - right).max() < 0.003 and said.count("interference:") == 1
    point, said = heard(meter(**NEIGHBOUR).measure, GRID[0], averages=16)
    assert np.abs(point.s_matrix - right[0]).max() < 0.003 and "interference:" in said
