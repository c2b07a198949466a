"""Switching effects on, from Python, a bench file and the command line."""

import re

import numpy as np
import pytest

from sixport_daq import InputError, Reflectometer
from sixport_daq.benches.opening import load_bench, load_effects
from sixport_daq.config.simulator import PRESETS, Effects
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from tests.helpers import ROOT, running, sixport


def write_bench(folder, effects):
    (path := folder / "bench.toml").write_text(f"[simulator]\n[simulator.effects]\n{effects}", encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("detector", "recorded"),
    [
        ("diode", [0.0353828125, 0.07134375, 0.0253125, 0.020171875]),
        ("log", [0.726875, 0.6021875, 0.7161875, 0.75775]),
        ("power", [6.7080778889e-05, 1.5551578418e-04, 2.7074060223e-05, 4.1119451599e-05]),
    ],
)
def test_without_effects_a_seed_reads_as_in_the_first_release(detector, recorded):
    bench = SimulatedBench("ring", detector, seed=3)
    bench.detectors.read()
    bench.generator.set_output(True)
    for frequency in np.linspace(2e9, 3.9e9, 30)[:5]:
        bench.generator.tune(frequency, -5)
        values = bench.detectors.read()
    assert values == pytest.approx(recorded, rel=1e-8)


@pytest.mark.parametrize("preset", PRESETS)
def test_effects_leave_a_seeds_truth_and_parts_alone(preset):
    ideal, faulty = SimulatedBench(seed=5), SimulatedBench(seed=5, effects=preset)
    assert (faulty.truth([2e9, 2.44e9]) == ideal.truth([2e9, 2.44e9])).all()
    assert (physics_of(faulty).s_matrix(2e9) == physics_of(ideal).s_matrix(2e9)).all()
    assert (physics_of(faulty).response(np.full(4, 1e-4)) == physics_of(ideal).response(np.full(4, 1e-4))).all()


def test_keys_replace_a_presets_and_off_takes_one_back(here):
    path = write_bench(here, 'preset = "student"\nsecond_harmonic = "−45 dBc"\ncable = "off"\ntemperature = "30 °C"')
    effects = load_effects(str(path))
    assert (effects.second_harmonic, effects.third_harmonic, effects.cable) == (-45, -13, 0)
    with Reflectometer.open(path) as meter:
        assert (meter.simulator.temperature, meter.detectors.full_scale) == (30, 1.1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('preset = "studnet"', "Did you mean 'student'"),
        ("repeatibility = 0.001", "Did you mean 'repeatability'"),
        ("second_harmonic = -30", "Write it like '-30 dBc'"),
        ('second_harmonic = "30 dBc"', "less than or equal to 0"),
        ('cable = "1 m"', "cable"),
        ("adc_bits = 2", "adc_bits: it should be greater"),
    ],
)
def test_a_bad_key_is_named_with_its_line(here, line, message):
    with pytest.raises(InputError, match=f"bench.toml, line 3.*{message}"):
        load_bench(write_bench(here, line))


def test_the_earlier_spelling_of_outliers_replaces_a_presets(here):
    assert load_effects(str(write_bench(here, 'preset = "lab"\nwild_readings = 0.1'))).outliers == 0.1
    assert Effects.of({"preset": "lab", "wild_readings": "off"}).outliers == 0


def test_bad_effects_from_python_are_named():
    with pytest.raises(InputError, match=r"warmin: .*Did you mean 'warming'"):
        SimulatedBench(effects={"warmin": 2})
    with pytest.raises(InputError, match="'lab' or 'student'"):
        SimulatedBench(effects="lba")
    with pytest.raises(InputError, match="from -40 to 85"):
        SimulatedBench().temperature = 300


def test_the_templates_effects_work_once_they_are_switched_on(here):
    text = (ROOT / "config" / "benches" / "simulator.toml").read_text(encoding="utf-8")
    (here / "bench.toml").write_text(re.sub(r"(?m)^# (?=\[|\w+ = )", "", text), encoding="utf-8")
    assert load_bench("bench.toml").detectors.temperature() == pytest.approx(25, abs=0.2)


def test_the_manual_has_every_key():
    page = (ROOT / "docs" / "simulator.md").read_text(encoding="utf-8")
    assert [key for key in Effects.model_fields if f"`{key}`" not in page] == []


def test_the_emulators_serve_a_students_bench(here):
    with running("emulate", "--effects", "student", "-o", here / "bench.toml") as process:
        assert process.stderr.readline().startswith("Serving")
        with Reflectometer.open("bench.toml") as meter:
            assert meter.detectors.full_scale == pytest.approx(1.1, rel=0.01)
            meter.detectors.trigger()
            assert max(meter.detectors.read()) < 0.01


def test_emulate_refuses_effects_that_it_cannot_serve(here):
    assert "Did you mean 'student'" in sixport("emulate", "--effects", "studnet").err
    assert "no range of 3.3 V" in sixport("emulate", "--effects", write_bench(here, 'adc_range = "3.3 V"')).err
    (here / "bench.toml").write_text("[simulator]")
    assert "has no [simulator.effects]" in sixport("emulate", "--effects", "bench.toml").err
