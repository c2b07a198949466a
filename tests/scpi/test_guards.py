"""The port commands RF: who may use it, and when RF goes off."""

import re
import socket
import sys
from contextlib import suppress

import pytest

from sixport_daq.control.state import SweepSettings
from sixport_daq.scpi.server import LONGEST_LINE, MOST_CLIENTS
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import rf_is_on, running, sixport, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")
LONG = "SWE:POIN 901;:AVER:COUN 1000;STAT ON"


def dropped(connection):
    with suppress(ConnectionError):
        return connection.recv(100) == b""
    return True


@pytest.mark.parametrize("trigger", ["INIT:CONT ON", "INIT", "INIT;*OPC?\n*IDN?", "INIT;:CALC:DATA? SDATA"])
def test_rf_goes_off_when_the_client_is_gone(served, vna, trigger):
    assert (vna.query("*OPC?"), rf_is_on(served.bench)) == ("1", False)
    with served.socket() as client:
        client.sendall(f"{LONG};:{trigger}\n".encode())
        wait_for(lambda: rf_is_on(served.bench))
    wait_for(lambda: served.controller.state["activity"] == "idle")
    assert (vna.query("INIT:CONT?;:SYST:ERR:COUN?"), rf_is_on(served.bench)) == ("0;0", False)


@pytest.mark.parametrize("command", ["ABOR", "*RST", "OUTP OFF", "SENS:SWE:MODE HOLD"])
def test_stopping_is_complete_only_when_rf_is_off(served, vna, command):
    vna.write(f"{LONG};:INIT")
    wait_for(lambda: rf_is_on(served.bench))
    assert (vna.query(f"{command};*OPC?"), rf_is_on(served.bench)) == ("1", False)


def test_the_page_and_a_program_share_the_bench(served):
    controller = served.controller
    with controller.watched(lambda: None):
        controller.start(SweepSettings(2.3e9, 2.4e9, 3, -6))
        wait_for(lambda: controller.state["settings"]["points"] == 3)
        vna = served.open()
        assert vna.query("FREQ:STOP?;:SOUR:POW?;:OUTP OFF;:INIT;:SYST:ERR?").startswith("2400000000;-6;-221")
        assert controller.state["rf"] == "off"
        vna.write("OUTP ON;:INIT:CONT ON")
        wait_for(lambda: controller.state["rf"] == "on")
        controller.stop()
        wait_for(lambda: "stopped from the live page" in vna.query("SYST:ERR?"))
        assert (vna.query("INIT:CONT?"), controller.state["rf"]) == ("0", "off")


@pytest.mark.parametrize(
    "first",
    [
        b"POST / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r",
        b"GET /;:SWE:POIN 7; HTTP/1.1\r",
        b"POST /" + b"a" * 3 * LONGEST_LINE + b" HTTP/1.1\r",
        b"\x16\x03\x01\x02\x00\x01",
    ],
    ids=["post", "commands in the address", "long address", "tls"],
)
def test_what_a_browser_can_send_is_dropped_unread(served, vna, first):
    with served.socket() as client:
        client.sendall(first + b"\n:SWE:POIN 7;*IDN?\n")
        assert dropped(client)
    assert vna.query("SWE:POIN?") == "101"


def test_a_later_line_that_is_too_long_is_skipped_whole(vna):
    vna.query("*IDN?")
    vna.write("*CLS;" * 100_000 + ":SWE:POIN 7")
    vna.write_raw("SWE:POIN 8 µ\n".encode())
    assert re.fullmatch('101;-363,".*",-101,".*"', vna.query("SWE:POIN?;:SYST:ERR:ALL?"))


def test_clients_are_counted(served):
    assert [served.open().query("*OPC?") for _ in range(MOST_CLIENTS)] == ["1"] * MOST_CLIENTS
    assert dropped(served.socket())


def test_a_failed_instrument_is_reported_and_a_reset_reconnects(serve, calibration, here):
    (here / "bench.toml").write_text("[simulator]\n")
    served = serve("bench.toml", calibration)
    vna = served.open()
    served.controller._publisher.publish(fault="the generator does not answer: Γ is unknown.")
    assert vna.query("INIT;*TST?;:SYST:ERR?").startswith('1;-240,"Hardware error;*RST reconnects. the generator')
    assert vna.query("*RST;:SWE:POIN 2;:INIT;*WAI;*TST?;:SYST:ERR:COUN?") == "0;0"


def test_the_command_serves_emulated_instruments_without_the_web_extra(bench, calibration, here):
    script = "import sys; sys.modules['uvicorn'] = None; from sixport_daq.cli import main; main()"
    calibration.save("bench.cal")
    with EmulatedLab(bench) as lab:
        (here / "bench.toml").write_text(lab.bench_file())
        options = ("serve", "--bench", "bench.toml", "--cal", "bench.cal", "--scpi-port", 0)
        with running(*options, command=[sys.executable, "-c", script]) as process:
            host, port = re.search(r"TCPIP::(.*)::(\d+)::SOCKET", process.stderr.readline()).groups()
            with socket.create_connection((host, int(port))) as client:
                client.sendall(b"INIT:CONT ON\n")
                wait_for(lambda: rf_is_on(bench))
                process.terminate()
                process.wait(60)
                assert (host, rf_is_on(bench)) == ("127.0.0.1", sys.platform == "win32")
            assert "There is no page" in process.stderr.read()


def test_a_port_that_is_taken_is_named(served):
    run = sixport("serve", "--bench", "sim", "--port", 0, "--scpi-port", served.port)
    assert (run.status, "Choose another with --scpi-port" in run.err) == (2, True)
