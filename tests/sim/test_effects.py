"""Each effect of hardware has its stated size, and acts where physics says."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sixport_daq.config.simulator import Effects
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.detectors import LogAmplifiers, SchottkyDiodes
from sixport_daq.sim.diodes import Diodes
from sixport_daq.sim.parasitics import PortCable
from tests.benches import read_loads, wait
from tests.helpers import random_gamma

HERTZ, ROOM = 2.4e9, np.array(25.0)
AT = np.array([HERTZ])


def bench_with(detector="diode", seed=0, **effects):
    return SimulatedBench(detector=detector, seed=seed, effects=effects)


def signal(bench, frequency=HERTZ, level=-3):
    """Free of noise."""
    bench.generator.tune(frequency, level)
    bench.generator.set_output(True)
    return physics_of(bench).signal(physics_of(bench).now)


def shares(bench, *setting):
    return (values := signal(bench, *setting)) / values.sum()


def lit(bench, count):
    readings = read_loads(bench, {"dut": physics_of(bench).dut}, AT, averages=count)
    return readings.values[~readings.dark]


def presented(bench, frequency=AT):
    return physics_of(bench).presented(physics_of(bench).now.device, physics_of(bench).now.joints, frequency)[0]


def output(kind, dbm, frequency=HERTZ, celsius=25.0, **effects):
    """Of the first detector, at each level."""
    waves = np.sqrt(1e-3 * 10 ** (np.array(dbm) / 10))[:, None, None] * np.ones((4, 1))
    return kind(np.random.default_rng(0), Effects.of(effects)).driven(waves, frequency, np.array(celsius))[:, 0]


def test_each_connection_has_its_own_smooth_error_which_is_no_part_of_the_truth():
    bench, errors = bench_with(repeatability=0.002), []
    for gamma in random_gamma(np.random.default_rng(0), 500):
        bench.connect(gamma)
        assert bench.truth(HERTZ) == gamma
        errors.append(presented(bench, np.array([HERTZ, HERTZ + 1e7])) - gamma)
    assert np.std(np.real(errors)) == pytest.approx(0.002, rel=0.1)
    assert np.abs(np.diff(errors)).mean() < 0.02 * np.abs(errors).mean()


def test_standards_are_off_in_the_same_way_each_time_and_the_dut_is_not():
    errors = []
    for seed in range(40):
        bench = SimulatedBench("ring", "power", 0.3, seed, {"standards_error": 0.02})
        for gamma in (0.7, -0.7, 0.7j, 0.7):
            physics_of(bench).attach(lambda hertz, gamma=gamma: np.full(hertz.shape, gamma, dtype=complex))
            errors.append(presented(bench)[0] - gamma)
        physics_of(bench).attach(None)
        assert presented(bench) == 0.3
    first, other, _, again = np.reshape(errors, (-1, 4)).T
    assert np.std(np.real(errors)) == pytest.approx(0.02, rel=0.2)
    assert (first == again).all()
    assert np.std(first - other) > np.std(first)


@pytest.mark.parametrize(("key", "order"), [("second_harmonic", 2), ("third_harmonic", 3)])
def test_a_harmonic_adds_its_power_and_sees_the_dut_at_its_own_frequency(key, order):
    pure, weak, strong = (signal(bench_with("power", **{key: dbc})) for dbc in ("off", -30, -20))
    assert (weak > pure).all()
    assert strong - pure == pytest.approx(10 * (weak - pure))
    bench = bench_with("power", **{key: -20})
    bench.connect(0)
    matched = signal(bench)
    bench.connect(lambda hertz: -1.0 * (hertz == order * HERTZ) + 0j)
    assert np.abs(signal(bench) / matched - 1).max() > 1e-4


def test_a_diode_feels_a_harmonics_voltage_at_high_levels_and_only_its_power_at_low_ones():
    pure, bench = bench_with(), bench_with(second_harmonic=-40)
    low, high = (np.abs(signal(bench, HERTZ, dbm) / signal(pure, HERTZ, dbm) - 1).max() for dbm in (-60, 0))
    assert low < 5e-4 < 2e-3 < high < 0.03


def test_the_packaged_diode_agrees_with_its_circuit_integrated_in_time():
    slope, henries, omega, drive = 1.05 * 0.02569, 1.2e-9, 2 * np.pi * 8e9, np.array([0.2, 0.03j])
    diodes = Diodes(np.full(4, 3e-6), np.full(4, 1.05), 1e4, np.full(4, henries))
    volts = diodes.volts(np.tile(drive, (4, 1)), 8e9, ROOM)[0]
    bias = volts * (1e4 + 25) / 1e4 - volts / 1e4 * 50  # the RF path's 50 ohms are no part of the direct current's

    def rates(angle, state):
        current, across, _ = state
        source = (drive * np.exp(1j * angle * np.array([1, 2]))).real.sum() - bias
        rectified, farads = 3e-6 * np.expm1(across / slope), 0.18e-12 / np.sqrt(1 - min(across, 0.175) / 0.35)
        return [(source - 50 * current - across) / henries / omega, (current - rectified) / farads / omega, rectified]

    cycles = 2 * np.pi * np.array([11, 12])
    charge = solve_ivp(rates, (0, cycles[1]), [0, -bias, 0], t_eval=cycles, rtol=1e-7, atol=1e-11).y[2]
    assert np.diff(charge)[0] / (2 * np.pi) == pytest.approx(volts / 1e4, rel=0.01)


@pytest.mark.parametrize(("frequency", "least", "most"), [(2.6e9, 0.004, 0.02), (4e9, 0.04, 0.2), (8e9, 0.5, 3)])
def test_a_diodes_law_changes_shape_with_frequency(frequency, least, most):
    dbm, fine = np.linspace(-35, -8, 10), np.linspace(-45, 5, 200)
    table = output(SchottkyDiodes, fine, 1e9, package_inductance=1.2e-9)
    seems = np.interp(np.log(output(SchottkyDiodes, dbm, frequency, package_inductance=1.2e-9)), np.log(table), fine)
    assert least < np.ptp(seems - dbm) < most


def test_a_log_amplifier_gets_steeper_with_frequency():
    low, high = (np.diff(output(LogAmplifiers, [-40, 0], hertz, stage_bandwidth=25e9))[0] for hertz in (1e8, 8e9))
    assert 1.02 < high / low < 1.06


def test_a_diodes_match_shifts_only_when_it_is_driven():
    fixed, bench = bench_with(), bench_with(match_shift=0.05)
    low, high = (np.abs(signal(bench, HERTZ, dbm) / signal(fixed, HERTZ, dbm) - 1).max() for dbm in (-40, -3))
    assert low < 1e-4 < 1e-3 < high < 0.05


def test_temperature_matters_more_on_a_low_load_and_changes_the_laws_shape():
    def per_kelvin(ohms):
        warm, room = (output(SchottkyDiodes, [-35, -8], celsius=celsius, video_load=ohms) for celsius in (26.0, 25.0))
        return np.abs(warm / room - 1)

    assert per_kelvin(1e5).max() < 0.005
    assert per_kelvin(1e4) == pytest.approx([0.038, 0.019], rel=0.2)


@pytest.mark.parametrize("detector", ["diode", "log", "power"])
def test_the_bench_warms_as_it_works_and_the_thermometer_follows(detector):
    bench = bench_with(detector, warming=4, warming_time=60, thermometer=True)
    cold = signal(bench)
    bench.connect("short")
    bench.connect("antenna")
    assert bench.temperature == pytest.approx(25 + 4 * (1 - np.exp(-1)))
    assert 0 < abs(bench.detectors.temperature() - bench.temperature) < 0.15
    assert 1e-4 < np.abs(signal(bench) / cold - 1).max() < 0.03
    bench.temperature = 25
    assert signal(bench) == pytest.approx(cold, rel=1e-4)
    assert bench_with(detector, warming=4).detectors.temperature() is None


def test_offsets_drift_with_temperature():
    bench = bench_with(warming=10, offset_drift=1e-4)
    cold = physics_of(bench).signal(physics_of(bench).now)
    wait(bench, 1e5)
    assert 2e-4 < np.std(physics_of(bench).signal(physics_of(bench).now) - cold) < 3e-3


def test_outliers_hit_one_detector_in_the_stated_share():
    values = lit(bench_with(outliers=0.05), 4000)
    outliers = np.abs(values / np.median(values, axis=0) - 1) > 0.05
    assert outliers.any(axis=1).mean() == pytest.approx(0.05, rel=0.2)
    assert outliers.sum(axis=1).max() == 1


def test_rounding_averages_away_only_with_dither():
    step, exact = 5 / 1024, lit(bench_with(), 2000).mean(axis=0)
    plain, dithered = (lit(bench_with(adc_bits=10, adc_range=5, adc_noise=noise), 2000) for noise in (0, step / 2))
    assert plain / step == pytest.approx(np.round(plain / step))
    assert np.abs(plain.mean(axis=0) - exact).max() > 0.2 * step
    assert np.abs(dithered.mean(axis=0) - exact).max() < 0.05 * step


@pytest.mark.parametrize(("detector", "volts"), [("diode", 1.1), ("log", 5.0)])
def test_a_microcontrollers_adc_holds_the_detectors_range_and_reads_nothing_below_zero(detector, volts):
    bench = bench_with(detector, adc_bits=10, adc_noise=0.005)
    assert bench.detectors.full_scale == volts
    assert all(0 <= value < volts for _ in range(10) for value in bench.detectors.read())


def test_crosstalk_comes_from_the_channel_before():
    clean, mixed = (lit(bench_with(crosstalk=share), 50).mean(axis=0) for share in (0, 0.02))
    assert mixed == pytest.approx(0.98 * clean + 0.02 * clean[[3, 0, 1, 2]], abs=5e-6)


def test_a_cable_turns_and_damps_what_the_junction_sees():
    cable, shorted = PortCable(np.random.default_rng(0), 2e-9), np.array(-1 + 0j)
    hertz = np.linspace(2e9, 3e9, 101)
    seen = np.array([cable(frequency, shorted) for frequency in hertz])
    assert np.polyfit(hertz, np.unwrap(np.angle(seen)), 1)[0] == pytest.approx(-4 * np.pi * 2e-9, rel=0.01)
    assert 0.8 < np.abs(seen).min() < np.abs(seen).max() < 0.9
    assert np.abs(shares(bench_with(cable=2e-9)) - shares(bench_with())).max() > 0.01


def test_a_change_of_band_is_a_step_that_ratios_do_not_remove():
    bench, plain = bench_with("power", band_change=HERTZ), bench_with("power")
    assert signal(bench, HERTZ - 1) == pytest.approx(signal(plain, HERTZ - 1))
    assert 1e-3 < np.abs(shares(bench, HERTZ) - shares(bench, HERTZ - 1)).max() < 0.02


def test_a_resonance_changes_the_junction_only_near_its_frequency():
    bench, plain = bench_with(resonance=HERTZ, resonance_q=100), bench_with()

    def moved(hertz):
        return np.linalg.norm(physics_of(bench).s_matrix(hertz) - physics_of(plain).s_matrix(hertz))

    assert moved(HERTZ) > 0.03
    assert moved(HERTZ * 1.005) == pytest.approx(moved(HERTZ) / np.sqrt(2), rel=0.1)
    assert moved(HERTZ * 1.2) < moved(HERTZ) / 20
