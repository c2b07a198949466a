"""Radar, against the simulator's moving target."""

import json
from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import CalibrationRejected, InputError, Reflectometer, SixportWarning, displacement
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import LEVEL
from sixport_daq.sim.captures import radar_readings
from sixport_daq.sim.devices import Target
from tests.benchmarks.radar import FREQUENCY, RATE, TURN, drawn, swing, trial
from tests.helpers import SAMPLES, sixport

TIME = np.arange(1200) / RATE
WIDE, SLIGHT = Target(swing(700, 0.6)), Target(swing(10, 2))


def flagged(motion, name):
    return np.flatnonzero([name in flags for flags in motion.flags])


def readings_of(target, detector="diode"):
    return radar_readings(SimulatedBench(detector=detector), target, FREQUENCY, TIME)


def blind_error(motion, truth, samples=slice(None)):
    return min(np.std((sign * motion.displacement - truth)[samples]) for sign in (1, -1))


@pytest.mark.parametrize("seed", range(3), ids=["diode", "log", "power"])
def test_a_fading_echo_is_followed_blind_within_its_uncertainty(seed):
    found = trial(*drawn(seed, 1000, "lab"), samples=1500)
    assert found.error < 3 and 0.3 < found.error / found.stated < 2 and found.flagged < 0.02


@pytest.mark.parametrize("seed", [2, 3, 7], ids=["power", "diode", "log"])
def test_a_short_arc_is_refused_though_fading_makes_it_look_like_a_circle(seed):
    bench, target = drawn(seed, 20, None)
    with pytest.raises(CalibrationRejected, match=r"too short.*Move the target by more than 35 mm") as refusal:
        displacement(radar_readings(bench, target, FREQUENCY, np.arange(1000) / 125), FREQUENCY, rate=125)
    assert "°" not in str(refusal.value) and "at rest" not in str(refusal.value)


def test_overtones_that_the_errors_could_cause_are_not_named_as_rates():
    target, time = Target(), np.arange(2000) / 100
    readings = radar_readings(SimulatedBench("li-bosisio"), target, FREQUENCY, time)
    rates = displacement(readings, FREQUENCY, rate=100).summary()["rates"]
    assert [one["frequency"] for one in rates] == pytest.approx([0.4, 7], abs=0.02)


def test_a_target_at_rest_is_refused():
    with pytest.raises(CalibrationRejected, match="no arc"):
        displacement(readings_of(Target(np.zeros_like, np.zeros_like))[:300], FREQUENCY, rate=RATE)


def test_a_calibration_tells_the_direction_and_the_rate(calibration):
    motion = displacement(readings_of(WIDE), FREQUENCY, calibration, rate=RATE)
    assert np.std(motion.displacement - WIDE.motion(TIME)) < 2 * np.median(motion.uncertainty) < TURN / 200
    strongest = motion.summary()["rates"][0]
    assert strongest["frequency"] == pytest.approx(0.6, rel=0.2) and motion.summary()["direction_known"]


def test_the_fixed_reflection_makes_a_slight_motion_measurable(calibration):
    motion = displacement(readings_of(SLIGHT), FREQUENCY, calibration, rate=RATE, fixed_reflection=SLIGHT.fixed)
    assert np.std(motion.displacement - SLIGHT.motion(TIME)) < 1.5 * np.median(motion.uncertainty) < TURN / 500
    assert motion.summary()["rates"][0] == pytest.approx({"frequency": 2, "amplitude": TURN / 72}, rel=0.05)


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_a_leap_puts_the_count_of_turns_in_doubt_but_a_wild_sample_does_not(detector):
    leaping = replace(WIDE, motion=lambda seconds: WIDE.motion(seconds) + 0.45 * TURN * (seconds >= TIME[900]))
    readings = readings_of(leaping, detector)
    readings[400] = readings[470]  # on the circle, but far from its place
    with pytest.warns(SixportWarning, match="too fast to unwrap at 1.8 s"):
        motion = displacement(readings, FREQUENCY, rate=RATE)
    assert flagged(motion, "disagree").tolist() == [400]
    assert flagged(motion, "phase-slip").tolist() == list(range(900, len(TIME)))
    assert blind_error(motion, WIDE.motion(TIME), motion.flag_bits == 0) < TURN / 150


