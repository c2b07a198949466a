"""One emulated board as source and reader, through the measurement loop."""

import numpy as np
import pytest

from sixport_daq import InputError, InstrumentError, SixportWarning, read_readings
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.drivers.connector import watch_connector
from tests.helpers import open_lab, part_of, rf_is_on

ROUNDED = [2.4e9 + 1000, 2.42e9 + 77, 2.45e9 - 1000]  # the chip can give none of them


@pytest.fixture
def lab(bench):
    with EmulatedLab(bench, "adf4351") as lab:
        yield lab


def test_what_was_set_is_recorded_and_resumed(here, lab, bench, kit):
    with open_lab(lab) as meter:
        delivered = watch_connector(bench)
        calibration = meter.calibrate(part_of(kit), frequencies=ROUNDED)
        assert {level for _, level in delivered} == {-3, -6, -9, -12}
        real = sorted({hertz for hertz, _ in delivered})
        assert np.abs(np.subtract(real, ROUNDED)).min() > 50
        assert calibration.frequency == pytest.approx(real, abs=1e-3)
        assert meter.measure(ROUNDED[0]).frequency == pytest.approx(real[0], abs=1e-3)
        next(points := meter.iter_sweep(frequencies=ROUNDED, record="run.csv"))
        points.close()
        assert len(list(meter.iter_sweep(frequencies=ROUNDED, record="run.csv", resume=True))) == 2
    readings = read_readings("run.csv")
    assert readings.frequency[~readings.dark] == pytest.approx(real, abs=1e-3)


def test_one_board_with_a_switch_calibrates_alone(here, bench, kit):
    with EmulatedLab(bench, "adf4351", switch="board-pins") as lab, open_lab(lab) as meter:
        assert len({lab.tables[name]["port"] for name in ("generator", "detectors", "switch")}) == 1
        own = meter.characterise("switch.toml", part_of(kit), frequencies=ROUNDED[:2])
        meter.calibrate(own, frequencies=ROUNDED[:2], connect=pytest.fail)
        sweep = meter.sweep(frequencies=ROUNDED[:2], name="antenna")
    truth = lab.relays.load(lab.relays.duts["antenna"], sweep.frequency)
    assert np.all(np.abs(sweep.gamma - truth) < np.minimum(4 * sweep.uncertainty, 0.01))
    assert (lab.relays.moves_with_rf, rf_is_on(bench)) == (0, False)


def test_a_level_that_it_lacks_is_refused(lab, calibration):
    with open_lab(lab, calibration) as meter, pytest.raises(InputError, match="Choose from -12, -9, -6, -3 dBm"):
        meter.level = -5
        meter.measure("2.4 GHz")
    lab.tables["generator"]["level"] = "-4 dBm"
    with pytest.raises(InputError, match=r"line \d+: generator: behind 8 dB.*-12, -9, -6, -3 dBm"):
        open_lab(lab)


def test_faults_of_the_board(lab, bench, calibration):
    lab.tables["detectors"]["sweeps"] = False
    with open_lab(lab, calibration) as meter:
        points = meter.iter_sweep("2.4 GHz", "2.5 GHz", 3)
        next(points)
        lab.generator.inject("reset")
        with pytest.warns(SixportWarning, match="restarted"):
            point = next(points)
        assert abs(point.gamma - bench.truth(point.frequency)) < 4 * point.uncertainty
        lab.generator.unlocked = True
        assert next(points).flags == ("unlocked",)
        with pytest.raises(InstrumentError, match=r"Close it|proper reply|connection failed"):
            open_lab(lab)  # a second bench gets no share of the port
        points.close()
        assert not rf_is_on(bench)


def test_early_firmware_reads_and_names_what_it_lacks(bench, calibration):
    with EmulatedLab(bench) as lab:
        lab.readers[0].commands.clear()
        with open_lab(lab, calibration) as meter:
            assert not meter.measure("2.4 GHz").flags
        lab.tables["generator"] = {"driver": "adf4351", "port": lab.tables["detectors"]["port"], "reference": "25 MHz"}
        with pytest.raises(InstrumentError, match=r"SYNTH OFF.*too old.*sixport firmware"):
            open_lab(lab)


@pytest.mark.parametrize("sensor", ["thermistor", "tmp36", "lm35"])
def test_analogue_thermometers(sensor):
    bench = SimulatedBench()
    with EmulatedLab(bench) as lab:
        lab.tables["detectors"]["thermometer"] = lab.readers[0].sensor = sensor
        for celsius in (12.0, 44.0):
            physics_of(bench).thermometer = lambda celsius=celsius: celsius
            with open_lab(lab) as meter:
                meter.detectors.read()
                assert meter.detectors.temperature() == pytest.approx(celsius, abs=0.2)
        physics_of(bench).thermometer = lambda: None
        with open_lab(lab) as meter, pytest.raises(InstrumentError, match=f"{sensor} on A0 reads 100%.*wiring"):
            meter.detectors.read()
