"""The coverage campaign judges the fit, so its own parts are checked here."""

from dataclasses import replace

import numpy as np
import pytest

from sixport_daq.sim import Antenna, SimulatedBench
from tests.benches import DARK_ROWS, read_loads, standards_of
from tests.benchmarks import electronics
from tests.benchmarks.coverage import figures, verdicts
from tests.benchmarks.drawing import EFFECTS, displaced, draw, excess_variance
from tests.benchmarks.trials import Sound, Wrong, sound_trial


def test_reading_many_at_a_time_gives_what_the_drivers_give():
    effects = {"preset": "lab", "outliers": "off", "warming": 10, "repeatability": 0.02}
    quick, slow = SimulatedBench(effects=effects), SimulatedBench(effects=effects)
    readings = read_loads(quick, {"dut": Antenna()}, np.array([2.3e9, 2.5e9]), levels=(-3, -9), averages=2)
    assert readings.level[DARK_ROWS::2].tolist() == [-3, -9, -9, -3]
    slow.connect(Antenna())
    for frequency, level, values in zip(readings.frequency, readings.level, readings.values, strict=True):
        slow.generator.tune(frequency, max(level, -100))
        slow.generator.set_output(np.isfinite(level))
        assert slow.detectors.read() == pytest.approx(values, abs=1e-5)
    assert slow.temperature == pytest.approx(quick.temperature)


def test_every_effect_is_drawn_and_taking_one_away_changes_nothing_else():
    draws = [draw(seed) for seed in range(60)]
    assert {effect for drawn in draws for effect in drawn.effects} == set(EFFECTS)
    full = next(drawn for drawn in draws if "cable" in drawn.effects)
    less = draw(full.seed, set(EFFECTS) - {"cable"})
    assert less.keys | {"cable": full.keys["cable"]} == full.keys != less.keys
    assert (less.frequency == full.frequency).all()


def test_the_excess_variance_finds_faults_that_the_kit_does_not_state():
    ideal = draw(0, ())
    assert excess_variance(ideal) < 0.002
    assert excess_variance(replace(ideal, keys={"repeatability": 0.01})) == pytest.approx(0.01 * np.sqrt(2), rel=0.4)


@pytest.mark.parametrize("distance", [0.01, 0.3, 1.0])
def test_a_wrong_standard_is_passive_and_as_far_off_as_asked(kit, distance):
    frequency, random = np.linspace(2e9, 3e9, 5), np.random.default_rng(0)
    for standard in standards_of(kit).values():
        wrong = displaced(random, standard, distance, frequency)(frequency)
        assert np.abs(wrong - standard(frequency)) == pytest.approx(distance)
        assert np.abs(wrong).max() < 1 + 1e-9


def test_the_campaign_counts_refusals_and_misses_against_the_fit():
    drawn = draw(4, ())
    trial = sound_trial(drawn)
    assert trial.inside.mean() > 0.8
    assert np.median(trial.errors["averaged"].real) < np.median(trial.errors["single"].real) < 0.002
    sound = [trial, Sound(drawn, "rejected")]
    wrong = [Wrong(drawn, "open", 0.1, outcome) for outcome in ("named", "accepted", "impossible")]
    assert (figures(sound, wrong)["rejected"], figures(sound, wrong)["named"]) == (0.5, 0.5)
    assert [holds for holds, _ in verdicts(sound, wrong)][-2:] == [False, False]


def test_an_effect_doubles_the_error_only_if_it_is_large():
    effects = {"settling": {"video_time": 0.02}, "hum": {"hum": 1e-6}}
    base = replace(draw(0, ()), frequency=np.array([2.4e9, 2.42e9, 2.44e9]))
    error = electronics.uncorrected(electronics.Case(0, base, effects, (1, 1)))
    clean, hum, slow = (error(frozenset(names)) for names in ([], ["hum"], ["settling"]))
    assert hum < 1.2 * clean < slow / 3


def test_the_campaign_of_the_electronics_can_miss_each_target():
    def holds(*outcomes):
        return [ok for ok, _ in electronics.verdicts(outcomes)]

    case, hum = electronics.draw(0), frozenset({"hum"})
    clean = electronics.Outcome(replace(case, effects={}), inside=np.arange(20) > 0)
    found = replace(clean, case=replace(case, effects={"hum": {}}), doubling=hum, named=hum)
    assert holds(clean, found) == [True] * 4
    assert holds(clean, replace(found, named=frozenset({"match"}))) == [False, True, True, True]
    assert holds(replace(clean, named=hum), found) == [True, False, True, True]
    assert holds(clean, replace(found, inside=np.ones(100, dtype=bool))) == [True, True, False, True]
