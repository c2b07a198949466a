"""A trace of the controller holds what its views did, so it replays with none."""

import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from sixport_daq import InputError, replaying, tracing
from sixport_daq.control.controller import Controller
from sixport_daq.control.state import SweepSettings
from sixport_daq.drivers.tracing import ReplayDeparted
from sixport_daq.loop.batch import Wanted
from sixport_daq.results.limits import Limits, mask_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import BAND, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")
SETTINGS = SweepSettings(BAND[0], BAND[-1], 3, -3)


@contextmanager
def traced(bench, calibration, **options):
    with EmulatedLab(bench, **options) as lab:
        Path("bench.toml").write_text(lab.bench_file())
        with tracing("serve.trace"), closing(Controller("bench.toml", calibration, None)) as controller:
            yield controller, lab


def replayed(calibration):
    with replaying("serve.trace"), closing(Controller("serve.trace", calibration, None)) as controller:
        assert controller._replayed.wait(60)
        with pytest.raises(InputError, match="this is a replay"):
            controller.start(SETTINGS)
    return controller


def stop(controller):
    stopped = []
    controller.stop(lambda: stopped.append(True))
    wait_for(lambda: stopped)


def test_sweeps_that_are_cut_short_anywhere(here, bench, calibration):
    with traced(bench, None) as (live, _):
        live.use(calibration, "today.cal")
        wait_for(lambda: live.calibration)
        assert live.trigger(SETTINGS).ended.wait(60)
        with live.watched(lambda: None):
            for seconds in np.linspace(0, 0.1, 12):
                live.start(SETTINGS)
                time.sleep(seconds)
            stop(live)
            live.reconnect()
            live.start(SweepSettings(BAND[0], BAND[-1], 4, -6, 2))
            wait_for(lambda: (sweep := live.finished) and len(sweep) == 4)
        wait_for(lambda: live.state["activity"] == "idle")
    again = replayed(None)
    assert np.array_equal(again.finished.gamma, live.finished.gamma)
    assert again.state["sweeps"] == live.state["sweeps"]


def test_stop_while_the_reader_hangs(here, bench, calibration):
    with traced(bench, calibration, reader="scanner") as (live, lab), live.watched(lambda: None):
        live.start(SweepSettings(BAND[0], BAND[-1], 201, -3))
        wait_for(lambda: live.shown)
        lab.readers[0].lateness = 1.0
        lab.readers[0].inject("late")
        wait_for(lambda: lab.readers[0].faults_made)
        stop(live)
    assert "meanwhile" in Path("serve.trace").read_text()
    assert replayed(calibration).state["rf"] == "off"


def test_a_chosen_kit_a_batch_and_their_answers(here, bench, calibration, kit):
    def answer(number, *reply):
        wait_for(lambda: (asked := live.state.get("question")) and asked["number"] == number)
        live.answer(number, *reply)

    Path("limits.toml").write_text('[[limit]]\nstart = "2.65 GHz"\nstop = "2.7 GHz"\nmax_vswr = 1000\n')
    with traced(bench, calibration) as (live, _), live.watched(lambda: None):
        live.use_kit(kit, "chosen.toml")
        live.calibrate(SETTINGS)
        answer(1, "go")
        answer(2, "skip")
        wait_for(lambda: (asked := live.state.get("question")) and asked["number"] == 3)
        stop(live)
        live.batch("lot", Wanted(mask_of(Limits.load("limits.toml")), BAND[-3:], check_every=0))
        answer(4, "go", "A-1")
        answer(5, "stop")
        wait_for(lambda: live.state["activity"] == "idle")
    for left in Path().glob("sixport-*"):
        left.unlink()
    again = replayed(calibration)
    assert (again.state["kit"], again.state["batch"]["rows"]) == ("chosen.toml", live.state["batch"]["rows"])
    assert np.array_equal(again.finished.gamma, live.finished.gamma)


def test_a_departure_is_reported(here, bench, calibration):
    with traced(bench, calibration) as (live, _):
        assert live.trigger(SETTINGS).ended.wait(60)
    path = Path("serve.trace")
    path.write_text(path.read_text().replace("POW -3.00", "POW -4.00"))
    with pytest.raises(ReplayDeparted, match=r"-4\.00"):
        replayed(calibration)
