"""What protects people, devices and data, each with the fault that it is for."""

import http.client
import socket
import time
from contextlib import suppress
from urllib.parse import urlsplit

import pytest

from sixport_daq import InstrumentError, Reflectometer
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.faults.benches import FEW, meter_on, watch_rf
from tests.helpers import running

WAYS_TO_MEASURE = {
    "measure": lambda meter: meter.measure(FEW[0]),
    "monitor": lambda meter: list(meter.monitor(FEW[0], count=2)),
    "monitor, left early": lambda meter: next(meter.monitor(FEW[0])),
}


@pytest.mark.parametrize("way", WAYS_TO_MEASURE)
def test_rf_is_off_after_measuring_while_the_meter_stays_open(bench, calibration, way):
    rf = watch_rf(bench.generator)
    with meter_on(bench, calibration) as meter:
        WAYS_TO_MEASURE[way](meter)
        assert (any(rf), rf[-1], meter.rf_may_be_on) == (True, False, False)


def test_a_generator_that_was_left_on_goes_off_on_connecting(bench):
    rf = watch_rf(bench.generator)
    bench.generator.set_output(True)
    with meter_on(bench):
        assert rf[-1] is False


def test_rf_waits_until_the_switch_has_settled():
    bench, times = SimulatedBench(switch=True), {}
    switch = bench.switching["switch"]
    select, set_output, switch.settling = switch.select, bench.generator.set_output, 0.1
    switch.select = lambda position: (select(position), times.update(moved=time.perf_counter()))
    bench.generator.set_output = lambda on: (set_output(on), times.update({on: time.perf_counter()}))
    select(str(next(iter(bench.switching["standards"].values()))))
    Reflectometer(bench.generator, bench.detectors, **bench.switching).capture(FEW[0], count=2)
    assert times[True] - times["moved"] > 0.09


def test_another_instrument_that_answers_after_a_fault_is_refused(bench, calibration):
    read = bench.detectors.read

    def exchanged():
        bench.detectors.read, bench.generator.identity = read, "another generator"
        raise InstrumentError("no reply")

    bench.detectors.read = exchanged
    with pytest.raises(InstrumentError, match="another generator"):
        meter_on(bench, calibration).measure(FEW[0])


@pytest.fixture(scope="module")
def ports_served(calibration, tmp_path_factory):
    """The page's and SCPI's ports of `sixport serve`, on a bench file with a level and no max_level."""
    folder = tmp_path_factory.mktemp("served")
    calibration.save(folder / "bench.cal")
    with EmulatedLab(SimulatedBench()) as lab:
        lab.tables["generator"].pop("max_level", None)
        lab.tables["generator"]["level"] = "-6 dBm"
        (folder / "bench.toml").write_text(lab.bench_file(), encoding="utf-8")
        with running(
            "serve", "--bench=bench.toml", "--cal=bench.cal", "--port=0", "--scpi-port=0", cwd=folder
        ) as server:
            page, scpi = server.stderr.readline(), server.stderr.readline()
            yield urlsplit(page.split()[1]).port, int(scpi.split("::")[2])


def test_without_max_level_a_client_cannot_raise_the_level(ports_served):
    with socket.create_connection(("127.0.0.1", ports_served[1]), timeout=60) as client:
        client.sendall(b"SOUR:POW -7;POW -5;POW?;:SYST:ERR?\n")
        assert client.makefile().readline().startswith("-7;-222")


def test_a_client_that_floods_the_port_while_it_waits_is_dropped(ports_served):
    with socket.create_connection(("127.0.0.1", ports_served[1]), timeout=20) as client, suppress(ConnectionError):
        client.sendall(b"SWE:POIN 901;:AVER:COUN 1000;STAT ON;:INIT;*WAI\n" + b"*CLS\n" * 250_000)
        assert client.recv(100) == b""


def test_no_other_site_may_frame_the_page(ports_served):
    connection = http.client.HTTPConnection("127.0.0.1", ports_served[0], timeout=60)
    connection.request("GET", "/")
    assert "frame-ancestors 'none'" in connection.getresponse().getheader("Content-Security-Policy")
    connection.close()
