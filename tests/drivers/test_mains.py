"""Averaging over whole mains periods, the dummy read and bursts, with each reader on an emulated bench."""

import math
import time
from contextlib import closing, contextmanager
from itertools import count, product
from types import SimpleNamespace

import numpy as np
import pytest

from sixport_daq import InputError, SixportWarning
from sixport_daq.drivers import Detectors, serial_adc
from sixport_daq.drivers.mains import paced_samples, streamed_samples
from sixport_daq.drivers.registry import find_driver, make_driver
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.sim.emulators.wire import LOOPBACK, Instrument, Server
from tests.helpers import open_lab, part_of

HUM = 0.01  # volts RMS


@contextmanager
def opened(lab, **keys):
    table = lab.tables["detectors"] | keys
    with closing(make_driver(Detectors, find_driver(Detectors, table["driver"]).settings(**table))) as reader:
        reader.open()
        yield reader


def readings(reader, repeats=5):
    return np.array([reader.trigger() or reader.read() for _ in range(repeats)])


def hum_left(lab, **keys):
    with opened(lab, **keys) as reader:
        dark = readings(reader)
    return np.sqrt(np.mean((dark - physics_of(lab.bench).offsets) ** 2)) / HUM


def passed(samples, apart):
    return abs(np.exp(2j * np.pi * apart * np.arange(samples)).mean())


def test_every_pace_cancels_hum_and_its_harmonics_even_by_a_poor_clock():
    for hertz, periods, samples, pace in product((50, 60), (1, 2, 100), (1, 8, 1024), (64e-5, 0.0076, 0.012, 0.0152)):
        taken, whole = paced_samples(hertz, periods, samples, pace, 1024)
        assert samples <= taken <= 1024
        assert max(periods, taken * pace * hertz - 1e-9) <= whole <= 2000
        assert max(passed(taken, harmonic * whole / taken) for harmonic in (1, 2, 3, 4)) < 1e-9
        assert passed(taken, 1.005 * whole / taken) < 0.035
    for hertz, interval in product((50, 60), np.linspace(0.001, 1 / 150, 30)):
        taken = streamed_samples(hertz, 2, 3, interval)
        assert passed(taken, hertz * interval) <= 0.03
        assert 1.8 < taken * interval * hertz < 12


@pytest.mark.parametrize("hertz", [50, 60])
def test_the_board_averages_hum_away(hertz):
    with EmulatedLab(SimulatedBench(effects={"hum": HUM, "mains": hertz})) as lab:
        assert hum_left(lab, mains=hertz) < 0.01 < 0.2 < hum_left(lab)


def test_the_computer_does_it_for_older_firmware_and_says_so(bench, monkeypatch):
    moments = []  # as planned: a busy computer would be late
    monkeypatch.setattr(serial_adc, "wait_until", moments.append)
    with EmulatedLab(bench) as lab:
        lab.readers[0].commands.clear()
        with pytest.warns(SixportWarning, match="too old for `mains`.*computer times"), opened(lab, mains=60) as reader:
            physics_of(bench).offsets[:] = [0.01, 0.02, 0.03, 0.04]
            assert reader.read() == pytest.approx(physics_of(bench).offsets, abs=1e-4)
        assert abs(np.exp(2j * np.pi * 60 * np.array(moments)).mean()) < 1e-4
        with pytest.raises(InputError, match=r"too old for `dummy_read`.*sixport firmware"):
            hum_left(lab, dummy_read=True)
        with opened(lab, adc="internal", range=1.1, dummy_read=True) as reader:  # which it has always done
            assert reader.burst([0], 8) is None
            assert (readings(reader, 1).shape, reader.offers) == ((1, 4), ("mains",))


