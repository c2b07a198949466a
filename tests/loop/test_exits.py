"""However a program ends, and whichever thread measures, RF is off afterwards."""

import json
import re
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest

from sixport_daq import InstrumentError, Reflectometer
from sixport_daq.benches.opening import load_bench
from sixport_daq.loop.connection import Cancelled
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import needs_pty, open_lab, rf_is_on, running, wait_for
from tests.web.tabs import START, tab, until

# It measures for ever. A line on standard input says how it is to end.
SCRIPT = """
import atexit, ctypes, os, sys, threading, time
from unittest.mock import Mock

tries = []

@atexit.register
def linger():  # after the package's exit handler, a thread has its chances to switch on again
    enough = len(tries) + 5
    while sys.argv[1] == "daemon" and len(tries) < enough:
        time.sleep(0.01)

import sixport_daq as daq

def end(way):
    if way == "exception":
        raise RuntimeError("a bug")
    if way == "console":  # as Windows does when its window is closed
        from sixport_daq.loop import exits
        exits._watch_console(kernel := Mock(), ctypes.CFUNCTYPE)
        closing = threading.Thread(target=kernel.SetConsoleCtrlHandler.call_args[0][0], args=(2,))
        closing.start()
        closing.join()
        os._exit(0)
    sys.exit(0)

typed = []
if sys.argv[2] in ("exception", "exit", "console"):
    threading.Thread(target=lambda: typed.append(input()), daemon=True).start()

def measure():
    global points  # so that nothing tidies up when the thread ends
    points = daq.Reflectometer.open("bench.toml", "bench.cal").monitor("2.4 GHz")
    while not typed:
        next(points)
    end(typed[0])

def persist():
    meter = daq.Reflectometer.open("bench.toml", "bench.cal")
    while True:
        try:
            for _ in meter.monitor("2.4 GHz"):
                tries.append("measured")
        except BaseException:
            tries.append("refused")
            time.sleep(0.01)

async def tick(server, _):
    return end(typed[0]) if typed else server.should_exit

if sys.argv[1] == "main":
    measure()
elif sys.argv[1] == "worker":
    threading.Thread(target=measure).start()
    if sys.argv[2] == "SIGINT":
        time.sleep(60)
elif sys.argv[1] == "daemon":
    threading.Thread(target=persist, daemon=True).start()
    while not typed:
        time.sleep(0.01)
    end(typed[0])
else:
    import uvicorn
    from sixport_daq.cli import main
    uvicorn.Server.on_tick = tick
    main(["serve", "--port", "0", "--bench", "bench.toml", "--cal", "bench.cal"])
"""
SIGNALS = {"SIGINT": 130, "SIGTERM": 143, "SIGHUP": 129}
WAYS = [
    *((place, way) for place in ("main", "worker", "serve") for way in ("exception", "exit", "SIGINT", "SIGTERM")),
    *(("daemon", way) for way in ("exit", "console", "SIGHUP")),
    *(("sweep", way) for way in ("SIGINT", "SIGTERM")),
    ("serve", "SIGHUP"),
]


def scripted(lab, place, way):
    return running("-c", SCRIPT, place, way, command=[sys.executable], stdin=subprocess.PIPE)


def sweeping(*_):
    return running("sweep", "--bench", "bench.toml", "--cal", "bench.cal", "--points", 50_000, "-o", "x.s1p")


@contextmanager
def serving(lab, place, way):
    """The first connection fails, so it is the server's worker that connects."""
    lab.generator.unplugged = True
    with scripted(lab, place, way) as process, tab(re.search(r"http://\S+", process.stderr.readline())[0]) as page:
        assert until(page, lambda message: message["state"]["fault"])["state"]["rf"] == "unknown"
        lab.generator.unplugged = False
        page.send('{"do": "reconnect"}')
        until(page, lambda message: not message["state"]["fault"])
        page.send(json.dumps(START | {"averages": 1000}))
        yield process


