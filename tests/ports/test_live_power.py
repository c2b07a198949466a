"""Power on a live bench, of one six-port and two: the sensor as a standard, levels, and held power. All simulated."""

from functools import cache
from itertools import count, islice

import numpy as np
import pytest

from sixport_daq import InputError, InstrumentError, Reflectometer, Sweep, read_readings
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.sim.nonlinear import Nonlinear
from tests.helpers import rf_is_on, sixport

GRID = [2.35e9, 2.45e9]
LEVELS = [0, -6, -12, -20]


def bench_of(ports):
    return (SimulatedBench, SimulatedDualBench)[ports - 1]()


def meter_on(bench, calibration=None, sensor=True):
    drivers, sensor = (bench.generator, bench.detectors), bench.sensor if sensor else None
    return Reflectometer(*drivers, calibration, level=-3, max_level=0, feed=bench.feed, sensor=sensor)


@cache
def calibrated(ports):
    return meter_on(bench_of(ports)).calibrate(simulated_kit(ports == 2, sensor=True), frequencies=GRID, levels=LEVELS)


def settings_of(bench):
    """Grows by each setting that the source has with RF on, however briefly."""
    physics, settings = physics_of(bench), []
    change = physics.change

    def noted(**changes):
        change(**changes)
        settings.extend([physics.now] * physics.now.on)

    physics.change = noted
    return settings


def true_power(bench, sweep, name):
    """On a dual bench at port 1, in the state that drives it hardest."""
    if not bench.feed:
        return getattr(bench.true_power(sweep.frequency, sweep.level), name)
    powers = [bench.true_power(sweep.frequency, sweep.level, state) for state in bench.feed.positions]
    s11 = bench.truth(sweep.frequency, level=sweep.level)[..., 0, 0] * (name == "absorbed")
    return np.max([power.incident[..., 0] for power in powers], axis=0) + 10 * np.log10(1 - abs(s11) ** 2)


def test_the_sensor_is_read_as_one_more_standard(ports):
    readings = calibrated(ports).readings
    assert set(readings.load[np.isfinite(readings.sensor)]) == {["sensor", "sensor/load"][ports - 1]}
    point = meter_on(bench := bench_of(ports), calibrated(ports), sensor=False).measure(GRID[0])
    assert point.power.absolute
    assert point.power.incident == pytest.approx(true_power(bench, point, "incident"), abs=0.15)


def test_a_kit_and_a_bench_that_disagree_on_the_sensor_are_told_before_rf_goes_on(ports):
    settings = settings_of(bench := bench_of(ports))
    with pytest.raises(InputError, match=r"Add a \[sensor\] table.*--exclude sensor"):
        meter_on(bench, sensor=False).calibrate(simulated_kit(ports == 2, sensor=True), frequencies=GRID)
    with pytest.warns(UserWarning, match="power will be relative"), pytest.raises(ZeroDivisionError):
        meter_on(bench).calibrate(simulated_kit(ports == 2), frequencies=GRID, connect=lambda _: 1 / 0)
    assert settings == []


@pytest.mark.parametrize(("watts", "words"), [(-1e-10, "reads no power"), (1e-8, "does not follow")])
def test_a_sensor_that_is_not_on_the_port_is_doubted(ports, watts, words):
    def doubt(name, problem):
        raise LookupError(problem)

    bench = bench_of(ports)
    bench.sensor.read = lambda: watts
    with pytest.raises(LookupError, match=words):
        meter_on(bench).calibrate(simulated_kit(ports == 2, sensor=True), frequencies=GRID[:1], on_doubt=doubt)
    assert not rf_is_on(bench)


def test_a_well_matched_sensor_is_not_taken_for_the_load():
    bench, kit, doubts = SimulatedBench(effects={"sensor_match": 0}), simulated_kit(sensor=True), []
    meter_on(bench).calibrate(kit, frequencies=GRID[:1], on_doubt=lambda *doubt: doubts.append(doubt))
    assert doubts == []


def test_after_a_fault_the_sensor_is_zeroed_again_with_rf_off(bench):
    read, calls, zeroed_with = bench.sensor.read, count(), []

    def failing():
        if next(calls) == 2:
            raise InstrumentError("no answer")
        return read()

    bench.sensor.read, bench.sensor.zero = failing, lambda: zeroed_with.append(rf_is_on(bench))
    with pytest.warns(UserWarning, match="recovered"):
        result = meter_on(bench).calibrate(simulated_kit(sensor=True), frequencies=GRID[:1], levels="0:-18:4")
    assert zeroed_with == [False, False]
    assert result.readings.level[np.isfinite(result.readings.sensor)].tolist() == [0, -6, -12, -18]


