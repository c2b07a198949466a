"""A resonance is followed in time, and found again after a jump."""

import json

import numpy as np
import pytest

from sixport_daq import InputError, Reflectometer
from sixport_daq.sim import SimulatedDualBench
from sixport_daq.sim.devices import Cavity
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.cavities import moved, truth_of
from tests.control.dual import NODES, dual_calibration
from tests.helpers import open_lab, rf_is_on, sixport

LONE = Cavity(((2.42e9, 900.0, 30.0),))


def meter_of(bench, calibration):
    return Reflectometer(bench.generator, bench.detectors, calibration, level=-3, max_level=0, feed=bench.feed)


def test_a_drift_and_a_jump_on_emulated_instruments(bench, calibration):
    bench.connect(LONE)
    with EmulatedLab(bench) as lab, open_lab(lab, calibration) as meter:
        readings = meter.monitor_resonance("2.4GHz", "2.48GHz", 41, count=10)
        for step, shift in enumerate([*np.arange(7) * 1.5e6, 45e6, 44e6, 43e6]):
            bench.connect(cavity := moved(LONE, shift))
            one = next(readings)
            assert abs(one.frequency - truth_of(cavity)[0, 0]) < one.width / 100
            assert one.flags == ("jump",) * (step == 7)
        assert not list(readings)
    assert not rf_is_on(bench)


def test_a_reading_takes_seven_points_and_none_outside_the_band(bench, calibration, monkeypatch):
    bench.connect(LONE)
    tuned, tune = [], bench.generator.tune
    monkeypatch.setattr(bench.generator, "tune", lambda hertz, level: (tuned.append(hertz), tune(hertz, level)))
    readings = meter_of(bench, calibration).monitor_resonance("2.415GHz", "2.44GHz", 21, count=2)
    next(readings)
    assert min(tuned) == 2.415e9
    tuned.clear()
    assert not next(readings).flags
    assert len(set(tuned)) == 7


def test_another_mode_is_not_taken_for_the_one_that_left(bench, calibration):
    weak, strong = (2.42e9, 900.0, 20.0), (2.47e9, 900.0, 50.0)
    readings, seen = meter_of(bench, calibration).monitor_resonance("2.4GHz", "2.5GHz", 81, near="2.41GHz"), []
    for modes in ((weak, strong), (strong,), ((2.44e9, *weak[1:]), strong)):
        bench.connect(Cavity(modes))
        seen.append(next(readings))
    readings.close()
    assert [one.flags for one in seen] == [(), ("no-resonance",), ("jump",)]
    assert [one.frequency for one in seen] == pytest.approx([2.42e9, np.nan, 2.44e9], abs=1e6, nan_ok=True)


def test_one_that_is_narrower_than_the_steps_gets_a_closer_look(bench, calibration):
    bench.connect(cavity := Cavity(((2.4503e9, 6000.0, 30.0),)))
    (one,) = meter_of(bench, calibration).monitor_resonance("2.4GHz", "2.5GHz", 81, count=1)
    assert (one.flags, one.frequency) == ((), pytest.approx(truth_of(cavity)[0, 0], abs=one.width / 100))


def test_a_peak_of_transmission_on_a_dual_bench():
    def series_circuit(f):
        ohms = 100 * (1 + 2000j * (f / 2.412e9 - 2.412e9 / f))
        return np.moveaxis([[ohms, 100 + 0 * f], [100 + 0 * f, ohms]] / (ohms + 100), -1, 0)

    meter = meter_of(SimulatedDualBench(dut=series_circuit), dual_calibration())
    (one,) = meter.monitor_resonance(*NODES, 21, parameter="s21", count=1)
    assert (one.frequency, one.unloaded_q) == (
        pytest.approx(2.412e9, abs=one.width / 100),
        pytest.approx(2000, rel=0.05),
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": 4}, "takes 5 frequencies"),
        ({"points": 21}, "no resonance to track from 2.4 GHz to 2.5 GHz"),
        ({"parameter": "S21"}, "one six-port has no S21"),
        ({"near": "2GHz"}, "outside the band"),
    ],
)
def test_refusals(bench, calibration, options, message):
    bench.connect("load")
    with pytest.raises(InputError, match=message):
        next(meter_of(bench, calibration).monitor_resonance("2.4GHz", "2.5GHz", **options))
    assert not rf_is_on(bench)


def test_the_command(here, calibration):
    calibration.save("today.cal")
    (here / "bench.toml").write_text('[simulator]\ndut = "cavity"\n')
    common = "monitor", "--bench", "bench.toml", "--cal", "today.cal", "--start", "2.46GHz", "--stop", "2.49GHz"
    assert "Add --resonance" in sixport(*common).err
    run = sixport(*common, "--resonance", "--points", "31", "--count", "2", "--json", "-o", "log.csv")
    printed = [json.loads(line)["frequency"] for line in run.out.splitlines()]
    head, *rows = (line.split(",") for line in (here / "log.csv").read_text().splitlines() if line[0] != "#")
    assert [float(row[head.index("resonance (Hz)")]) for row in rows] == pytest.approx(printed, abs=0.01)
    assert printed == pytest.approx([truth_of(Cavity())[1, 0]] * 2, abs=5e4)
