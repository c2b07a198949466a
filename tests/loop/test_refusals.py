"""A refused call leaves every file as it was."""

import io
import sys

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sixport_daq import InputError, Reflectometer, read_readings
from sixport_daq.drivers.manual import ManualGenerator, ManualSettings
from sixport_daq.loop.routine import connect_by_hand
from tests.helpers import rf_is_on

pytestmark = pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")
EITHER = [{"frequencies": ["2.4 GHx"]}, {"frequencies": [99e9]}, {"averages": 0}, {"progress": "yes"}]
MISTAKES = {
    "calibrate": [
        *EITHER,
        {"redo": ["short", "opne"]},
        {"redo": ["offset-open"], "exclude": ["offset-open"]},
        {"exclude": ["opne"]},
        {"levels": [-3, 30]},
        {"connect": "relay"},
        {"on_doubt": "skip"},
        {"connect": connect_by_hand, "redo": ["short"]},  # and nobody is there
        {"levels": [-3, -4], "resume": True},
    ],
    "sweep": [*EITHER, {"name": ""}, {"target_uncertainty": 2}, {"averages": 2, "resume": True}],
}


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def meter(bench, kit, here, monkeypatch):
    """It has made both recordings."""
    monkeypatch.setattr(sys, "stdin", io.StringIO())
    with Reflectometer(bench.generator, bench.detectors, level=-3, max_level=0) as meter:
        meter.calibrate(kit, frequencies=[2.4e9], record="calibrate.csv")
        meter.sweep(frequencies=[2.4e9], record="sweep.csv")
        yield meter


@pytest.mark.parametrize("method", MISTAKES)
def test_a_refused_run_leaves_every_file_as_it_was(meter, bench, kit, here, method):
    before = files(here)
    sound = {"frequencies": [2.4e9], "record": f"{method}.csv"} | ({"kit": kit} if method == "calibrate" else {})

    @settings(max_examples=100, suppress_health_check=list(HealthCheck))
    @given(st.lists(st.sampled_from(MISTAKES[method]), min_size=1, max_size=2), st.booleans())
    def refused(mistakes, resume):
        with pytest.raises(InputError):
            getattr(meter, method)(**sound | {"resume": resume} | mistakes[-1] | mistakes[0])
        assert files(here) == before
        assert not rf_is_on(bench)

    refused()


def test_so_does_a_sweep_whose_operator_is_not_there(meter, bench, here):
    before, source = files(here), ManualGenerator(ManualSettings(driver="manual", level=-3))
    with (
        Reflectometer(source, bench.detectors, meter.calibration, level=-3) as manual,
        pytest.raises(InputError, match="nobody answered"),
    ):
        manual.sweep(frequencies=[2.4e9], record="sweep.csv")
    assert files(here) == before


def test_a_run_that_is_interrupted_at_once_does_not_resume_the_one_before(meter, kit):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        meter.calibrate(kit, frequencies=[2.4e9], record="calibrate.csv", resume=True, redo="short", connect=interrupt)
    left = read_readings("calibrate.csv")
    assert {"short", "open"} & set(left.load[~left.dark]) == {"open"}
