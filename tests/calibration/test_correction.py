"""A calibration in use: budget, interpolation and flags."""

from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import InputError, calibrate, solve
from tests.helpers import BAND, kit_readings, part_of, take_readings, true_gammas, try_out

BETWEEN = (BAND[1:] + BAND[:-1]) / 2


def size(part):
    return np.sqrt(np.trace(part, axis1=1, axis2=2)).mean()


def measured(bench, calibration, gamma=0.4j, levels=(-3,), change=lambda values: values):
    readings = take_readings(bench, {"dut": gamma}, BAND, levels, dark=0)
    return solve(replace(readings, values=change(readings.values)), calibration)


def test_repeats_average_the_noise_but_not_the_calibration(bench, calibration):
    once, often = measured(bench, calibration), measured(bench, calibration, levels=[-3] * 16)
    assert size(often.budget["noise"]) == pytest.approx(size(once.budget["noise"]) / 4, rel=0.02)
    assert size(often.budget["calibration"]) == pytest.approx(size(once.budget["calibration"]), rel=0.02)
    assert not often.flag_bits.any()


def test_errors_of_definitions_do_not_average_over_levels_or_frequencies(kit, bench):
    kit = replace(part_of(kit, uncertainty=0.004), repeatability=0.001)
    budgets = []
    for frequency, levels in ((BAND[[10]], [-2, -9, -16]), (BAND, np.linspace(-2, -20, 10))):
        calibration = calibrate(kit_readings(bench, kit, frequency, levels), kit, detector="diode")
        budgets.append(solve(take_readings(bench, {"dut": 0.4j}, BAND[[10]], [-3]), calibration).budget)
    assert size(budgets[1]["standards"]) == pytest.approx(size(budgets[0]["standards"]), rel=0.15)
    assert 0.002 < size(budgets[1]["standards"]) < 0.006
    assert size(budgets[1]["connectors"]) > 0.001 * np.sqrt(2)


def test_interpolation_is_honest_and_shows_in_the_budget(bench, calibration):
    result = try_out(bench, calibration, BETWEEN, loads=20)
    assert result.rms < 0.001
    assert 0.8 < result.honesty < 1.2
    assert size(result.sweep.budget["interpolation"]) > 0
    assert size(try_out(bench, calibration).sweep.budget["interpolation"]) == 0


@pytest.mark.parametrize(("degrees", "trusted"), [(100, True), (200, False), (280, False)])
def test_a_long_cables_rotation_is_taken_out_or_flagged(kit, bench, degrees, trusted):
    def cable(frequency):
        return np.exp(-1j * np.radians(degrees) * frequency / (BAND[1] - BAND[0]))

    behind = {name: gamma * cable(BAND) for name, gamma in true_gammas(kit, BAND).items()}
    calibration = calibrate(take_readings(bench, behind, BAND), kit, detector="diode")
    sweep = solve(take_readings(bench, {"dut": 0.7 * cable(BETWEEN)}, BETWEEN, [-3]), calibration)
    assert all(("coarse-grid" not in flags) == trusted for flags in sweep.flags)
    assert not trusted or np.abs(sweep.gamma - 0.7).max() < 0.004


def test_a_coarse_grid_is_flagged(kit, bench):
    calibration = calibrate(kit_readings(bench, kit, np.array([1.6e9, 2.4e9, 3.2e9])), kit, detector="diode")
    assert all("coarse-grid" in flags for flags in try_out(bench, calibration, np.array([2e9, 2.8e9])).sweep.flags)


def test_it_is_never_extrapolated(bench, calibration):
    with pytest.raises(InputError, match=r"2.701 GHz is outside the calibration \(2.2 GHz to 2.7 GHz\)"):
        try_out(bench, calibration, np.array([2.701e9]))


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"levels": [2]}, "outside-law"),
        ({"levels": [-55]}, "weak"),
        ({"change": lambda values: values[:, [1, 0, 2, 3]]}, "disagree"),
        ({"change": lambda values: values * [1.02, 1, 1, 1]}, "disagree"),
        ({"change": lambda values: values * [1, 1, np.nan, 1]}, "saturated"),
    ],
)
def test_doubtful_points_are_flagged_and_kept(bench, calibration, options, flag):
    sweep = measured(bench, calibration, **options)
    assert len(sweep) == len(BAND)
    assert all(flag in flags for flags in sweep.flags)


def test_repeats_that_differ_are_flagged(bench, calibration):
    readings = take_readings(bench, {"a": 0.4, "b": 0.43}, BAND, [-3])
    sweep = solve(replace(readings, load="dut"), calibration)
    assert all(flags == ("unstable",) for flags in sweep.flags)
    assert sweep.uncertainty.min() > 0.01


def test_an_active_load_is_not_clamped(bench, calibration):
    assert np.abs(measured(bench, calibration, 1.2j, [-6]).gamma - 1.2j).max() < 0.006


def test_new_dark_readings_take_out_a_drifted_offset(bench, calibration):
    readings = take_readings(bench, {"dut": 0.4j}, BAND, [-10])
    drifted = replace(readings, values=readings.values + np.array([5e-4, 0, -5e-4, 0]))
    assert np.abs(solve(drifted, calibration).gamma - 0.4j).max() < 0.005
    assert np.abs(solve(drifted[~drifted.dark], calibration).gamma - 0.4j).min() > 0.01


def test_expected_uncertainty_predicts_the_stated_one(bench, calibration):
    point = measured(bench, calibration)[10]
    assert calibration.expected_uncertainty(point.frequency, 0.4j) == pytest.approx(point.uncertainty, rel=0.3)


def test_the_circles_meet_at_gamma(bench, calibration):
    point = measured(bench, calibration)[3]
    q_points, centres, radii = calibration.circles(point)
    assert np.abs(point.gamma - centres) == pytest.approx(radii, abs=0.003)
    assert q_points == pytest.approx(calibration.junction.q_points[3])
