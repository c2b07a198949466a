"""Captures with frozen samples, dead channels, hum, RF off and repeated rows, and sound ones that look like them."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sixport_daq import CalibrationRejected, demodulate, displacement, to_iq
from sixport_daq.core.flags import Flag
from sixport_daq.files.captures import as_capture
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.captures import radar_readings, received
from sixport_daq.sim.devices import Target
from sixport_daq.sim.modulation import ModulatedSignal
from tests.benchmarks import capture_faults
from tests.benchmarks.radar import FREQUENCY, TURN, swing
from tests.helpers import sixport

RATE, COUNT = 200, 600
TIME = np.arange(COUNT) / RATE
MOVING = Target(swing(1200, 1.1))
RESTING = Target(np.zeros_like, lambda seconds: 0.2 + 0 * seconds)
KINDS = ["diode", "log", "iq"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("sixport_daq.files.captures.samples.BLOCK", 150)


@cache
def _made(kind, target):
    if kind == "iq":
        return capture_faults.mixer(target.gamma(FREQUENCY, TIME), np.random.default_rng(0))
    bench = SimulatedBench(detector=kind)
    return radar_readings(bench, target, FREQUENCY, TIME), capture_faults.dark_readings(bench, COUNT)


def readings(kind, target=MOVING):
    """With RF on, and off."""
    return [part.copy() for part in _made(kind, target)]


def said_by(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), " ".join(str(one.message) for one in caught)


def flags_of(values, rate=RATE):
    capture, said = said_by(as_capture, values, rate)
    return np.concatenate([block.flags for block in capture.blocks()]), said


def where(flags, flag):
    return np.flatnonzero(flags & flag).tolist()


def followed(values, *calibration, **options):
    """The flags and the warnings. What has no flag must be right."""
    motion, said = said_by(displacement, values, FREQUENCY, *calibration, rate=RATE, **options)
    sound = motion.flag_bits == 0
    errors = [(sign * motion.displacement - MOVING.motion(motion.time))[sound] for sign in (1, -1)]
    assert min(map(np.ptp, errors)) < TURN / 20
    return motion.flag_bits, said


@pytest.mark.parametrize("kind", KINDS)
def test_frozen_samples_are_flagged_and_so_are_the_turns_that_they_may_hide(kind):
    values = readings(kind)[0]
    values[80], values[350:372] = values[79], values[349]
    flags, said = followed(values)
    assert where(flags, Flag.FROZEN) == [80, *range(350, 372)]
    assert where(flags, Flag.PHASE_SLIP) == list(range(372, COUNT))
    assert "sample 80: 23 samples" in said and "half a wavelength" in said


@pytest.mark.parametrize("run", [(140, 160), (100, 480), (500, COUNT), (1, 60)])
def test_a_frozen_run_may_cross_blocks_or_reach_an_end(run):
    values = readings("diode")[0]
    values[slice(*run)] = values[run[0] - 1]
    assert where(flags_of(values)[0], ~0) == list(range(*run))


def test_a_run_on_a_quiet_adc_is_told_by_its_leap_and_an_adc_asked_too_often_by_its_steps():
    coarse = np.round(100 * np.exp(2j * TIME))
    coarse[200:240] = coarse[199]
    assert set(range(200, 240)) <= set(where(flags_of(coarse)[0], Flag.FROZEN)) <= set(range(198, 240))
    held = readings("iq")[0][np.arange(COUNT) // 3]
    assert where(flags_of(held)[0], ~0) == [n for n in range(COUNT) if n % 3]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stretch", [(300, 310), (250, 420), (450, COUNT)])
def test_a_channel_that_dies_is_flagged_and_named(kind, stretch):
    (values, dark), channel, name = readings(kind), -1, "Q" if kind == "iq" else "D6"
    values[slice(*stretch), channel] = dark[slice(*stretch), channel]
    flags, said = followed(values)
    assert set(range(*stretch)) <= set(where(flags, ~Flag.PHASE_SLIP))
    assert not flags[: stretch[0] - 2].any() and (f"{name} seems dead" in said or np.ptp(stretch) < 20)


@pytest.mark.parametrize("level", ["zero", "stuck", "noise"])
def test_a_channel_that_is_dead_throughout(level, calibration):
    for kind, channel, name in (("diode", 2, "D5"), ("diode", 1, "D4"), ("iq", 0, "I")):
        values, dark = readings(kind)
        values[:, channel] = {"zero": 0, "stuck": values[0, channel], "noise": dark[:, channel]}[level]
        flags, said = flags_of(values)
        assert (flags & Flag.DEAD_CHANNEL).all() and f"{name} seems dead" in said
        with pytest.raises(CalibrationRejected, match=f"with {name} dead"):
            said_by(displacement, values, FREQUENCY, None if kind == "iq" else calibration, rate=RATE)


def test_a_calibration_names_a_dead_detector_while_nothing_moves(calibration):
    values, dark = readings("diode", RESTING)
    values[:, 3] = dark[:, 3]
    found, said = said_by(to_iq, values, calibration, FREQUENCY)
    assert found.flag_bits.all() and "D6 seems dead" in said


@pytest.mark.parametrize("kind", KINDS)
def test_rf_off_at_the_start_is_named_and_the_rest_is_followed(kind):
    values, dark = readings(kind)
    values[:200] = dark[:200]
    flags, said = followed(values)
    assert where(flags, ~0) == where(flags, Flag.WEAK) == list(range(200)) and "RF seems to be off" in said


def test_with_a_calibration_too(calibration):
    values, dark = readings("diode")
    values[:200], values[500:520] = dark[:200], values[499]
    for options in ({}, {"fixed_reflection": MOVING.fixed}):
        flags, said = followed(values, calibration, **options)
        assert not flags[200:500].any() and "Check the unit" not in said
    flags = said_by(to_iq, np.column_stack([TIME, values]), calibration, FREQUENCY)[0].flag_bits
    assert where(flags, ~0) == [*range(200), *range(500, 520)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("mains", "rate", "delay"), [(50.04, 43.0, 4e-3), (59.95, 500.0, 5e-4), (50.0, 47.0, 5e-3)])
def test_hum_through_a_multiplexer_is_no_motion(kind, mains, rate, delay, calibration):
    values, dark = readings(kind, RESTING)
    time = np.arange(COUNT)[:, None] / rate + delay * np.arange(values.shape[1]) * (1 + (kind == "iq" and rate > 99))
    values += 15 * dark.std(axis=0).max() * np.sin(2 * np.pi * mains * time)
    for options in ({}, {"calibration": calibration, "fixed_reflection": 0.1})[: 1 + (kind == "diode")]:
        with pytest.raises(CalibrationRejected, match=f"at rest.*mains hum at {mains:.0f} Hz"):
            said_by(displacement, values, FREQUENCY, rate=rate, **options)
    assert (flags_of(values, rate)[0] == Flag.HUM).all()


def test_a_vibration_at_the_mains_frequency_and_a_steady_speed_are_no_hum():
    for course in (swing(10, 50), lambda seconds: 50 * TURN * seconds):
        assert not flags_of(readings("diode", replace(RESTING, motion=course))[0])[0].any()
    for hertz, rate in ((47, 200), (0.2, 50)):
        assert not flags_of(np.exp(2j * np.pi * hertz * np.arange(COUNT) / rate), rate)[0].any()


@pytest.mark.parametrize("copied", [(300, 301), (0, 1), (140, 156), (599, 600)])
def test_rows_that_were_written_twice_are_left_out(copied, here):
    rows = np.column_stack([TIME, readings("iq")[0]]).round(5)
    twice = np.insert(rows, copied[1], rows[slice(*copied)], axis=0)
    np.savetxt("c.csv", twice, "%.5f", ",", header="time (s),I,Q", comments="")
    capture, said = said_by(as_capture, "c.csv")
    assert np.array_equal(np.vstack([np.column_stack(block[1:3]) for block in capture.blocks()]), rows)
    assert said.startswith(f"c.csv, line {copied[1] + 2}: this row repeats") and "flagged" not in said


@pytest.mark.parametrize("noise", [0, 0.2, 0.5, 1.5])
@pytest.mark.parametrize("channels", [2, 4])
def test_rest_and_repeated_symbols_on_a_coarse_adc_are_sound(channels, noise):
    dice = np.random.default_rng(3)
    square = np.repeat(np.insert(dice.integers(4, size=90), 40, [1] * 30), 5)
    shaped = ModulatedSignal("qpsk", count=130, training=32, lead=10).wave(np.arange(COUNT) / 4e6)
    phases = (0 * TIME, 4 * (TIME - 1).clip(0, 1), TIME.clip(1, 1.5) * 9, np.floor(TIME), np.pi / 2 * (square + 0.5))
    for wave in (*(0.4 * np.exp(1j * phase) for phase in phases), shaped):
        powers = np.abs(wave[:, None] - 1.3 * 1j ** np.arange(4)) ** 2 / 3
        values = powers if channels == 4 else np.column_stack([wave.real, wave.imag])
        flags, said = flags_of(np.round(250 * values + noise * dice.normal(size=values.shape)))
        assert not (flags & ~Flag.SATURATED).any() and "stands still" not in said


@pytest.mark.parametrize("flag", [Flag.FROZEN, Flag.DEAD_CHANNEL, Flag.WEAK], ids=lambda flag: flag.name)
def test_the_receiver_flags_the_symbols_that_a_flaw_reaches(flag):
    signal, bench = ModulatedSignal("16qam", count=500, training=128, lead=20), SimulatedBench()
    values = received(bench, signal, np.arange(2100) / 4e6)
    if flag == Flag.FROZEN:
        values[1500:1506] = values[1499]
    else:
        values[1500:1580, : 1 if flag == Flag.DEAD_CHANNEL else 4] = 1e-5 * np.random.default_rng(0).normal(
            size=(80, 1)
        )
    told = {"modulation": "16qam", "symbol_rate": 1e6, "rolloff": 0.35, "training": signal.known, "rate": 4e6}
    found = said_by(demodulate, values, **told)[0]
    sound = np.flatnonzero(found.flag_bits[:500] == 0)
    assert found.flag_bits[355] & flag and len(sound) > 420
    assert np.abs(found.symbols[sound] - signal.symbols[sound]).max() < 0.05


def test_the_iq_command_keeps_the_flags(here):
    values = readings("iq")[0]
    values[100:110] = values[99]
    np.save("c.npy", values)
    assert "Flagged: 10 frozen" in sixport("iq", "c.npy", "--rate", "200", "-o", "c.sigmf-meta").out
    assert "10 frozen" in sixport("radar", "c.sigmf-meta", "--frequency", "2.4GHz").out


@pytest.mark.parametrize("fault", capture_faults.FAULTS)
def test_a_little_of_the_campaign(fault):
    counts = capture_faults.run(fault, "I and Q", 1)[0]
    assert not counts["wrong"] and not counts["false alarms"] and (counts["samples"] or fault == "hum_at_rest")
