"""The controller on its own, as any view would use it."""

import threading
from contextlib import closing

import numpy as np
import pytest

from sixport_daq import InputError, calibrate, solve
from sixport_daq.control.controller import Controller
from sixport_daq.control.state import SweepSettings
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.control.dual import NODES, dual_bench_file, dual_calibration
from tests.helpers import BAND, kit_readings, rf_is_on, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")
SETTINGS = SweepSettings(BAND[0], BAND[-1], 21, -3)


def test_a_finished_sweep_is_solved_as_a_whole(controller, calibration):
    controller._jobs._simulator().temperature += 4  # drift shows only in the disagreement of many points
    with controller.watched(lambda: None):
        controller.start(SETTINGS)
        sweep = wait_for(lambda: (sweep := controller.finished) and len(sweep) == 21 and sweep)
    assert np.array_equal(sweep.covariance, solve(sweep.readings, calibration).covariance)
    assert sweep.metadata["settings"]["points"] == 21


def test_every_viewer_hears_of_changes_and_rf_goes_off_with_the_last(controller):
    first, second, bench = [], [], controller._jobs._simulator()
    with controller.watched(lambda: first.append(controller.state["rf"])):
        with controller.watched(lambda: second.append(controller.state["rf"])):
            controller.start(SweepSettings(BAND[0], BAND[-1], 3, -3, averages=100_000))
            wait_for(lambda: "on" in first and "on" in second and rf_is_on(bench))
        controller.notice("only the first hears this")
        heard = len(second)
        controller.dismiss()
        assert (len(second), controller.state["activity"]) == (heard, "sweeping")
    wait_for(lambda: controller.state["activity"] == "idle")
    assert (controller.state["rf"], rf_is_on(bench)) == ("off", False)


def test_a_calibration_takes_each_answer_once_and_yields_only_to_stop(controller, calibration):
    def question(number):
        return wait_for(lambda: (asked := controller.state.get("question")) and asked["number"] == number and asked)

    with controller.watched(lambda: None):
        controller.calibrate(SweepSettings(BAND[0], BAND[-1], 3, -3))
        assert "skip" in question(1)["choices"]
        with pytest.raises(InputError, match="under way"):
            controller.start(SETTINGS)
        controller.answer(1, "skip")
        controller.answer(1, "skip")
        second = question(2)
        controller.answer(2, "redo")
        assert question(3)["text"] != second["text"]
        controller.stop()
        wait_for(lambda: controller.state["activity"] == "idle")
    assert (controller.calibration, controller.state["question"]) == (calibration, None)


def test_a_simulated_calibration_is_resumed_too_and_leaves_no_file(controller, calibration, here):
    asked = {}

    def answer():
        if (question := controller.state.get("question")) and question["number"] not in asked:
            asked[question["number"]] = question["text"]
            controller.stop() if len(asked) == 3 else controller.answer(question["number"], "go")

    with controller.watched(answer):
        controller.calibrate(SweepSettings(BAND[0], BAND[1], 2, -3))
        wait_for(lambda: controller.state.get("interrupted") and controller.state["activity"] == "idle")
        controller.resume()
        wait_for(lambda: controller.calibration is not calibration and not controller.state["interrupted"])
    assert (len(asked), asked[3], list(here.iterdir())) == (8, asked[4], [])


def test_a_sweep_goes_on_inside_the_band_of_a_calibration_that_a_view_loads(controller, kit):
    narrow = calibrate(kit_readings(SimulatedBench(), kit, BAND[8:10]), kit, detector="diode")
    with controller.watched(lambda: None):
        controller.start(SETTINGS)
        wait_for(lambda: controller.finished)
        controller.use(narrow, "narrow.cal")
        sweep = wait_for(lambda: controller.calibration is narrow and controller.finished)
    assert sweep.metadata["calibration"]["identifier"] == narrow.identifier
    assert (*sweep.frequency[[0, -1]], controller.state["calibration"]["file"]) == (*BAND[8:10], "narrow.cal")


def test_a_calibration_of_another_kind_of_bench_is_refused_and_changes_nothing(controller, calibration, here):
    with pytest.raises(InputError, match=r"two\.cal is for a dual six-port, and this bench is one six-port"):
        controller.use(dual_calibration(), "two.cal")
    assert controller.calibration is calibration
    for settings, wrong, words in [
        ('[simulator]\ndetector = "power"', calibration, "is for readings in V"),
        ("[simulator]\ndual = true\nstates = 6", dual_calibration(), "without the feed's state"),
    ]:
        (here / "other.toml").write_text(settings)
        with closing(Controller("other.toml", wrong, None)) as other, pytest.raises(InputError, match=words):
            other.use(wrong, "bench.cal")
    controller._jobs._simulator().generator.frequency_range = (433e6, 433e6)
    with pytest.raises(InputError, match=r"is for 2\.2 GHz to 2\.7 GHz, and the generator gives 433 MHz"):
        controller.use(calibration, "bench.cal")


def test_a_dual_bench_is_calibrated_and_swept(here):
    with closing(Controller(dual_bench_file(here), dual_calibration(), None)) as controller:

        def answer():
            if asked := controller.state.get("question"):
                controller.answer(asked["number"], "go")

        assert (controller.state["ports"], controller.state["switch"]) == (2, None)
        with controller.watched(answer):
            controller.calibrate(SweepSettings(NODES[0], NODES[0], 1, -3))
            wait_for(
                lambda: controller.calibration is not dual_calibration() and controller.state["activity"] == "idle"
            )
            controller.start(SweepSettings(NODES[0], NODES[0], 1, -3))
            sweep = wait_for(lambda: controller.finished)
    assert np.abs(sweep.s - SimulatedDualBench(dut="isolator").truth(NODES[0])).max() < 0.02
    assert not list(here.glob("*.cal*"))


def test_a_correlators_top_level_does_not_rise_with_each_calibration(kit, here):
    with EmulatedLab(SimulatedBench("correlator", "log"), settling=0, conversion=0) as lab:
        lab.tables["generator"]["max_level"] = "5 dBm"
        (here / "bench.toml").write_text(lab.bench_file())
        with closing(Controller("bench.toml", None, kit)) as controller:

            def answer():
                if asked := controller.state.get("question"):
                    controller.answer(asked["number"], "go")

            with controller.watched(answer):
                for _ in range(2):
                    before = controller.calibration
                    controller.calibrate(SweepSettings(2.4e9, 2.4e9, 1, controller.state["settings"]["level"]))
                    wait_for(lambda old=before: controller.calibration is not old and controller.state["rf"] == "off")
                    assert controller.calibration.readings.level.max() == controller.state["settings"]["level"] == -2


def test_stop_switches_rf_off_while_the_detectors_cannot_be_interrupted(controller):
    bench, entered, released = controller._jobs._simulator(), threading.Event(), threading.Event()
    read = bench.detectors.read

    def hang():
        if rf_is_on(bench):
            entered.set()
            released.wait()
        return read()

    bench.detectors.read = hang
    run = controller.trigger(SweepSettings(BAND[0], BAND[0], 1, -3))
    try:
        wait_for(entered.is_set)
        controller.stop()
        wait_for(lambda: (controller.state["activity"], controller.state["rf"]) == ("idle", "off"), 20)
        assert not rf_is_on(bench)
    finally:
        released.set()
    wait_for(run.ended.is_set)
    assert (run.result, rf_is_on(bench)) == (None, False)  # what was read in the dark is no result
