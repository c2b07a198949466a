import gc
import os
import signal
from functools import cache

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tests run side by side, and the matrices are small
os.environ["MPLBACKEND"] = "agg"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that a test starts compiles the package anew

import pytest
import typer.main
from hypothesis import settings

from sixport_daq import calibrate
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedBench
from tests.helpers import BAND, kit_readings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would each process that a test starts and interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

gc.set_threshold(50_000)  # the default searches for garbage after every 700 new objects

# Typer builds the parser of every command at each call. A user's process makes one call, and this one hundreds.
typer.main.get_command = cache(typer.main.get_command)


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays, and need not be searched for garbage again and again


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
