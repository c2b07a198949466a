"""The controller on its own, as any view would use it."""

from contextlib import closing

import numpy as np
import pytest

from sixport_daq import InputError, solve
from sixport_daq.control.controller import Controller
from sixport_daq.control.state import SweepSettings
from tests.helpers import BAND, rf_is_on, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")
SETTINGS = SweepSettings(BAND[0], BAND[-1], 21, -3)


@pytest.fixture
def controller(calibration):
    with closing(Controller("sim", calibration, None)) as controller:
        yield controller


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
