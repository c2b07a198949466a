"""Absolute distance, against targets whose place is known."""

import json
import warnings
from functools import partial

import numpy as np
import pytest

from sixport_daq import InputError, SixportWarning, distance, ramp_sweep, solve
from sixport_daq.core.flags import Flag
from sixport_daq.sim import Antenna
from tests.benches import read_loads
from tests.benchmarks.fast_path import calibrated, samples
from tests.benchmarks.ranging import GRID, NODES, fmcw, scene, trials, triangles
from tests.helpers import sixport, write_readings

pytestmark = pytest.mark.filterwarnings("error")


def noisy(gamma, frequency=GRID, noise=1e-3, seed=0):
    return frequency, gamma(frequency) + noise * np.random.default_rng(seed).normal(size=(len(frequency), 2)) @ [1, 1j]


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_the_uncertainty_against_the_truth(detector, bench, calibration):
    if detector == "log":
        bench, calibration = calibrated("log", frequency=NODES[::2])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SixportWarning)
        rows = trials(bench, calibration, np.random.default_rng(1), 6)
    ramped = trials(bench, calibration, np.random.default_rng(2), 12, partial(fmcw, steps=60, periods=16))
    honesty = np.sqrt(np.mean((ramped[:, ::2] / ramped[:, 1::2]) ** 2, axis=0))
    assert ((honesty > 0.35) & (honesty < 1.5)).all()
    honesty = np.sqrt(np.mean((rows[:, ::2] / rows[:, 1::2]) ** 2, axis=0))
    assert ((honesty > 0.1) & (honesty < 1.5)).all()
    assert np.abs(rows[:, 2]).max() < 2e-4


def test_a_smooth_misfit_counts_as_more_than_noise():
    random, scores = np.random.default_rng(0), []
    for seed in range(20):
        ripple = np.cos(np.pi * np.outer(np.linspace(0, 1, len(GRID)), range(8))) @ random.normal(0, 0.01, 8)
        frequency, gamma = noisy(scene((3, 0.3), fixed=0), seed=seed)
        with warnings.catch_warnings(action="ignore", category=SixportWarning):
            found = distance((frequency, gamma * np.exp(1j * ripple)), 0)
        scores.append((found.distance - 3) / found.uncertainty)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 2


def test_an_echo_that_fades_with_frequency_is_no_misfit():
    dense, scores = np.linspace(2.2e9, 2.7e9, 1000), []
    for seed in range(20):
        frequency, gamma = noisy(scene((3 + seed / 7, 0.3), power=-seed / 10), dense, 2e-4, seed)
        found = distance((frequency, gamma))
        scores.append((found.distance - 3 - seed / 7) / found.uncertainty)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_an_echo_that_merges_with_another_widens_the_uncertainty():
    for behind in np.linspace(0.06, 0.25, 6):
        with pytest.warns(SixportWarning):
            found = distance(noisy(scene((3, 0.3), (3 + behind, 0.1))), reflection_phase=180)
        assert abs(found.distance - 3) < 3 * found.uncertainty


def test_an_uneven_grid_in_a_cable():
    frequency = np.random.default_rng(0).uniform(1e9, 2e9, 60)
    found = distance(noisy(scene((2 / 0.66, 0.3), fixed=0.3), frequency), velocity_factor=0.66, reflection_phase="180°")
    assert (found.distance, found.refined) == (pytest.approx(2, abs=2e-4), True)


def test_a_target_beyond_the_range_appears_closer():
    found = distance(noisy(scene((17, 0.3))))
    assert (found.unambiguous_range, found.resolution) == pytest.approx((14.99, 0.2998), rel=1e-3)
    assert found.distance == pytest.approx(17 - found.unambiguous_range, abs=1e-3)
    assert (found.refined, "not stated" in found.notes[0]) == (False, True)


def test_a_background_takes_the_antenna_out():
    sweep = noisy(lambda f: Antenna()(f) + scene((0.2, 0.02), fixed=0)(f), noise=1e-4)
    assert distance(sweep, noisy(Antenna(), GRID[2:], 1e-4, seed=1), 1, 180).distance == pytest.approx(0.2, abs=1e-4)
    with pytest.raises(InputError, match="Sweep both alike"):
        distance(sweep, noisy(Antenna(), GRID + 1e9))


def test_the_phase_is_left_alone_where_the_slope_cannot_pick_its_cycle():
    found = distance(noisy(scene((3, 0.01), fixed=0), GRID + 22e9), 0, reflection_phase=180)
    assert (found.refined, "half wavelength" in found.notes[0]) == (False, True)
    assert abs(found.distance - 3) < 3 * found.uncertainty


