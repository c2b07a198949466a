"""Each verdict of `sixport check`, with the fault that it is for and without."""

import time
import tomllib
from pathlib import Path

import numpy as np
import pytest

from sixport_daq import Reflectometer
from sixport_daq.files.toml_editing import with_keys
from sixport_daq.loop import checkup
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.summaries.electronics import missing_codes
from tests.benchmarks.live_check import errors
from tests.helpers import open_lab, rf_is_on, sixport


def meter_of(ports=1, detector="diode", switch=False, level=-3, **effects):
    make = (SimulatedBench, SimulatedDualBench)[ports - 1]
    bench = make(detector=detector, effects=effects, switch=switch)
    return Reflectometer(bench.generator, bench.detectors, level=level, feed=bench.feed, **bench.switching)


def rated(result, verdict="poor"):
    return {one.subject: one.found for one in result.verdicts if one.verdict == verdict}


@pytest.mark.parametrize("detector", ["diode", "log", "power"])
def test_a_clean_bench_gets_no_advice_and_no_more_than_its_level(ports, detector):
    meter = meter_of(ports, detector, switch=True)
    tune, levels = meter.generator.tune, []
    meter.generator.tune = lambda hertz, level: (levels.append(level), tune(hertz, level))
    result, relays = meter.check(), meter.switch.relays
    assert (bool(result), rated(result), result.settings) == (True, {}, {})
    assert {"level step", "noise", "drift", "headroom", "switch"} <= rated(result, "ok").keys()
    assert (max(levels), rf_is_on(meter.simulator), relays.moves_with_rf) == (-3, False, 0)
    assert relays.moves >= len(relays.positions)


@pytest.mark.parametrize("detector", ["diode", "log"])
@pytest.mark.parametrize(
    ("effects", "subject", "words"),
    [
        ({"video_time": 0.1}, "level step", "time constant"),
        ({"frequency_settling": 0.12}, "frequency step", "within"),
        ({"hum": 5e-4}, "hum", "common to all"),
        ({"offset_wander": 3e-4}, "drift", "takes over"),
        ({"adc_noise": 1e-3}, "noise", "in one reading"),
    ],
    ids=["filter", "synthesiser", "hum", "drift", "noise"],
)
def test_each_fault_gets_its_verdict(detector, effects, subject, words):
    larger = {key: 3 * effects[key] for key in effects.keys() & {"offset_wander", "adc_noise"} if detector == "log"}
    result = meter_of(1, detector, **effects | larger).check()
    assert result and words in rated(result)[subject]
    assert rated(result).keys() <= {subject, "frequency step"}


@pytest.mark.parametrize(("detector", "span", "width"), [("log", 3.3, 9), ("diode", 0.256, 30)])
def test_wide_codes_are_found(detector, span, width):
    adc = {"adc_bits": 12, "adc_range": span, "adc_wide_codes": width}
    assert "jumps by" in rated(meter_of(1, detector, **adc).check())["ADC codes"]
    assert "ADC codes" in rated(meter_of(1, detector, **adc | {"adc_wide_codes": 0}).check(), "ok")


def test_missing_codes_are_found():
    codes = np.random.default_rng(0).normal(511.5, 1, 64).round()
    assert ([*missing_codes(codes)], [*missing_codes(codes + (codes > 511))]) == ([], [512])


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_little_headroom_is_poor(detector):
    span = 1.05 * np.abs(checkup.first_look_of(meter_of(1, detector).check(quick=True)).lit).max()
    assert "headroom" in rated(meter_of(1, detector, adc_range=span).check())


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_a_jammed_switch_is_a_problem(ports, detector):
    meter = meter_of(ports, detector, switch=True)
    meter.switch.relays.jammed = True
    assert not (result := meter.check()) and "read alike" in result.problems[0]


