import numpy as np
import pytest

from sixport_daq import InputError
from sixport_daq.config.simulator import Effects
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.detectors import LogAmplifiers
from sixport_daq.sim.junctions import junction
from tests.benches import wait
from tests.benchmarks.correlator import Outcome, Trial, mirror_image, plain_fit, verdicts
from tests.correlators import LOG_PARTS, correlator, q_points


def test_each_build_is_passive_and_has_four_q_points_round_a_circle():
    s = np.array([junction("correlator", seed).s[::50] for seed in range(12)])
    q = q_points(s)
    steps = np.abs(np.degrees(np.angle(q / np.roll(q, 1, axis=-1))))
    assert np.linalg.norm(s, 2, axis=(-2, -1)).max() < 1
    assert 1 < np.abs(q).min() < 1.4 < 2.2 < np.abs(q).max() < 3.6
    assert 2 < np.std(steps) < np.abs(steps - 90).max() < 35


def test_the_source_wanders_slowly_by_as_much_as_is_set():
    bench = SimulatedBench("correlator", "power", effects={"wander": "0.1 dB"})
    physics, times = physics_of(bench), np.arange(0, 1e5, 7)
    decibels = 10 * np.log10(physics.tones(2.4e9, 0, np.array([0.3]), times)[:, 0, 0] ** 2)
    assert np.std(decibels) == pytest.approx(0.1, rel=0.15)
    assert np.std(np.diff(decibels)) < 0.07
    wait(bench, times[100])
    physics.source.drift = 1
    assert 10 * np.log10(physics.tones(2.4e9, 0, np.array([0.3]))[0, 0] ** 2) == pytest.approx(decibels[100] + 1)


@pytest.mark.parametrize("part", LOG_PARTS.values(), ids=LOG_PARTS)
def test_a_log_amplifier_ripples_with_its_stages_and_not_as_a_sine(part):
    dbm = np.linspace(-40, 0, 801)
    watts = np.tile(1e-3 * 10 ** (dbm[:, None] / 10), 4)
    straight, rippled = (
        LogAmplifiers(np.random.default_rng(1), Effects.of(part | {"log_ripple": size}))(watts) for size in (0, 1)
    )
    assert np.polyfit(dbm, straight, 1)[0] == pytest.approx(part["log_slope"], rel=0.08)
    assert (np.diff(rippled, axis=0) * part["log_slope"] > 0).all()
    ripple = (rippled - straight) / part["log_slope"]
    assert np.ptp(ripple, axis=0) / 2 == pytest.approx(1, rel=0.3)
    angle = 2 * np.pi * dbm / part["log_stage"]
    left = np.sqrt(np.linalg.lstsq(np.column_stack([np.sin(angle), np.cos(angle)]), ripple)[1] / len(dbm))
    assert ((left > 0.05) & (left < 0.3)).all()


def test_a_slope_that_no_part_has_is_refused():
    with pytest.raises(InputError, match="log_slope: it must be 10 to 50 mV"):
        SimulatedBench(effects={"log_slope": 0})


def test_opposite_outputs_add_up_to_nearly_the_same():
    readings, _ = correlator(3, "power", kit="drawer").devices()
    d3, d4, d5, d6 = readings.values[np.isfinite(readings.level)].T
    assert np.std((d3 + d5) / (d4 + d6)) < 0.06 < min(np.std(d) / np.mean(d) for d in (d3, d4, d5, d6))


def test_the_campaigns_plain_fit_works_and_its_mirror_images_read_alike():
    made = correlator(3, "power", kit="exact")
    readings, _ = made.devices(1)
    physics = physics_of(made.bench)
    (gamma,) = plain_fit(made, readings).values()
    assert abs(gamma - made.bench.truth(2.4e9)[0]) < 0.04
    mirror = mirror_image(made.bench, 2.4e9, gamma)
    here, there = physics.tones(2.4e9, 0, np.array([[gamma, mirror]]))[..., 0] ** 2
    assert abs(mirror) > 1
    assert here / here.sum() == pytest.approx(there / there.sum(), abs=0.06)


def test_the_campaign_counts_refusals_misses_and_mirror_images_against_the_fit():
    sound, wrong = Outcome(0, 0.95, 0, 0, 0.01, 0.01, 0.02), Outcome(0, 0.5, 1, 1, 0.1, 0.01, 0.02)
    assert all(holds for holds, _ in verdicts([Trial(0, {}, "", {0: sound, 1: sound})], [1]))
    assert not any(holds for holds, _ in verdicts([Trial(0, {}, "", {0: wrong, 1: wrong}), Trial(1, {}, "no")], [1]))
