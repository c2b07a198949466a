"""Each part of a two-port's budget, and the flag beyond the laws, with the fault that it is for."""

from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import solve
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.flags import Flag
from tests.benches import read_two_ports
from tests.benchmarks.dual import LEVELS, errors_of
from tests.calibration.test_dual import FEW, SOLT, by_trl, calibrated, devices
from tests.helpers import part_of


def share(points, name):
    """Of the variance."""
    traces = {part: np.einsum("nii->", covariance) for part, covariance in points.budget.items()}
    return traces[name] / sum(traces.values())


def test_standards_that_are_off_are_in_the_budget():
    bench, calibration = calibrated(
        part_of(SOLT, *SOLT.standards, uncertainty=0.01), effects={"standards_error": 0.007}
    )
    errors = errors_of(bench, calibration, devices(4), FEW)
    assert share(errors.points, "standards") > 0.9
    assert (errors.rms > 0.003, errors.inside.mean() > 0.85) == (True, True)


def test_the_devices_own_connections_are_in_the_budget():
    bench, calibration = calibrated(replace(SOLT, repeatability=0.003), effects={"repeatability": 0.003})
    errors, record = errors_of(bench, calibration, devices(6), FEW), record_of(calibration)
    readings = read_two_ports(bench, devices(1), FEW)
    with_it, without = (replace(record.correction, repeatability=size).points(readings) for size in (0.003, 0))
    assert (with_it.budget["connectors"] - without.budget["connectors"])[:, 0, 0] == pytest.approx(0.003**2)
    assert (errors.rms > 0.002, errors.inside.mean() > 0.85) == (True, True)


def test_what_the_model_lacks_is_in_the_budget_for_the_calibration_and_the_measurement():
    bench, calibration = calibrated(SOLT, "diode", FEW[:1], effects={"second_harmonic": "-30 dBc"})
    correction, readings = record_of(calibration).correction, read_two_ports(bench, devices(4), FEW[:1])
    whole = correction.points(readings)
    of_calibration = replace(correction, excess_variance=type(correction.excess_variance)()).points(readings)
    assert 0 < np.einsum("nii->", of_calibration.budget["model"]) < 0.8 * np.einsum("nii->", whole.budget["model"])
    assert share(whole, "model") > 0.3


def test_offsets_that_have_drifted_are_taken_off_and_cost_a_little_uncertainty():
    bench, calibration = by_trl()
    readings = read_two_ports(bench, devices(2), FEW)
    before = solve(readings, calibration)
    after = solve(replace(readings, values=readings.values + 1e-3 * np.arange(1, 9)), calibration)
    assert np.abs(after.s - before.s).max() < 2e-3  # 0.28 if they were left on
    assert share(after, "readout") > 1.2 * share(before, "readout")


def test_gains_that_have_drifted_widen_the_budget():
    bench, calibration = by_trl()
    readings = read_two_ports(bench, devices(4), FEW)
    before = solve(readings, calibration)
    after = solve(replace(readings, values=readings.values * [1.01, 1, 0.99, 1, 1, 0.99, 1, 1.01]), calibration)
    assert share(before, "drift") < 0.2 < 0.8 < share(after, "drift")


@pytest.mark.parametrize("detector", ["diode", "power"])
def test_readings_beyond_the_laws_are_flagged(detector):
    bench, calibration = by_trl() if detector == "diode" else calibrated(SOLT, detector, FEW[:1])
    flagged = [
        solve(read_two_ports(bench, devices(1), FEW[:1], [level]), calibration).flag_bits[0] & Flag.OUTSIDE_LAW
        for level in (max(LEVELS) - 3, max(LEVELS) + 12)
    ]
    assert flagged == [0, Flag.OUTSIDE_LAW]
