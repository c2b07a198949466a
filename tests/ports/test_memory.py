"""A multiplexer's crosstalk and a slow filter: readings that remember earlier ones."""

import re
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sixport_daq import Calibration, SixportWarning, calibrate, solve, to_iq
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.applying.correction import PointSolver
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.notes import Note
from sixport_daq.core.readings import to_rows
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from tests.benches import random_devices, random_two_ports, read_kit, read_loads
from tests.benchmarks.electronics import draw
from tests.helpers import BAND, SAMPLES

FEW = BAND[8:12:3]
CROSSTALK = {"crosstalk": 0.03, "channel_order": ["D5", "D3", "D6", "D4"]}
BOTH = CROSSTALK | {"video_time": 0.0167}  # 5 % are left after a row's 50 ms


def bench_with(effects, ports=1, detector="diode"):
    return (SimulatedBench, SimulatedDualBench)[ports - 1](
        detector=detector, effects=effects | {"single_scan": ports == 1}, seed=3
    )


@cache
def calibration_of(ports=1, detector="diode"):
    kit = simulated_kit(dual=ports == 2)
    readings = read_kit(bench_with(BOTH, ports, detector), kit, FEW[: 3 - ports], (-2, -8, -16), averages=3 - ports)
    return calibrate(readings, kit, detector=detector)


def devices_on(bench, frequency=FEW, **options):
    """Their readings, and their true S."""
    devices = (random_two_ports if bench.feed else random_devices)(np.random.default_rng(0), 8)
    return read_loads(bench, devices, frequency, **options), np.concatenate([s(frequency) for s in devices.values()])


def errors(sweep, truth):
    """The RMS error, and each point's in units of its uncertainty."""
    distance = np.linalg.norm((sweep.s_matrix - truth.reshape(sweep.s_matrix.shape)).reshape(len(sweep), -1), axis=1)
    return np.sqrt(np.mean(distance**2)), distance / np.sqrt(np.trace(sweep.covariance, axis1=1, axis2=2))


@pytest.mark.parametrize(
    ("ports", "detector", "allowed"), [(1, "diode", 0.0012), (1, "log", 0.004), (2, "diode", 0.004)]
)
def test_both_are_named_and_corrected(ports, detector, allowed, here):
    calibration_of(ports, detector).save("x.cal")
    calibration = Calibration.load("x.cal")
    readings, truth = devices_on(bench_with(BOTH, ports, detector), calibration.frequency)
    error, normalised = errors(solve(readings, calibration), truth)
    assert [note.kind for note in calibration.notes if "is corrected" in note] == ["crosstalk", "settling"]
    shares = [float(share) for share in re.findall(r"keeps ([\d.]+) %", calibration.verdict)]
    assert shares == pytest.approx([3, 5], rel=0.1)
    assert re.search(r"good to about ±0\.00.*discard a first conversion.*wait longer", calibration.verdict, re.S)
    assert error < allowed
    assert 0.5 < np.sqrt(np.mean(normalised**2)) < 1.4


def test_a_clean_bench_gets_neither(calibration):
    assert record_of(calibration).correction.laws[0].effects == ()


def test_rows_are_put_in_order_by_their_times():
    readings = devices_on(bench_with(BOTH))[0]
    shuffled = solve(readings[np.random.default_rng(0).permutation(len(readings))], calibration_of())
    assert np.sort_complex(shuffled.gamma) == pytest.approx(np.sort_complex(solve(readings, calibration_of()).gamma))


@pytest.mark.parametrize("doubt", ["no times", "times as long"])
def test_an_unknown_order_or_another_pace_is_said_and_in_the_uncertainty(doubt):
    readings, truth = devices_on(bench_with(BOTH), wait=0.05 * (doubt != "no times"))
    if doubt == "no times":
        readings = replace(readings[np.argsort(readings.frequency, kind="stable")], time=np.nan)
    with pytest.warns(SixportWarning, match=doubt):
        sweep = solve(readings, calibration_of())
    sweep = sweep[np.lexsort((sweep.frequency, sweep.load))]
    assert errors(sweep, truth)[1].max() < 2.5
    assert np.median(sweep.uncertainty) > 0.003


def test_points_that_come_one_by_one_remember_too():
    readings = devices_on(bench_with(BOTH), averages=2)[0]
    rows, solver, points = to_rows(readings), PointSolver(record_of(calibration_of()).correction, FEW), []
    for load in dict.fromkeys(readings.load):
        *dark, first, again, second, last = (row for row in rows if row.load == load)
        points += [solver.solve(dark, repeats).gamma for repeats in ([first, again], [second, last])]
    assert points == pytest.approx(solve(readings, calibration_of()).gamma, abs=1e-6)


def test_a_captures_crosstalk_is_corrected():
    readings, truth = devices_on(bench_with(CROSSTALK), FEW[:1], averages=2)
    with warnings.catch_warnings(action="error"):
        iq = to_iq(np.repeat(readings.values[~readings.dark][1::2], 2, axis=0), calibration_of(), FEW[0], rate=1e3).iq
    assert np.abs(iq[1::2] - truth).max() < 0.002


def test_the_stored_sample_keeps_both():
    stored = Calibration.load(SAMPLES / "4" / "effects.cal")
    load = solve(stored.readings, stored).select("load")
    assert [effect.name for effect in record_of(stored).correction.laws[0].effects] == ["crosstalk", "settling"]
    assert np.abs(load.gamma).max() < 0.002


def test_a_slow_filter_is_not_taken_for_outliers():
    """With log detectors it shows mostly in the few rows after a large step."""
    case = draw(200)
    assert (case.base.kind, "settling" in case.effects) == ("log", True)
    notes = case.calibration(case.readings(case.effects)[0]).notes
    assert "settling" in {Note.of(note).kind for note in notes}