@pytest.mark.parametrize(
    ("sweep", "phase", "words"),
    [
        (noisy(scene()), 180, "no echo"),
        ((GRID, np.ones(len(GRID))), 180, "no echo"),
        (noisy(scene((3, 0.3), (7, 0.1))), None, r"second echo near (6\.9|7).* 10 dB"),
        (noisy(scene((0.15, 0.3))), 180, "too narrow"),
        (noisy(scene((3, 0.3))), 90, r"would have to be -?1[78]\d°"),
        (noisy(scene((3, 0.02)), np.r_[2.2e9:2.204e9:8j, 2.7e9:2.704e9:8j], 0.003), 180, "nearly as well"),
    ],
)
def test_warnings(sweep, phase, words):
    with pytest.warns(SixportWarning, match=words):
        found = distance(sweep, 0.1 - 0.05j if "nearly" in words else None, reflection_phase=phase)
    assert (found.refined, np.isnan(found.distance)) == (False, words == "no echo")


def test_flagged_points_are_named_and_left_out(bench, calibration):
    sweep = solve(read_loads(bench, {"dut": scene((3, 0.3))}, GRID), calibration)
    sweep.gamma[:3], sweep.flag_bits[:3] = 5, Flag.SATURATED
    with pytest.warns(SixportWarning, match=r"3 of the 51 points.*\(saturated\)"):
        assert distance(sweep).distance == pytest.approx(3, abs=1e-3)


def test_refusals():
    sweep = noisy(scene((3, 0.3)))
    for words, *arguments in [
        ("at least 8", (GRID[:5], GRID[:5])),
        ("two arrays", (GRID, GRID[:5])),
        ("velocity factor", sweep, None, 66),
        ("in degrees", sweep, None, 1, "pi"),
    ]:
        with pytest.raises(InputError, match=words):
            distance(*arguments)


def test_the_command_on_each_kind_of_file(here, bench, calibration):
    calibration.save("x.cal")
    target, falling = scene((2.5, 0.3)), np.linspace(2.7e9, 2.2e9, 21)
    write_readings(here / "readings.csv", readings := read_loads(bench, {"dut": target}, GRID[::2]))
    solve(readings, calibration).save("result.s1p")
    ramps = np.stack([samples(bench, target(np.full(3, f)), f) for f in falling], axis=1)
    np.save("one.npy", ramps[0])
    ramps[1, 4, 0] = np.nan
    np.save("three.npy", ramps[:, :-1].reshape(-1, 4))
    ramped = ["--cal", "x.cal", "--start", "2.7GHz", "--stop", "2.2GHz", "--rate", "10kHz"]
    for arguments in (
        ["result.s1p"],
        ["readings.csv", "--cal", "x.cal"],
        ["one.npy", *ramped],
        ["three.npy", *ramped, "--ramp", "2ms"],
    ):
        run = sixport("distance", *arguments, "--reflection-phase", 180, "--json")
        assert json.loads(run.out)["distance"] == pytest.approx(2.5, abs=5e-5)
    from_array = ramp_sweep(ramps[0], calibration, 2.7e9, 2.2e9, rate=1e4)
    assert distance(from_array, reflection_phase=180).distance == pytest.approx(2.5, abs=5e-5)
    assert "1 flagged samples (no-value) are left out" in run.err
    assert sixport("distance", "result.s1p").out.startswith(("Distance 2.500", "Distance 2.499"))
    assert sixport("distance", "result.s1p", "--background", "result.s1p").status == 1
    assert "no whole ramp" in sixport("distance", "one.npy", *ramped, "--ramp", "1s").err
    assert "needs --cal" in sixport("distance", "one.npy", "--ramp", "1s").err


def test_triangles(here, bench, calibration):
    calibration.save("x.cal")
    readings = triangles(bench, scene((2.5, 0.3)), 100, 3)
    np.save("three.npy", readings[:-13])
    command = "--cal", "x.cal", "--start", "2.2GHz", "--stop", "2.7GHz", "--rate", "10kHz", "--ramp", "20ms"
    run = sixport("distance", "three.npy", *command, "--triangle", "--json")
    assert (json.loads(run.out)["distance"], run.err) == (pytest.approx(2.5, abs=3e-4), "")
    assert "should have. Check" in sixport("distance", "three.npy", *command).err
    for part, ends, period in [
        (readings[:201], (2.2e9, 2.7e9), None),
        (readings[100:], (2.7e9, 2.2e9), "20 ms"),
        (readings[::3], (2.2e9, 2.7e9), 200 / 3e4),  # no whole number of samples to a period
    ]:
        sweep = ramp_sweep(part, calibration, *ends, period, triangle=True, rate=1e4)
        assert distance(sweep).distance == pytest.approx(2.5, abs=1e-3)


def test_ramps_that_differ_are_named(bench, calibration):
    moving = np.vstack([triangles(bench, scene((metres, 0.3)), 40, 1) for metres in (2.5, 2.51)])
    with pytest.warns(SixportWarning, match="ramps differ"):
        ramp_sweep(moving, calibration, 2.2e9, 2.7e9, "8 ms", triangle=True, rate=1e4)
