"""A lone wild reading among repeats, on one six-port and on two, and what must not be taken for one. All simulated."""

from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import solve
from sixport_daq.calibration.applying.correction import PointSolver
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.readings import Row
from tests.ports.test_interference import GRID, calibrated, heard, readings_of

KINDS = [(1, "diode"), (1, "log"), (1, "power"), (2, "diode")]


def first_setting(readings):
    first = np.flatnonzero(~readings.dark)[0]
    same = (readings.frequency == readings.frequency[first]) & (readings.state == readings.state[first])
    return np.flatnonzero(same & ~readings.dark)


def scaled(readings, rows, factor=1.3):
    values = readings.values.copy()
    values[rows, 2] *= factor
    return replace(readings, values=values)


@pytest.mark.parametrize(("ports", "detector"), KINDS)
@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_it_is_left_out_and_counted(ports, detector, factor):
    clean, calibration = readings_of(ports, detector, 16, count=1), calibrated(ports, detector)
    right = solve(clean, calibration)
    result, said = heard(solve, scaled(clean, first_setting(clean)[0], factor), calibration)
    assert "1 reading was left out" in said
    assert list(result.metadata["outliers"].values()) == [1]
    assert not any(result.flags)
    assert np.abs(result.s_matrix - right.s_matrix).max() < 5e-4
    assert np.trace(result.covariance[0]) == pytest.approx(np.trace(right.covariance[0]), rel=0.2)


@pytest.mark.parametrize(("ports", "detector"), KINDS)
@pytest.mark.parametrize("fault", ["contact", "often", "few repeats"])
def test_a_point_that_is_really_unstable_stays_flagged(ports, detector, fault):
    readings = readings_of(ports, detector, 3 if fault == "few repeats" else 16, count=1)
    rows = first_setting(readings)
    if fault == "contact":  # which opens for one reading
        readings.values[rows[3]] = readings_of(ports, detector, 16, count=1, seed=1).values[rows[3]]
    else:
        readings = scaled(readings, rows[::4])
    result, _ = heard(solve, readings, calibrated(ports, detector))
    assert "unstable" in result.flags[0]
    assert "outliers" not in result.metadata


def test_points_keep_their_order_if_a_first_row_is_left_out():
    readings = readings_of(1, averages=6, count=1)
    lit = np.flatnonzero(~readings.dark)
    in_turn = readings[np.append(np.flatnonzero(readings.dark), lit.reshape(len(GRID), -1).T)]
    points = record_of(calibrated(1)).correction.points(scaled(in_turn, first_setting(in_turn)[0]))
    assert (points.metadata["outliers"], list(points.frequency)) == ({"D5": 1}, list(GRID))


def test_a_live_point_is_treated_alike():
    readings = readings_of(1, averages=8, count=1)
    rows = first_setting(readings)
    values = scaled(readings, rows[2]).values
    solver = PointSolver(record_of(calibrated(1)).correction, GRID)
    point = solver.solve([], [Row("dut", GRID[0], -3, values[row], 0, 0.0) for row in rows])
    assert (point.flags, solver.outliers) == ((), {"D5": 1})
