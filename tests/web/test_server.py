import http.client
import json
import socket
from urllib.parse import urlsplit

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import rf_is_on, sixport, wait_for
from tests.web.tabs import START, tab, until


@pytest.fixture
def served(serve, bench, calibration, here):
    calibration.save("bench.cal")
    with EmulatedLab(bench) as lab:
        (here / "bench.toml").write_text(lab.bench_file())
        yield serve("--bench", "bench.toml", "--cal", "bench.cal")


def test_foreign_hosts_and_origins_and_bad_commands_are_refused(served, bench):
    address = served[0]

    def status(path="/", **headers):
        connection = http.client.HTTPConnection("127.0.0.1", urlsplit(address).port, timeout=30)
        connection.request("POST" if "upload" in path else "GET", path, headers=headers)
        return connection.getresponse().status

    assert status() == status(Host="localhost:1234") == status("/download/bench.cal") == 200
    assert (
        status(Host="bench.example") == status(Host="127.0.0.1.example") == status(Origin="http://bench.example") == 403
    )
    assert status("/../server.py") == status("/download/sweep.s1p") == 404
    assert status("/upload/limits", Origin="http://bench.example") == 403
    assert (status("/upload/limits"), status("/upload/limits", **{"Content-Length": "2000000"})) == (400, 413)
    for origin in ("http://bench.example", "null", "http://127.0.0.1:1"):
        with pytest.raises(InvalidStatus), tab(address, origin=origin):
            pass
    with tab(address, origin=address.rstrip("/")) as connection:
        for text in ("{", "[]", b"x", '{"do": "launch"}', json.dumps(START | {"points": 10**9})):
            connection.send(text)
            until(connection, lambda message: message["refusal"])
    assert not rf_is_on(bench)


def test_rf_goes_off_with_the_last_tab(served, bench):
    with tab(served[0]) as second:
        with tab(served[0]) as first:
            first.send(json.dumps(START))
            wait_for(lambda: rf_is_on(bench))
        message = until(second, lambda message: len((message.get("trace") or {}).get("re", [])) > 150)
        assert message["state"]["rf"] == "on"
    wait_for(lambda: not rf_is_on(bench))
    with tab(served[0]) as third:
        assert until(third, lambda message: message["state"]["activity"] == "idle")["state"]["rf"] == "off"


def test_rf_goes_off_when_the_last_tab_freezes(served, bench):
    with tab(served[0]) as frozen:
        frozen.send(json.dumps(START | {"averages": 100}))
        wait_for(lambda: rf_is_on(bench))
        wait_for(lambda: not rf_is_on(bench))
        with pytest.raises(ConnectionClosed):
            until(frozen, lambda _: False)


@pytest.mark.parametrize("wait", ["averages", "settling", "one reading"])
def test_stop_does_not_wait_for_the_point(serve, bench, calibration, here, wait):
    calibration.save("bench.cal")
    with EmulatedLab(bench, conversion=0.2 if wait == "averages" else 0.001) as lab:
        lab.tables["generator"]["settling"] = "2 s" if wait == "settling" else "1 ms"
        lab.tables["detectors"]["timeout"] = "1 h"
        (here / "bench.toml").write_text(lab.bench_file())
        with tab(serve("--bench", "bench.toml", "--cal", "bench.cal")[0]) as connection:
            connection.send(json.dumps(START | {"averages": 1000}))
            wait_for(lambda: rf_is_on(bench))
            lab.readers[0].unplugged = wait == "one reading"
            connection.send('{"do": "stop"}')
            until(connection, lambda message: message["state"]["activity"] == "idle" and not rf_is_on(bench))
            assert physics_of(bench).now.frequency == 2.3e9


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        run = sixport("serve", "--bench", "sim", "--port", taken.getsockname()[1])
    assert run.status == 2
    assert "--port" in run.err