@pytest.mark.parametrize(
    ("place", "way"), [pytest.param(*case, marks=[needs_pty] * (case[1] in SIGNALS)) for case in WAYS]
)
def test_rf_is_off_however_the_program_ends(bench, calibration, here, place, way):
    calibration.save("bench.cal")
    with EmulatedLab(bench) as lab:
        lab.tables["generator"]["timeout"] = "0.3 s" if place == "serve" else "2 s"
        (here / "bench.toml").write_text(lab.bench_file())
        with {"sweep": sweeping, "serve": serving}.get(place, scripted)(lab, place, way) as process:
            wait_for(lambda: rf_is_on(bench), pause=0.01)
            if way in SIGNALS:
                process.send_signal(getattr(signal, way))
                process.wait(timeout=60)
            errors = process.communicate(None if way in SIGNALS else way + "\n", timeout=60)[1]
        assert not rf_is_on(bench)
    assert "MAY STILL" not in errors
    if place == "sweep":
        assert (process.returncode, "--resume" in errors) == (SIGNALS[way], True)
    if way == "console" or (way in SIGNALS and (way != "SIGINT" or place in ("sweep", "serve"))):
        assert "Traceback" not in errors


def test_a_thread_that_outlives_the_main_one_can_be_the_first_to_use_the_package():
    script = """
import threading, sixport_daq as daq

def late():
    threading.main_thread().join()
    from concurrent.futures import ThreadPoolExecutor  # as SciPy does, though not every version of it
    print(daq.Reflectometer.__name__)

threading.Thread(target=late).start()
"""
    with running("-c", script, command=[sys.executable]) as process:
        assert process.communicate(timeout=60) == ("Reflectometer\n", "")
    assert process.returncode == 0


def test_at_exit_rf_does_not_wait_for_a_driver_that_hangs(bench, calibration):
    reading, may_return, read = threading.Event(), threading.Event(), bench.detectors.read

    def hanging():
        if rf_is_on(bench):
            reading.set()
            may_return.wait(60)
        return read()

    bench.detectors.read = hanging
    with Reflectometer(bench.generator, bench.detectors, calibration) as meter:
        worker = threading.Thread(target=meter.measure, args=("2.4 GHz",))
        worker.start()
        assert reading.wait(60)
        meter._rig._shut_down()
        assert (rf_is_on(bench), worker.is_alive()) == (False, True)
        may_return.set()
        worker.join()


def test_rf_may_be_on_until_the_generator_has_said_otherwise(bench, here):
    with EmulatedLab(bench) as lab:
        lab.tables["generator"]["timeout"] = "0.1 s"
        (here / "bench.toml").write_text(lab.bench_file())
        setup = load_bench("bench.toml")
        meter, lab.generator.unplugged = Reflectometer(setup.generator, setup.detectors), True
        assert meter.rf_may_be_on
        with pytest.raises(InstrumentError, match="no reply"), meter:
            pass
        assert meter.rf_may_be_on
    with Reflectometer(bench.generator, bench.detectors) as meter:
        assert not meter.rf_may_be_on


@pytest.mark.filterwarnings("error::sixport_daq.SixportWarning")
@pytest.mark.parametrize("reader", ["n1914a", "nrp", "scanner"])
def test_a_long_reading_is_cancelled_and_the_next_is_sound(reader):
    bench = SimulatedBench(detector="diode" if reader == "scanner" else "power")
    with EmulatedLab(bench, reader=reader, conversion=0.01) as lab:
        lab.tables["detectors"] |= {"timeout": "0.3 s"} | ({"nplc": 40} if reader == "scanner" else {"averages": 200})
        checks = []

        def unwanted():
            checks.append(rf_is_on(bench))
            return sum(checks) > 3

        with open_lab(lab) as meter:
            with pytest.raises(Cancelled), meter._rig.cancel_when(unwanted), meter._rig.switching_off():
                meter._rig.read("dut", 2.2e9, -3)
            assert not rf_is_on(bench)
            with meter._rig.switching_off():
                [row] = meter._rig.read("dut", 2.7e9, -3)
                assert row.values == pytest.approx(physics_of(bench).sample(), rel=0.01)