@pytest.mark.parametrize("pace", [0.3, 2.0, 10.0])
def test_a_slow_reader_is_done_in_a_minute_and_passes_nothing_unseen(monkeypatch, pace):
    bench, clock = SimulatedBench(), [0.0]
    for name in ("time", "perf_counter"):
        monkeypatch.setattr(time, name, lambda: clock.__setitem__(0, clock[0] + 1e-4) or clock[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: clock.__setitem__(0, clock[0] + seconds))
    monkeypatch.setattr("sixport_daq.benches.opening.simulator_of", lambda _: None)
    read = bench.detectors.read
    bench.detectors.read = lambda: time.sleep(pace) or read()
    result = Reflectometer(bench.generator, bench.detectors, level=-3).check()
    assert result and clock[0] < 60
    assert ("level step" in rated(result, "ok"), "hum" in rated(result, "not measured")) == (pace < 1, True)


def test_rf_is_off_after_an_interruption():
    meter, reads = meter_of(), iter(range(40))
    read = meter.detectors.read
    meter.detectors.read = lambda: (next(reads), read())[1]
    with pytest.raises((StopIteration, RuntimeError)):
        meter.check()
    assert not rf_is_on(meter.simulator)


def test_a_manual_source_and_older_firmware_pass_nothing_that_they_cannot_show(bench):
    with EmulatedLab(bench, conversion=0) as lab:
        lab.tables["generator"] = {"driver": "manual", "frequency": "2.4 GHz", "level": "-3 dBm", "settling": "20 ms"}
        lab.readers[0].commands.clear()
        with open_lab(lab) as meter:
            meter.generator.ask = lambda asked: physics_of(bench).change(frequency=2.4e9, level=-3, on="RF on" in asked)
            with pytest.warns(match="still on"):
                result = meter.check()
                meter.close()
    assert result.problems == []
    unseen = rated(result, "not measured")
    assert {"level step", "ADC codes"} <= unseen.keys() and "firmware" in unseen["crosstalk"]


def test_two_readers_get_their_settings_and_the_trace_replays(here, monkeypatch):
    monkeypatch.setattr(checkup, "_SECONDS", 6.0)
    monkeypatch.setattr(checkup.Probe, "can_ramp", False)
    bench = SimulatedDualBench(
        detector="log", dut="thru", states=3, effects={"hum": 1e-3, "mains": 60, "crosstalk": 0.02}
    )
    with EmulatedLab(bench, conversion=0) as lab:
        Path("bench.toml").write_text(text := f"# Mine\n{lab.bench_file()}")
        live = sixport("--trace", "a.trace", "check", "-o", "bench.toml", "--plot", "check.svg")
    new, keys = Path("bench.toml").read_text(), 'mains = "60 Hz"\ndummy_read = true\n'
    assert (live.status, new.count(keys), new.replace(keys, ""), Path("bench.1.toml").read_text()) == (0, 2, text, text)
    assert "2% of the channel before" in live.out and Path("check.svg").exists()
    assert sixport("check", "--bench", "a.trace").out.splitlines()[1:] == live.out.splitlines()[1:]


@pytest.mark.parametrize(
    "text",
    [
        '[switch]\nsettling = "1 s"\n[generator] # mine\n# settling = "2 s"\nsettling = "1 ms"  # mine\n',
        '["generator"]\nsetup = [\n  "A", # mine\n\n  "B",\n]\n',
        'generator = { driver = "manual" } # mine',
        'generator.driver = "manual" # mine',
    ],
)
def test_a_setting_goes_into_any_layout(text):
    wanted, new = tomllib.loads(text), with_keys(text, {"generator": {"settling": "5 ms"}})
    wanted["generator"]["settling"] = "5 ms"
    assert (tomllib.loads(new), new.count("#")) == (wanted, text.count("#"))


@pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")  # of the faults, before the settings
def test_the_settings_bring_the_error_near_that_of_a_clean_bench():
    clean, faulty, mended = errors(seed=2)
    assert faulty > 10 * clean and mended < 1.5 * clean
