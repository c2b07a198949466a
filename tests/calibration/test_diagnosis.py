from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import CalibrationRejected, Kit, calibrate
from sixport_daq.sim import SimulatedBench
from tests.benchmarks.coverage import sound_run, wrong_run
from tests.helpers import BAND, kit_readings, make_kit, part_of, take_readings, true_gammas, try_out

FEW = BAND[::10]


def rejection(readings, kit, **options):
    with pytest.raises(CalibrationRejected) as caught:
        calibrate(readings, kit, **{"detector": "diode"} | options)
    return caught.value


def test_a_wrong_device_is_named_and_can_be_excluded(kit, bench):
    rejected = rejection(kit_readings(bench, kit, FEW, load=0.3 + 0.1j), kit)
    assert rejected.suspects == ("load",)
    assert str(rejected).count("--exclude") == 1
    assert "--exclude load" in str(rejected)
    assert try_out(bench, calibrate(rejected.readings, kit, detector="diode", exclude="load")).rms < 0.0015


def test_the_same_standard_twice(kit, bench):
    rejected = rejection(kit_readings(bench, kit, FEW, open=-1), kit)
    assert rejected.suspects == ("open",)
    assert "same as 'short'" in str(rejected)


def test_an_exchange_does_not_get_the_one_standard_blamed_that_shows_it(bench):
    kit = Kit.load("coaxial")
    gamma, pair = true_gammas(kit, FEW[1:2]), ("offset-short", "offset-open")
    readings = kit_readings(bench, kit, FEW[1:2], **{a: gamma[b] for a, b in (pair, pair[::-1])})
    assert rejection(readings, kit).suspects == pair


def test_a_delay_in_the_wrong_unit(kit, bench):
    nanoseconds = kit.standards["offset-short"].model_copy(update={"offset_delay": 47e-9})
    rejected = rejection(
        kit_readings(bench, kit, FEW), replace(kit, standards=kit.standards | {"offset-short": nanoseconds})
    )
    assert rejected.suspects == ("offset-short",)
    assert "fits a delay of 47 ps" in str(rejected)


def test_a_loose_connection(kit, bench):
    readings, random = kit_readings(bench, kit, FEW), np.random.default_rng(0)
    for row in np.flatnonzero((readings.load == "open") & ~readings.dark):
        wobbled = {"open": np.exp(0.03j * random.normal())}
        readings.values[row] = take_readings(bench, wobbled, readings.frequency[[row]], [readings.level[row]]).values[0]
    rejected = rejection(readings, kit)
    assert rejected.suspects == ("open",)
    assert "loose connection" in str(rejected)


def test_a_wrong_standard_cannot_pass_for_noise_without_repeats(kit):
    bench = SimulatedBench(detector="power")
    assert rejection(kit_readings(bench, kit, BAND[::2], [-3], load=0.02), kit, detector="power").suspects == ("load",)


def test_with_five_standards_nobody_is_blamed_alone(kit, bench):
    five = part_of(kit, "short", "open", "load", "offset-short", "mismatch-low")
    assert rejection(kit_readings(bench, five, FEW, load=0.3), five).suspects in ((), ("load",))


def test_a_refresh_catches_a_gross_mistake(kit, bench, calibration):
    readings = take_readings(bench, {"short": 1, "open": -1, "load": 0}, BAND)
    assert rejection(readings, kit, refresh=calibration).suspects == ("short", "open")


def test_a_swap_that_is_a_symmetry_is_called_unchecked(bench):
    eighth = {"offset_delay": 1 / (8 * 2.4e9)}
    kit = make_kit(
        a={"kind": "short"},
        b={"kind": "open"},
        c={"kind": "load"},
        d={"kind": "short", **eighth},
        e={"kind": "open", **eighth},
    )
    notes = calibrate(take_readings(bench, true_gammas(kit, [2.4e9]), [2.4e9]), kit, detector="diode").notes
    assert any("unchecked: swapping" in note and "'d' with 'e'" in note for note in notes)


def test_poorly_spread_q_points_are_reported_with_their_uncertainty(kit, bench):
    calibration = calibrate(kit_readings(bench, kit, np.array([2.4e9, 2.5e9, 3.9e9])), kit, detector="diode")
    result = try_out(bench, calibration, loads=40)
    assert any("q-points are poorly spread at 3.9 GHz" in note for note in calibration.notes)
    assert np.median(result.sweep.uncertainty[80:]) > 2 * np.median(result.sweep.uncertainty[:40])
    assert result.honesty < 1.3


def test_poorly_spread_standards_are_reported(bench):
    shorts = {f"short {ps}": {"kind": "short", "offset_delay": ps * 1e-12} for ps in (0, 6, 12, 18)}
    kit = make_kit(0.001, load={"kind": "load"}, **shorts)
    calibration = calibrate(kit_readings(bench, kit, FEW), kit, detector="diode")
    assert any("standards are poorly spread" in note for note in calibration.notes)
    assert try_out(bench, calibration).honesty < 1.3


def test_short_campaign_of_sound_calibrations():
    inside = [sound_run(seed) for seed in range(16)]
    assert None not in inside
    assert 0.90 < np.mean(inside) < 0.99  # so few runs cannot tell 93 from 97 %


@pytest.mark.parametrize("seed", [200, 201, 203, 242, 320])
def test_short_campaign_of_wrong_standards(seed):
    assert wrong_run(seed)
