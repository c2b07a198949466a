"""Each part of the uncertainty covers the error that it is for, and verification judges by it."""

from dataclasses import replace

import numpy as np
import pytest
import skrf

from sixport_daq import Readings, SixportWarning, calibrate, solve
from tests.benches import random_two_ports, read_two_ports
from tests.faults.benches import FEW, WIDE, dual_bench, dual_calibration, meter_on
from tests.helpers import BAND, random_gamma, take_readings

pytestmark = pytest.mark.filterwarnings("ignore:the bench is not as it was")
DEVICES = random_two_ports(np.random.default_rng(0), 8)


def size(covariance):
    return np.sqrt(np.trace(covariance, axis1=-2, axis2=-1).mean())


def rms(error):
    return np.sqrt(np.mean(np.abs(error) ** 2))


def test_a_point_that_comes_alone_has_the_budget_of_its_dark_readings(bench, calibration):
    read, meter = bench.detectors.read, meter_on(bench, calibration)
    before = meter.measure(FEW[0])
    bench.detectors.read = lambda: np.add(read(), [5e-4, 1e-3, -5e-4, 1e-3])
    alone, in_sweep = next(meter.iter_sweep(frequencies=FEW[:1])), meter.sweep(frequencies=FEW[:1])[0]
    assert size(alone.budget["readout"]) == pytest.approx(size(in_sweep.budget["readout"]), rel=0.02)
    assert size(alone.budget["readout"]) > 1.1 * size(before.budget["readout"])


def test_gains_that_have_drifted_widen_the_budget(bench, calibration):
    loads = {f"load {n}": gamma for n, gamma in enumerate(random_gamma(np.random.default_rng(0), 12))}
    readings = take_readings(bench, loads, BAND[:1], [-3], dark=0)
    with pytest.warns(SixportWarning, match="disagree"):
        after = solve(replace(readings, values=readings.values * [1.01, 1, 0.99, 1.01]), calibration)
    assert size(after.budget["drift"]) > 3 * size(solve(readings, calibration).covariance)


def test_the_uncertainty_of_an_ambiguous_point_reaches_the_other_solution(here):
    """With q-points on one circle, Γ and its image in that circle give the same ratios of powers."""
    q = [f'{name} = "0.8<{angle}"' for name, angle in zip("BDFH", (0, 90, 180, 270), strict=True)]
    (here / "j.toml").write_text("\n".join([*q, *(f'{name} = "1<0"' for name in "ACEG"), "uncertainty = 0.0001"]))
    gamma = np.array([0.7, 0.8**2 / 0.7]) * np.exp(0.7j)
    powers = np.abs(gamma[:, None] + 0.8 * 1j ** np.arange(4)) ** 2
    readings = Readings(["inside", "outside"], [2.4e9] * 2, [np.nan] * 2, powers, "W")
    sweep = solve(readings, calibrate(junction="j.toml", detector="power"))
    assert all("ambiguous" in flags for flags in sweep.flags)
    assert sweep.uncertainty.min() > 0.5 * abs(gamma[1] - gamma[0])


def test_only_a_two_ports_noise_averages_down():
    effects = {"second_harmonic": "-25 dBc"}
    calibration = dual_calibration(FEW[:1], **effects)
    once, often = (
        solve(read_two_ports(dual_bench(**effects), DEVICES, np.array(FEW[:1]), averages=n), calibration)
        for n in (1, 16)
    )
    assert size(often.budget["noise"]) < 0.5 * size(once.budget["noise"])
    assert size(often.budget["model"]) == pytest.approx(size(once.budget["model"]), rel=0.15)


def test_interpolating_two_junctions_is_covered():
    """Nothing passes the device, so the feed's interpolation has no part in it."""
    reflections = {"dut": lambda frequency: np.tile([[0.3, 0], [0, 0.3j]], (len(frequency), 1, 1))}
    readings = read_two_ports(dual_bench(), reflections, np.array([2.2e9, 2.6e9]))
    s11 = solve(readings, dual_calibration(WIDE)).s11
    assert 3 * size(s11.covariance - s11.budget["interpolation"]) < rms(s11.gamma - 0.3) < 2 * size(s11.covariance)


def test_a_feed_that_does_not_repeat_is_in_the_budget():
    effects = {"feed_repeatability": 0.007}
    readings = read_two_ports(dual_bench(**effects), DEVICES, np.array(FEW[:1]))
    sweep = solve(readings, dual_calibration(FEW[:1], **effects))
    error = np.linalg.norm(sweep.s - [device(sweep.frequency[:1])[0] for device in DEVICES.values()], axis=(1, 2))
    assert 2 * size(sweep.budget["noise"]) < rms(error) < 2 * size(sweep.budget["connectors"])


def test_a_connection_is_uncertain_in_transmission_too():
    bench = dual_bench()
    bench.connect("thru")
    through = meter_on(bench, dual_calibration(FEW[:1], kit_repeatability=0.002)).sweep(frequencies=FEW[:1]).s21
    assert size(through.budget["connectors"]) > np.sqrt(2) * 0.002


def test_every_part_of_the_budget_grows_behind_a_lossy_fixture(bench, calibration):
    pad = skrf.Network(f=BAND, s=np.tile(0.5 - 0.5 * np.eye(2), (len(BAND), 1, 1)), f_unit="Hz")
    sweep = solve(take_readings(bench, {"dut": 0.1j}, BAND, [-3]), calibration)
    bare = sweep.deembed(pad)
    assert size(sweep.budget["calibration"]) > 0
    for name, part in sweep.budget.items():
        assert bare.budget[name] == pytest.approx(16 * part, abs=1e-15)


def test_verification_allows_for_the_devices_own_uncertainty(bench, calibration, kit):
    meter = meter_on(bench, calibration)
    bench.connect(lambda frequency: kit.gamma("check", frequency) + 0.01)
    assert meter.verify("check", uncertainty=0.01, connect=lambda name: None)
    assert not meter.verify("check", uncertainty=0.001, connect=lambda name: None)


def test_verification_fails_a_sound_calibration_once_in_a_hundred_runs(bench, calibration):
    result = meter_on(bench, calibration).verify("check")
    outside = 0.05 ** (result.limit**2)  # the chance for one point, as 5 % lie beyond a normalised error of 1
    assert len(result.sweep) * outside == pytest.approx(0.01, rel=0.02)
