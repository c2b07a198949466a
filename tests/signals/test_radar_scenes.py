"""Radar on what real modules add, beside the textbook's fits; and its rates against time."""

import json

import numpy as np
import pytest

from sixport_daq import InputError, SixportWarning, displacement
from sixport_daq.summaries.chest import chest_of
from tests.benchmarks import capture_faults
from tests.benchmarks.radar import contest
from tests.benchmarks.radar_scenes import RATE, SCENES, chest, mean_rate, shot
from tests.helpers import SAMPLES, sixport

TIME = np.arange(0, 30, 1 / 20)


def sines(*lines):
    noise = np.random.default_rng(0).normal(0, 3e-6, len(TIME))
    return noise + sum(size * np.sin(2 * np.pi * hertz * TIME + hertz) for hertz, size in lines)


@pytest.mark.parametrize(
    ("scene", "front", "said"),
    [
        ("AC-coupled at 0.1 Hz, told", "diode", ""),
        ("AC-coupled at 0.1 Hz, not told", "I and Q", "AC coupling with a corner near 0.1"),
        ("Second reflector of 30 %", "I and Q", "something else moves"),
        ("Source drifts by 0.2 dB", "log", ""),
        ("Offsets drift by 2 mV", "diode", ""),
        ("Vibration of 0.3 mm", "I and Q", ""),
        ("Vibration of 0.5 mm", "diode", ""),
    ],
)
def test_it_is_honest_and_no_worse_than_the_textbook(scene, front, said):
    found = contest(SCENES[scene], front, 0)
    assert found.error < 1.1 * min(found.circle, found.ellipse)
    assert found.honesty < 2 and found.amplitude < 2 and found.false_rates == 0
    assert said in found.said if said else not found.said


def test_a_drift_is_followed_to_both_ends_of_a_long_capture():
    found = contest(SCENES["Offsets drift by 2 mV"], "diode", 0, seconds=1200)
    assert found.error < 0.2 * found.circle and found.honesty < 2 and found.flagged < 0.01


def test_a_coupling_that_is_not_there_is_not_undone():
    taken = shot(SCENES["Clean"], "I and Q", 0, 10)
    with pytest.warns(SixportWarning, match="shows no AC coupling"):
        motion = displacement(taken.values, "24GHz", rate=RATE, ac_coupling=0.1)
    assert motion.summary()["ac_coupling"] is None and np.std(motion.displacement - taken.truth) < 10e-6


@pytest.mark.parametrize(("corner", "message"), [("-1Hz", "corner frequency like"), ("20Hz", "cannot be undone")])
def test_a_corner_that_cannot_be_is_refused(corner, message):
    with pytest.raises(InputError, match=message):
        displacement(shot(SCENES["Clean"], "I and Q", 0, 2).values, "24GHz", rate=RATE, ac_coupling=corner)


def test_an_overtone_is_not_taken_for_the_breath_or_the_heartbeat():
    found = chest_of(sines((0.25, 2e-3), (0.5, 2.5e-3), (1.0, 5e-4), (1.25, 3e-4), (1.12, 8e-5), (2.24, 1e-4)), 20, 0)
    assert [found.breathing.frequency, found.heartbeat.frequency] == pytest.approx([0.25, 1.12], abs=0.01)


def test_a_heartbeat_on_an_overtone_is_said_to_be_hidden_and_one_beside_it_is_less_sure():
    on, beside = (chest_of(sines((0.25, 3e-3), (1, 5e-4), (f, 1e-4), (2 * f, 8e-5)), 20, 0) for f in (1, 1.01))
    assert on.heartbeat is None and on.masked
    assert abs(beside.heartbeat.frequency - 1.01) < 2 * beside.heartbeat.width < 0.06


def test_a_held_breath_leaves_the_heartbeat():
    found = chest_of(sines((1.2, 1e-4), (2.4, 1.2e-4)), 20, 0)
    assert found.breathing is None and found.heartbeat.frequency == pytest.approx(1.2, abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_uneven_breaths_alone_show_no_heartbeat(seed):
    found = chest_of(chest(seed, 30, 0.1, pulse=0).motion(TIME) + sines(), 20, 0)
    assert found.breathing and found.heartbeat is None


@pytest.fixture(scope="module")
def person():
    truth = chest(1, 90)
    return truth, np.column_stack(
        [np.arange(9000) / RATE, shot(SCENES["Clean"], "I and Q", 0, 90, truth.motion).values]
    )


def write(rows):
    np.savetxt("chest.csv", rows, "%.6f", ",", header="time (s),I (V),Q (V)", comments="")


def test_the_command_follows_both_rates_and_saves_what_the_sample_holds(here, person):
    truth, rows = person
    write(rows)
    outputs = ["--rates-output", "rates.csv", "--rates-plot", "rates.png", "--json"]
    summary = json.loads(sixport("radar", "chest.csv", "--frequency", "24GHz", *outputs).out)["against_time"]
    saved, sample = (path.read_text().splitlines() for path in (here / "rates.csv", SAMPLES / "4" / "rates.csv"))
    heading = next(place for place, line in enumerate(saved) if not line.startswith("#"))
    assert (saved[0], saved[heading]) == (sample[0], sample[heading]) and (here / "rates.png").stat().st_size > 10_000
    table = np.genfromtxt(saved[heading + 1 :], delimiter=",")
    assert table[:, 0].tolist() == list(range(15, 80, 5)) and summary["heartbeat"]["windows"] > 8
    for course, column in ((truth.breathing, 4), (truth.heartbeat, 7)):
        error = np.abs(table[:, column] - mean_rate(course, table[:, 0], 30))
        assert np.nanmax(error / table[:, column + 1]) < 3 and np.nanmedian(error) < 1 / 60


def test_only_the_windows_around_a_gap_are_flagged(here, person):
    write(person[1][(person[1][:, 0] < 20) | (person[1][:, 0] > 45)])
    with pytest.warns(SixportWarning):
        motion = displacement("chest.csv", "24GHz", ac_coupling=0)
    rates = motion.rates("20s")
    assert [("gap" in names) for names in rates.flags] == [10.5 < time < 54.5 for time in rates.time]
    assert np.isnan(rates.breathing.frequency[np.abs(rates.time - 32) < 8]).all()
    assert np.isfinite(rates.breathing.frequency[-1]) and "phase-slip" not in rates.flags[-1]
    for window, message in (("100s", "less than the window"), ("0.1s", "takes 32 samples"), (0, "a time like")):
        with pytest.raises(InputError, match=message):
            motion.rates(window)


def test_a_calibration_with_a_dead_channel_does_not_give_the_direction():
    counts, words = capture_faults.run("dead", "calibrated", 4)
    assert counts["refused"], words
