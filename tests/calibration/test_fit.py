"""The joint fit, on the simulator's physics."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sixport_daq import InputError, Junction, Kit, Readings, calibrate, solve
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.junctions import junction
from tests.helpers import (
    BAND,
    ROOT,
    kit_readings,
    make_kit,
    part_of,
    random_gamma,
    score,
    take_readings,
    true_gammas,
    try_out,
)

FEW = BAND[::4]
FIVE = ("short", "open", "load", "offset-short", "offset-open")
KITS = ROOT / "config" / "kits"


@pytest.mark.parametrize("name", ["ring", "engen", "li-bosisio"])
@pytest.mark.parametrize(("detector", "error"), [("diode", 0.0015), ("log", 0.004), ("power", 0.002)])
def test_every_junction_with_every_detector(kit, name, detector, error):
    bench = SimulatedBench(name, detector, seed=3)
    calibration = calibrate(kit_readings(bench, kit, BAND[::2]), kit, detector=detector)
    result = try_out(bench, calibration, loads=20)
    assert result.rms < error
    assert 0.8 < result.honesty < 1.25
    assert np.mean(result.sweep.flag_bits != 0) < 0.02
    assert calibration.notes == ()


def test_finds_the_q_points_of_the_s_matrix(calibration, bench):
    s = junction("ring").resampler()(BAND)
    match = physics_of(bench).match * np.exp(-4j * np.pi * BAND[:, None] * physics_of(bench).match_delay)
    assert calibration.junction.q_points == pytest.approx(Junction.from_s_matrix(s, match[:, 2:]).q_points, abs=0.03)
    constants = calibration.junction.constants
    assert constants["D"] == pytest.approx(np.ones(len(BAND)))
    assert np.angle([constants[letter] for letter in "BFH"]) == pytest.approx(0, abs=1e-9)


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), inner=st.floats(0.3, 2.5))
def test_random_junctions_with_a_standard_on_a_null(seed, inner):
    random = np.random.default_rng(seed)
    angles = random.uniform(0, 6.3) + np.array([0, 2.1, 4.2]) + random.uniform(-0.4, 0.4, 3)
    q = np.array([inner, *random.uniform(1.2, 2.5, 2)]) * np.exp(1j * angles)
    pairs = np.insert(np.column_stack([np.ones(3), -q]), 1, [random_gamma(random, (), 0.3), 1], axis=0)
    truth = Junction(pairs * random.uniform(0.5, 2, (4, 1)))
    near_null = q[0] / max(1, inner)
    gammas = np.array([-1, 1, 0, 1j, -1j, 0.5 * np.exp(1j * random.uniform(0, 6.3)), near_null])
    tables = {str(n): (np.array([1e9]), np.array([gamma])) for n, gamma in enumerate(gammas)}
    kit = replace(make_kit(**{name: {"kind": "data", "file": "-"} for name in tables}), _tables=tables)

    def read(gamma, levels):
        watts = (truth.powers(gamma)[:, None] * np.array(levels)[:, None]).reshape(-1, 4) * 1e-4
        watts += np.hypot(3e-9, 1e-4 * watts) * random.normal(size=watts.shape)
        return Readings(np.repeat(np.arange(len(gamma)).astype(str), len(levels)), 1e9, np.nan, watts, "W")

    duts = np.append(random_gamma(random, 10), near_null + 1e-3)
    sweep = solve(read(duts, [1]), calibrate(read(gammas, [1, 0.5, 0.2, 0.1]), kit))
    assert np.all(np.abs(sweep.gamma - duts) < 5 * sweep.uncertainty)
    assert np.median(np.abs(sweep.gamma - duts)) < 0.002


def test_five_standards_of_which_four_lie_on_one_circle(kit, bench):
    five = part_of(kit, *FIVE)
    assert try_out(bench, calibrate(kit_readings(bench, five, FEW), five, detector="diode")).rms < 0.0015


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_one_frequency_with_a_knob_whose_marks_mean_nothing(kit, detector):
    bench = SimulatedBench(detector=detector)
    readings = kit_readings(bench, kit, [2.4e9], np.linspace(-2, -20, 12))
    unmarked = replace(readings, level=np.where(readings.dark, -np.inf, np.nan))
    result = try_out(bench, calibrate(unmarked, kit, detector=detector), loads=100)
    assert result.rms < (0.001 if detector == "diode" else 0.004)
    assert 0.7 < result.honesty < 1.4


def test_diodes_at_one_level_say_what_it_costs(kit, bench):
    calibration = calibrate(kit_readings(bench, kit, BAND, [-3]), kit, detector="diode")
    result = try_out(bench, calibration)
    assert any("one level only" in note for note in calibration.notes)
    assert result.rms < 0.003
    assert 0.5 < result.honesty < 1.4


def test_inverted_amplified_diodes_with_a_large_offset(kit, bench):
    def amplified(readings):
        return replace(readings, values=2.5 - 15 * readings.values)

    calibration = calibrate(amplified(kit_readings(bench, kit, FEW)), kit, detector="diode")
    sweep = solve(amplified(take_readings(bench, {"dut": 0.3j}, FEW, [-3])), calibration)
    assert np.abs(sweep.gamma - 0.3j).max() < 0.003
    assert not sweep.flag_bits.any()


def test_waveguide_shorts():
    bench, kit = SimulatedBench("engen"), Kit.load(KITS / "waveguide.toml")
    calibration = calibrate(kit_readings(bench, kit, np.linspace(8.2e9, 12.4e9, 5)), kit, detector="diode")
    assert try_out(bench, calibration).rms < 0.002


@pytest.mark.parametrize("name", ["ring", "engen", "li-bosisio"])
@pytest.mark.parametrize("sliding", [False, True])
def test_engens_method_reports_what_the_unknown_loads_were(name, sliding):
    bench, kit = SimulatedBench(name, seed=2), Kit.load(KITS / "sliding-load.toml")
    actual = true_gammas(kit, FEW)
    actual["rough-short"] = actual["rough-short"] * 0.95 * np.exp(0.2j)
    if sliding:
        actual |= {f"position-{n}": 0.9 * np.exp(1j * n - 1j * FEW / 1e9) for n in range(1, 7)}
    calibration = calibrate(take_readings(bench, actual, FEW), kit, detector="diode")
    for load, gamma in actual.items():
        assert calibration.standards[load] == pytest.approx(gamma, abs=0.008), load
    assert try_out(bench, calibration).rms < 0.004
    assert any("unchecked" in note for note in calibration.notes)


def test_an_unsettled_mirror_is_refused(bench):
    kit = Kit.load(KITS / "sliding-load.toml")
    with pytest.raises(InputError, match=r"mirror image.*Add a standard well off that circle"):
        calibrate(kit_readings(bench, kit, FEW), kit, detector="diode", exclude=["rough-short"])


def test_too_few_standards_are_refused_with_the_frequencies(kit, bench):
    kit = part_of(kit, *FIVE)
    half_wave = kit.standards["offset-short"].model_copy(update={"offset_delay": 1 / (2 * 2.4e9)})
    kit = replace(kit, standards=kit.standards | {"offset-short": half_wave})
    with pytest.raises(InputError, match=r"too few different standards at 2.4 GHz:.*Add an offset short"):
        calibrate(kit_readings(bench, kit, FEW), kit, detector="diode")


def test_four_standards_do_if_c_is_zero(kit):
    truth, random = Junction(np.array([[1, 2j], [0, 2], [1, -1.7 - 1j], [1, 1.7 - 1j]])), np.random.default_rng(0)
    four = part_of(kit, *FIVE[:4])

    def read(loads):
        watts = np.repeat(truth.powers(list(loads.values())), 6, axis=0) * 1e-4
        return Readings(np.repeat(list(loads), 6), 2.4e9, 0, watts * random.normal(1, 2e-4, watts.shape), "W")

    readings = read({name: gamma[0] for name, gamma in true_gammas(four, [2.4e9]).items()})
    with pytest.raises(InputError, match="--assume-c-zero"):
        calibrate(readings, four)
    calibration = calibrate(readings, four, assume_c_zero=True)
    assert solve(read({"dut": 0.4 - 0.5j}), calibration).gamma == pytest.approx([0.4 - 0.5j], abs=0.002)
    assert any("C = 0 is assumed" in note for note in calibration.notes)


def test_laws_from_an_earlier_calibration_serve_one_level(kit, bench, calibration):
    five = part_of(kit, *FIVE)
    result = try_out(
        bench, calibrate(kit_readings(bench, five, [2.0e9, 2.1e9], [-3]), five, laws_from=calibration), loads=40
    )
    assert result.rms < 0.002
    assert 0.6 < result.honesty < 1.4


def test_a_refresh_follows_a_changed_cable_and_drifted_gains(kit, bench, calibration):
    absorbed = physics_of(bench).absorbed
    physics_of(bench).absorbed = lambda *arguments: absorbed(*arguments) * [1.03, 0.99, 1, 0.98]

    def through_cable(gamma):
        return 0.02j + 0.97 * np.exp(0.08j) * gamma / (1 - 0.015 * gamma)

    three = {name: through_cable(kit.gamma(name, BAND)) for name in FIVE[:3]}
    refreshed = calibrate(take_readings(bench, three, BAND), kit, refresh=calibration)
    readings = take_readings(bench, {"dut": through_cable(0.5j)}, BAND, [-3])
    assert np.abs(solve(readings, calibration).gamma - 0.5j).min() > 0.02
    assert np.abs(solve(readings, refreshed).gamma - 0.5j).max() < 0.004
    assert 0.5 < score(solve(readings, refreshed), 0.5j).honesty < 1.4
    assert any("unchecked" in note for note in refreshed.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: replace(r, values=r.values * [1, 1, 0, 1]), "D5 reads 0 V in every row"),
        (lambda r: replace(r, load=np.where(r.load == "open", "opne", r.load)), "Did you mean 'open'"),
    ],
)
def test_unusable_readings_are_named(kit, bench, change, message):
    with pytest.raises(InputError, match=message):
        calibrate(change(kit_readings(bench, kit, FEW)), kit, detector="diode")


@pytest.mark.parametrize("noise", [0, 5e-4])
def test_diodes_straight_into_a_ten_bit_adc(kit, bench, noise):
    step = 1.1 / 1024
    physics_of(bench).digitised = lambda volts: (
        np.round((volts + physics_of(bench).random.normal(0, noise, volts.shape)) / step) * step
    )
    calibration = calibrate(kit_readings(bench, kit, BAND), kit, detector="diode")
    assert 0.8 < try_out(bench, calibration).honesty < 1.2
    assert not any("saturated" in note for note in calibration.notes)


def test_weak_readings_get_no_standard_blamed(kit, bench):
    calibration = calibrate(kit_readings(bench, kit, BAND, [-26, -29, -33, -38, -44]), kit, detector="diode")
    assert any("too weak" in note for note in calibration.notes)
    assert 0.8 < try_out(bench, calibration, level=-26).honesty < 1.2
    with pytest.raises(InputError, match=r"hardly rise above the dark ones\. Raise the level"):
        calibrate(kit_readings(bench, kit, BAND, [-40, -45]), kit, detector="diode")


def test_clipped_readings_stay_out_of_the_fit(kit, bench):
    readings = kit_readings(bench, kit, FEW)
    calibration = calibrate(replace(readings, values=np.minimum(readings.values, 0.1)), kit, detector="diode")
    assert any("saturated" in note for note in calibration.notes)
    assert try_out(bench, calibration, level=-6).rms < 0.0015