def test_an_echo_that_vanishes_is_flagged(calibration):
    target = replace(WIDE, echo=lambda seconds: 0.2 * (np.abs(seconds - 2) > 0.05))
    with pytest.warns(SixportWarning, match="lost in the noise at 1.95"):
        motion = displacement(readings_of(target), FREQUENCY, calibration, rate=RATE, fixed_reflection=target.fixed)
    assert len(flagged(motion, "weak")) > 45 and flagged(motion, "phase-slip")[0] == flagged(motion, "weak")[0]


def write_iq(path, kept=slice(None), skew=0.2):
    """As a radar module's ADC gives I and Q: offset, unequal and not quite at right angles."""
    gamma = WIDE.gamma(FREQUENCY, TIME)
    noise = np.random.default_rng(0).normal(size=(len(TIME), 2))
    counts = np.column_stack([gamma.real, 0.8 * (gamma * np.exp(1j * skew)).imag]) * 2000 + 2048 + noise
    rows = np.column_stack([TIME, counts.round()])[kept]
    np.savetxt(path, rows, "%g", ",", header="time (s),I,Q", comments="")


def test_a_gap_that_could_hide_a_turn_is_named(here):
    write_iq("gap.csv", np.abs(TIME - 0.9) > 0.2)
    with pytest.warns(SixportWarning) as caught:
        motion = displacement("gap.csv", FREQUENCY)
    assert any("samples are missing at 1.1" in str(one.message) for one in caught)
    assert motion.time[flagged(motion, "phase-slip")[0]] == pytest.approx(1.1, abs=0.003)


@pytest.mark.parametrize("skew", [-0.3, 0, 0.3])
def test_i_and_q_tell_towards_from_away(here, skew):
    write_iq("module.csv", slice(600), skew)
    assert np.std(displacement("module.csv", FREQUENCY).displacement - WIDE.motion(TIME[:600])) < TURN / 1000


def test_the_command_saves_what_the_sample_holds(here):
    write_iq("module.csv")
    done = sixport("radar", "module.csv", "--frequency", "2.4GHz", "-o", "moved.csv", "--plot", "moved.png", "--json")
    assert json.loads(done.out)["span"] == pytest.approx(np.ptp(WIDE.motion(TIME)), rel=0.01)
    assert (here / "moved.png").stat().st_size > 10_000
    saved, sample = (path.read_text().splitlines() for path in (here / "moved.csv", SAMPLES / "2" / "displacement.csv"))
    heading = next(place for place, line in enumerate(saved) if not line.startswith("#"))
    assert (saved[0], saved[heading]) == (sample[0], sample[heading])
    moved = np.loadtxt(saved[heading + 1 :], delimiter=",", usecols=1)
    assert np.std(moved - WIDE.motion(TIME)) < TURN / 1000


def test_a_live_bench_gives_a_capture_and_a_monitor_the_same_step(calibration):
    bench, moved = SimulatedBench(), [0.0]
    target = Target(lambda _: moved[0], lambda _: 0.2)
    bench.connect(target)
    with Reflectometer(bench.generator, bench.detectors, calibration, level=LEVEL) as meter:
        resting = displacement(meter.capture(FREQUENCY, count=20), None, calibration, fixed_reflection=target.fixed)
        samples = meter.monitor(FREQUENCY, interval=0, count=2, fixed_reflection=target.fixed)
        next(samples)
        moved[0] = 0.005
        assert next(samples).displacement == pytest.approx(0.005, abs=3e-4)
    assert len(resting) == 20 and np.ptp(resting.displacement) < 8 * np.median(resting.uncertainty)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "which frequency"), ({"frequency": FREQUENCY, "fixed_reflection": 0.1}, "takes a calibration")],
)
def test_what_is_missing_is_named(options, message):
    with pytest.raises(InputError, match=message):
        displacement(np.ones((100, 4)), rate=RATE, **options)
