import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tests run side by side, and the matrices are small
os.environ["MPLBACKEND"] = "agg"

import pytest
from hypothesis import settings

from sixport_daq import calibrate
from sixport_daq.loop.benches import simulated_kit
from sixport_daq.sim import SimulatedBench
from tests.helpers import BAND, kit_readings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def kit():
    return simulated_kit()


@pytest.fixture(scope="session")
def calibration(kit):
    """Of the default simulated bench."""
    return calibrate(kit_readings(SimulatedBench(), kit, BAND), kit, detector="diode")


@pytest.fixture
def bench():
    return SimulatedBench()