def test_a_dummy_read_and_a_burst_show_crosstalk():
    bench = SimulatedBench(effects={"crosstalk": 0.05})
    with EmulatedLab(bench, channels=["D4", "D3", "D6", "D5"], settling=0) as lab:
        physics_of(bench).change(frequency=2.4e9, level=-3, on=True)
        with opened(lab) as reader:
            plain, burst = readings(reader).mean(axis=0), reader.burst([0, 0, 0, 0, 1, 1, 1, 1], 80)
            settled = [reader.burst([detector], 20).value[4:].mean() for detector in range(4)]
            with pytest.raises(InputError, match="2 to 256 conversions"):
                reader.burst([0], 257)
        with opened(lab, dummy_read=True) as reader:
            assert np.abs(readings(reader).mean(axis=0) - settled).max() < 0.2 * np.abs(plain - settled).max()
    assert (burst.value[4::8].mean() - settled[1]) / (settled[0] - settled[1]) == pytest.approx(0.05, abs=0.01)
    assert burst.detector[:5].tolist() == [0, 0, 0, 0, 1]
    assert burst.value / reader.step == pytest.approx(np.round(burst.value / reader.step))


class Humming(Instrument):
    """Prints 50 Hz hum of 1 V peak, sampled by a steady clock of its own however late this computer is."""

    serial = True

    def __init__(self, interval):
        super().__init__()
        self.interval = interval

    def serve(self, wire):
        start = time.perf_counter()
        for moment in count(step=self.interval):
            wire.receive(max(0, start + moment - time.perf_counter()))
            wire.send(4 * b"%.4f," % (4 * (math.sin(2 * math.pi * 50 * moment),)) + b"\r\n")


@contextmanager
def streaming(interval):
    server = Server(Humming(interval), False)
    table = {"driver": "text-stream", "port": f"socket://{LOOPBACK}:{server.address}", "unit": "V", "baud": 115_200}
    try:
        yield SimpleNamespace(tables={"detectors": table})
    finally:
        server.stop()
        server.join()


def test_a_fast_stream_is_counted_out_and_a_slow_one_refused():
    with streaming(0.0031) as lab, opened(lab, mains=50) as reader:
        assert np.abs(readings(reader)).max() < 0.05  # three lines would leave up to 0.9
    with streaming(0.02) as lab, pytest.raises(InputError, match=r"lines a second, and `mains` needs 150.*100 ms"):
        hum_left(lab, mains=50)


def test_instruments_get_it_as_their_aperture(caplog):
    caplog.set_level("DEBUG", "sixport_daq.wire")
    keys, meters = {"mains": "60 Hz", "mains_periods": 2}, SimulatedBench(detector="power")
    with EmulatedLab(SimulatedBench(), reader="scanner") as lab, opened(lab, **keys) as reader:
        assert ("NPLC 2," in caplog.text, reader.settings["nplc"]) == (True, 2)
        with pytest.raises(ValueError, match="Remove `nplc`"), opened(lab, nplc=0.2, **keys):
            pass
    with EmulatedLab(meters, reader="nrx") as lab, opened(lab, **keys) as reader:
        assert ("SENS4:POW:AVG:APER 0.0333333" in caplog.text, reader.settings["mains"]) == (True, 60)
        assert math.isfinite(readings(reader, 1).sum())
    with (
        EmulatedLab(meters, reader="n1914a") as lab,
        pytest.raises(InputError, match=r"no aperture.*raise `averages`"),
        opened(lab, **keys),
    ):
        pass


def test_measuring_with_other_settings_than_the_calibration_warns(bench, kit):
    with EmulatedLab(bench) as lab:
        with open_lab(lab) as meter:
            calibration = meter.calibrate(part_of(kit), frequencies=["2.4 GHz"])
        lab.tables["detectors"] |= {"mains": "50 Hz", "dummy_read": True}
        with (
            pytest.warns(SixportWarning, match=r"mains was .* now 50.*dummy_read was"),
            open_lab(lab, calibration) as meter,
        ):
            point = meter.measure("2.4 GHz")
    assert abs(point.gamma - bench.truth(point.frequency)) < 4 * point.uncertainty
