"""Calibrating from a junction's S-parameters and its detectors' curves, with any number of standards."""

import numpy as np
import pytest

from sixport_daq import Calibration, CalibrationRejected, InputError, Junction, Readings, calibrate, solve
from sixport_daq.sim import SimulatedBench
from tests.designer import write_curves, write_s6p
from tests.helpers import BAND, kit_readings, part_of, sixport, take_readings, try_out

FEW = BAND[::10]
FIVE = ("short", "open", "load", "offset-short", "offset-open")


def designed(detector="diode", seed=1, **file):
    bench = SimulatedBench(detector=detector, seed=seed)
    write_s6p("junction.s6p", bench, FEW, **file)
    write_curves("curves.csv", bench)
    return bench


def with_standards(bench, kit, *names, **instead):
    kit = part_of(kit, *names)
    readings = kit_readings(bench, kit, FEW, [-3], **instead)
    return calibrate(readings, kit, junction="junction.s6p", curves="curves.csv")


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_each_standard_tightens_the_calibration_and_the_uncertainty_holds(here, kit, detector):
    bench = designed(detector)
    calibrations = [calibrate(junction="junction.s6p", curves="curves.csv")]
    calibrations += [with_standards(bench, kit, *FIVE[:count]) for count in (3, 5)]
    scores = [try_out(bench, calibration, loads=30) for calibration in calibrations]
    assert [calibration.settings["detector"] for calibration in calibrations] == [detector] * 3
    assert all(score.rms < most for score, most in zip(scores, (0.16, 0.025, 0.006), strict=True))
    assert all(0.3 < score.honesty < 1.4 and not score.sweep.flag_bits.any() for score in scores)
    assert "next is a matched load" in calibrations[0].notes[-1]
    assert "j, such as" in " ".join(calibrations[1].notes)


def test_what_was_given_is_kept_for_a_refit(here, kit):
    with_standards(designed(), kit, "short", "load").save("x.cal")
    (here / "junction.s6p").unlink()
    assert sixport("calibrate", "--readings", "x.cal", "-o", "again.cal").status == 0
    assert Calibration.load("again.cal").junction.pairs == pytest.approx(Calibration.load("x.cal").junction.pairs)


def test_an_adapter_behind_the_junction_is_found_and_a_swap_is_not_taken_for_one(here, kit):
    bench = designed("power", delay=50e-12)
    calibration = with_standards(bench, kit, *FIVE[:3])
    assert try_out(bench, calibration).rms < 0.03
    assert "as by an adapter" in calibration.notes[0]
    with pytest.raises(CalibrationRejected, match="'short' and 'open' appear to be swapped"):
        with_standards(designed("power"), kit, *FIVE[:3], short=1, open=-1)


def test_an_order_of_ports_that_passes_for_an_adapter_is_flagged(here, kit):
    bench = designed("power", order=[0, 1, 4, 3, 2, 5])
    three = part_of(kit, *FIVE[:3])  # at one frequency, as over a band such an order is rejected
    calibration = calibrate(kit_readings(bench, three, FEW[1:2], [-3]), three, junction="junction.s6p")
    assert "With D3 and D5 exchanged" in calibration.verdict
    sweep = solve(take_readings(bench, {"dut": 0.5j}, calibration.frequency, [-3]), calibration)
    assert all("ambiguous" in flags for flags in sweep.flags)


def test_enough_standards_overrule_a_file_with_its_ports_in_another_order(here, kit):
    bench = designed("power", order=[0, 1, 4, 3, 2, 5])
    calibration = with_standards(bench, kit, *FIVE, "mismatch-low")
    assert try_out(bench, calibration).rms < 0.003
    assert "contradict junction.s6p" in calibration.notes[0]


def test_curves_that_start_in_the_noise_of_a_coarse_adc(here):
    bench = SimulatedBench(effects={"adc_bits": 10, "adc_noise": "0.2 mV"})
    write_s6p("junction.s6p", bench, FEW)
    write_curves("curves.csv", bench)
    calibration = calibrate(junction="junction.s6p", curves="curves.csv")
    assert (calibration.settings["detector"], try_out(bench, calibration).honesty < 1.4) == ("diode", True)


def test_a_design_says_that_it_does_not_know_the_phase():
    calibration = calibrate(junction="ring", detector="power", frequencies=["2.4 GHz"])
    at_centre, at_rim = calibration.expected_uncertainty("2.4 GHz", [0, 1])
    assert (at_centre < 0.4, at_rim > 1.3) == (True, True)


def test_diodes_with_neither_curves_nor_standards_are_refused():
    with pytest.raises(InputError, match="Give --curves"):
        calibrate(junction="ring", detector="diode")


def test_a_bare_junction_solves_linear_powers():
    q = 2 * np.exp(1j * np.radians([[300, 0, 60, 180], [310, 0, 80, 170]])) * [1, 1e9, 1, 1]
    powers, junction = 1e-4 * np.abs(1 - 0.3j / q) ** 2, Junction(np.dstack([-1 / q, np.ones((2, 4))]))
    readings = Readings("dut", [1e9, 2e9], np.nan, powers, "W")
    assert solve(readings, junction).gamma == pytest.approx([0.3j, 0.3j])
    assert solve(readings[:1], Junction(junction.pairs[0])).gamma == pytest.approx([0.3j])
    with pytest.raises(InputError, match="must have the shape"):
        solve(readings[:1], junction)