def test_levels_rise_stay_apart_and_are_resumed(ports, tmp_path):
    settings = settings_of(bench := bench_of(ports))
    bench.connect(["limiter", "amplifier"][ports - 1])
    meter, options = meter_on(bench, calibrated(ports)), {"frequencies": GRID, "record": tmp_path / "raw.csv"}
    points = meter.iter_sweep(levels=[-2, "-14:-8:2"], **options)
    assert [point.level for point in islice(points, 3)] == [-14, -14, -8]
    points.close()
    assert not rf_is_on(bench)
    sweep = meter.sweep(levels="-14dBm:-2dBm:3", resume=True, **options)
    assert sweep.level.tolist() == [-14, -14, -8, -8, -2, -2]
    assert (~read_readings(options["record"]).dark).sum() == 6 * (len(bench.feed.positions) if bench.feed else 1)
    assert np.diff([setting.level for setting in settings]).min() == 0
    truth = bench.truth(sweep.frequency, level=sweep.level).reshape(sweep.s_matrix.shape)
    assert np.abs(sweep.s_matrix - truth).max() < 0.05 < np.abs(truth[0] - truth[-2]).max() / 2
    with pytest.raises(InputError, match="levels was"):
        meter.sweep(levels=[-14, -2], resume=True, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"levels": [-10, 0.5]}, "above max_level"),
        ({"levels": []}, "empty"),
        ({"levels": "-10:0"}, "START:STOP:POINTS"),
        ({"levels": "-10:0:1"}, "cannot span"),
        ({"levels": [-9, -8], "hold_absorbed": -20}, "cannot be several"),
        ({"hold_incident": -20, "hold_absorbed": -20}, "not both"),
        ({"hold_incident": -20}, "only relative power"),
    ],
)
def test_refusals_come_before_rf(calibration, bench, options, words):
    settings = settings_of(bench)
    with pytest.raises(InputError, match=words):
        meter_on(bench, calibration).sweep(frequencies=GRID, **options)
    assert settings == []


@pytest.mark.parametrize("power", ["incident", "absorbed"])
def test_a_power_is_held_and_resumed(ports, power, tmp_path):
    (bench := bench_of(ports)).connect(["rectifier", "amplifier"][ports - 1])
    meter = meter_on(bench, calibrated(ports))
    options = {"frequencies": GRID, "record": tmp_path / "raw.csv", f"hold_{power}": "-24 dBm"}
    first = next(meter.iter_sweep(**options))
    sweep = meter.sweep(resume=True, **options)
    assert (sweep.flags, sweep.level[0]) == ([(), ()], first.level)
    assert getattr(sweep.power, power) == pytest.approx(-24, abs=0.05)
    assert true_power(bench, sweep, power) == pytest.approx(-24, abs=0.2)
    assert not rf_is_on(bench)


def held_in_vain(bench, words, target=-20):
    """The point, and the highest level that the source had."""
    settings = settings_of(bench)
    with pytest.warns(UserWarning) as caught:
        point = meter_on(bench, calibrated(1)).measure(GRID[0], hold_absorbed=target)
    assert words in " ".join(str(warning.message) for warning in caught)
    assert "off-target" in point.flags
    assert not rf_is_on(bench)
    return point, max(setting.level for setting in settings)


@pytest.mark.parametrize("gamma", [-1, 1.1j])
def test_a_device_that_absorbs_nothing_gets_no_more_than_the_target(bench, gamma):
    bench.connect(gamma)
    _, highest = held_in_vain(bench, "too near 1")
    assert bench.true_power(GRID[0], highest).incident < -19.5


@pytest.mark.parametrize("reading", [np.nan, 1e3])
def test_spoilt_readings_never_raise_the_level(bench, reading):
    read, physics = bench.detectors.read, physics_of(bench)
    bench.detectors.read = lambda: [reading] * 4 if physics.now.on else read()
    assert held_in_vain(bench, "saturated or missing")[1] == -20


def test_a_device_that_jumps_past_the_target_is_flagged(bench):
    class Igniting(Nonlinear):
        def driven(self, frequency, watts):
            return np.where(watts > 2e-5, 0.1, 0.9) + 0j * frequency

    bench.connect(Igniting())
    point, highest = held_in_vain(bench, "jumps past it")
    assert point.power.incident == pytest.approx(-17, abs=0.2)
    assert highest <= 0


def test_a_target_in_the_noise_is_said_to_be(bench):
    assert held_in_vain(bench, "too weak", -70)[1] < -30


def test_a_generator_s_own_range_holds_too(bench):
    bench.generator.level_range = (-30, -2.345)
    assert held_in_vain(bench, "generator's highest level", -5)[1] == -2.35
    assert held_in_vain(bench, "generator's lowest level", -45)[0].level == -30


def test_on_emulated_instruments_the_absorbed_power_is_held_and_max_level_too(here):
    bench = SimulatedBench(effects={"sensor_error": "0 dB"})  # no holding can take the sensor's own error out
    band = ["--start=2.35GHz", "--stop=2.55GHz", "--points=3"]
    with EmulatedLab(bench, sensor="u2000", settling=0, conversion=0) as lab:
        (here / "bench.toml").write_text(lab.bench_file())
        run = sixport("calibrate", "--bench=bench.toml", *band, "-o", "today.cal")
        assert run.status == 0, run.err
        settings, command = settings_of(bench), ["sweep", "--bench=bench.toml", "--cal=today.cal", *band]
        run = sixport(*command, "--hold-absorbed=-20dBm", "-o", "held.csv")
        held = Sweep.read("held.csv")
        assert (run.status, held.flag_bits.any()) == (0, False), run.err
        assert np.ptp(held.level) > 1
        assert true_power(bench, held, "absorbed") == pytest.approx(-20, abs=0.05)
        run = sixport(*command, "--hold-absorbed=-5dBm", "-o", "much.csv")
        assert "more than max_level (0 dBm)" in run.err
        assert all("off-target" in flags for flags in Sweep.read("much.csv").flags)
        assert max(setting.level for setting in settings) == 0
        assert sixport(*command, "--level=-9:-3:2", "--level=-6", "-o", "levels.csv").status == 0
        assert sixport("sweep", "-o", "levels.csv", "--resume").status == 0
        assert Sweep.read("levels.csv").level.tolist() == [-9] * 3 + [-6] * 3 + [-3] * 3
        assert not rf_is_on(bench)
