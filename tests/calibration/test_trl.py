"""TRL with real lines: loss, another impedance than 50 Ω, scatter, and a kit that states them wrongly."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, Kit, TwoPortSweep, solve
from sixport_daq.calibration.dual.layout import NUMBERS, by_numbers, to_inputs
from sixport_daq.calibration.known.kit import s_matrix
from sixport_daq.calibration.known.standard import Standard
from sixport_daq.core.feed import detector_waves, power_slopes
from sixport_daq.core.flags import Flag
from sixport_daq.sim.bench import SimulatedDualBench
from sixport_daq.sim.devices import matrix
from sixport_daq.summaries.words import summary_text
from tests.benches import dual_standards_of, random_two_ports, read_two_ports
from tests.benchmarks.dual import template
from tests.benchmarks.trl import compared
from tests.helpers import SAMPLES
from tests.trl_kits import Board, by_scikit_rf, in_impedance

BAND = np.array([1.9e9, 2e9, 2.1e9])
DEVICES = random_two_ports(np.random.default_rng(3), 5, most_loss=6)
REAL_IMPEDANCE = {"dielectric": 0.008, "conductor": 0.007}  # so that its imaginary part is nearly 0


def measured(board, kit=None, frequency=BAND, detector="power"):
    """The calibration, the devices as it measures them, and as they are."""
    bench = SimulatedDualBench(detector=detector, seed=2, states=5)
    calibration = board.calibrated(bench, frequency, kit, detector)
    truth = np.concatenate([device(frequency) for device in DEVICES.values()])
    return calibration, solve(read_two_ports(bench, DEVICES, frequency), calibration), truth


def stated(points):
    return np.sqrt(np.trace(points.covariance, axis1=1, axis2=2) / 4)


def test_the_slopes_by_a_lines_numbers_are_those_of_the_powers():
    random = np.random.default_rng(0)
    pairs, numbers, change = (0.3 * random.normal(size=(*size, 2)) @ [1, 1j] for size in ((8, 2), [NUMBERS], [NUMBERS]))
    after, before = (np.abs(detector_waves(pairs, to_inputs(numbers + k * 1e-6 * change))) ** 2 for k in (1, -1))
    slopes = by_numbers(numbers[None], power_slopes(pairs, to_inputs(numbers)))
    assert (slopes.conj() @ change).real == pytest.approx((after - before) / 2e-6, abs=1e-8)


@pytest.mark.parametrize("stating", [(0.96, 0.96, 0.96), (1, 1.05, 0.97)], ids=["slower", "rough"])
def test_a_long_thru_has_the_loss_and_the_velocity_of_the_lines(stating):
    board = Board((250e-12, 330e-12, 420e-12), **REAL_IMPEDANCE)
    calibration, points, truth = measured(board, board.kit(tuple(np.multiply(board.delays, stating))))
    rms, inside = compared(points, truth)
    assert (rms < 0.004, inside.mean() > 0.9, points.flag_bits.any()) == (True, True, False)
    assert np.abs(calibration.standards["thru"]) == pytest.approx(abs(board.line(250e-12, BAND)[:, 1, 0]), abs=0.003)
    assert any("planes are at the thru's ends" in note for note in calibration.notes)


def test_one_line_cannot_tell_its_own_error_from_the_velocitys_and_says_so():
    board = Board((250e-12, 370e-12), **REAL_IMPEDANCE)
    calibration, points, truth = measured(board, board.kit((250e-12, 362e-12)))
    assert compared(points, truth)[1].mean() > 0.9
    assert "Unchecked: how much the lines differ" in calibration.verdict


@pytest.mark.parametrize(("ohms", "thru"), [(44, 0.0), (75, 200e-12)])
def test_a_stated_impedance_is_taken_out_as_scikit_rf_does(here, ohms, thru):
    board = Board((thru, thru + 70e-12, thru + 150e-12), ohms, **REAL_IMPEDANCE)
    calibration, points, truth = measured(board, board.kit(offset_z0=ohms, offset_z0_uncertainty=0))
    peer = in_impedance(by_scikit_rf(board, board.delays, DEVICES, BAND), ohms, 50)
    assert (compared(points, truth)[0] < 0.004, compared(points, peer)[1].mean() > 0.9) == (True, True)
    assert ("own impedance" in calibration.verdict, points.summary()["lines_impedance"]) == (False, False)
    calibration.save("x.cal")
    with np.load("x.cal") as file:
        assert '"version": 3' in str(file["metadata"])


def test_the_uncertainty_of_an_impedance_reaches_the_results():
    board = Board(ohms=46, **REAL_IMPEDANCE)
    _, points, truth = measured(board, board.kit(offset_z0=47, offset_z0_uncertainty=1))
    rms, inside = compared(points, truth)
    assert (inside.mean() > 0.9, np.sqrt(np.mean(stated(points) ** 2)) / rms) == (True, pytest.approx(1, abs=0.25))


def test_a_line_beside_known_standards_may_have_an_impedance_too():
    solt, board = template("solt", exact=True), Board((0, 70e-12), 42, **REAL_IMPEDANCE)
    kit = replace(solt, standards=solt.standards | {"line": Standard(kind="line", offset_delay=72e-12, offset_z0=42.3)})
    board.standards = lambda: dual_standards_of(solt) | {"line": lambda frequency: board.line(70e-12, frequency)}
    calibration, points, truth = measured(board, kit, BAND[:1])
    assert (compared(points, truth)[0] < 0.002, "more scatter than" in " ".join(calibration.notes)) == (True, False)


@cache
def of_46_ohms():
    return measured(Board(ohms=46))


@pytest.mark.parametrize("name", ["x.s2p", "x.csv"])
def test_results_in_the_lines_own_impedance_say_so_wherever_they_go(here, name):
    calibration, points, _ = of_46_ohms()
    points.select("device 0").save(name)
    again = TwoPortSweep.read(name)
    assert "lines' own impedance" in calibration.verdict
    assert "lines' own impedance" in summary_text(again.summary())
    for use in (lambda: again.renormalize(75), again.to_network):
        with pytest.warns(UserWarning, match="lines' own impedance"):
            use()


def test_delays_that_mirror_the_results_are_named_and_every_point_is_flagged():
    board = Board((0, 80e-12, 150e-12))
    calibration, points, truth = measured(board, board.kit((0, 420e-12, 350e-12)), BAND[::2], "diode")
    assert (points.flag_bits & Flag.AMBIGUOUS).all()
    assert stated(points).mean() > np.abs(points.s - truth).mean() / 2
    assert "'line-1': the kit says 420 ps, and it has 80 ps" in calibration.verdict
    assert "Would help most: correct the kit" in calibration.verdict


def test_a_delay_three_times_too_long_is_named_and_only_the_mirrored_points_are_flagged():
    board, frequency = Board((0, 90e-12)), np.linspace(1.2e9, 2.7e9, 4)
    calibration, points, truth = measured(board, board.kit((0, 270e-12)), frequency)
    wrong = np.abs(points.s - truth).max(axis=(1, 2)) > 0.5
    assert ((points.flag_bits != 0) == wrong).all()
    assert (wrong.mean(), "the kit says 270 ps, and it has 90 ps" in calibration.verdict) == (0.5, True)


def test_a_long_line_that_is_only_rough_raises_no_doubt():
    board = Board((0, 110e-12, 900e-12))
    calibration, points, _ = measured(board, board.kit((0, 104e-12, 835e-12)))
    assert (points.flag_bits.any(), "contradict" in calibration.verdict) == (False, False)


def test_a_reflect_that_turns_away_from_its_kind_is_flagged_from_there_on():
    board = Board(short_delay=55e-12)
    calibration, points, truth = measured(board, frequency=np.linspace(1e9, 3.4e9, 4))
    assert (points.flag_bits != 0).reshape(-1, 4).tolist() == [[False, True, True, True]] * len(DEVICES)
    assert (compared(points, truth)[0] < 0.01, "'short' is far from" in calibration.verdict) == (True, True)


def test_the_scatter_of_impedances_is_learnt_and_costs_no_more_than_it_must():
    errors = {"line-1": 0.02, "line-2": -0.025, "line-3": 0.015}
    board = Board((0, 40e-12, 110e-12, 190e-12), impedance_errors=errors, **REAL_IMPEDANCE)
    calibration, points, truth = measured(board)
    rms, inside = compared(points, truth)
    assert (rms < 0.004, inside.mean() > 0.9, stated(points).mean() < 0.012) == (True, True, True)
    assert [note.split()[0] for note in calibration.notes if "Ω in impedance" in note or "rough" in note] == ["the"]


def test_the_scatter_of_launches_is_learnt_to_rise_with_the_frequency():
    board, random = Board((0, 60e-12, 130e-12, 220e-12), **REAL_IMPEDANCE), np.random.default_rng(0)
    board.launches = {name: random.normal(0, 15e-15, (2, 2)) * [2500, 1] for name in board.names}
    _, points, truth = measured(board, frequency=np.linspace(1e9, 3.7e9, 4))
    low, *_, high = stated(points).reshape(-1, 4).mean(axis=0)
    assert (compared(points, truth)[1].mean() > 0.9, high > 2 * low) == (True, True)


def test_a_kits_line_of_another_impedance_reflects():
    kit = Kit({"line": Standard(kind="line", offset_delay=125e-12, offset_z0=25)})
    assert s_matrix(kit, "line", np.array([2e9]))[0] == pytest.approx(matrix(-0.6, -0.8j, -0.8j, -0.6))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('kind = "thru"\noffset_z0 = "46 ohm"', "no length has no impedance"),
        ('kind = "line"\noffset_delay = "70 ps"\noffset_z0_uncertainty = "1 ohm"', "needs the impedance"),
        ('kind = "short"\noffset_z0_uncertainty = "1 ohm"', "cannot be used with kind"),
    ],
)
def test_an_impedance_that_could_not_count_is_refused(here, keys, message):
    (here / "kit.toml").write_text(f"version = 1\n[standards.x]\n{keys}\n")
    with pytest.raises(InputError, match=message):
        Kit.load("kit.toml")


def test_the_stored_sample_keeps_its_lines_impedance():
    stored = Calibration.load(SAMPLES / "3" / "trl.cal")
    line = solve(stored.readings[stored.readings.load == "line-1"], stored)
    assert (stored.kit.standards["line-1"].offset_z0, stored.kit.standards["line-1"].offset_z0_uncertainty) == (46, 0.5)
    assert line.s == pytest.approx(Board(ohms=46, **REAL_IMPEDANCE).line(120e-12, stored.frequency), abs=0.003)
