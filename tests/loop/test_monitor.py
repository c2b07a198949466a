"""Γ against time."""

import subprocess
import sys

import numpy as np
import pytest

from sixport_daq import Point
from sixport_daq.loop.measuring import samples
from tests.helpers import ENVIRONMENT, SAMPLES


def slips(*gammas, times=(0,) * 9, flags=((),) * 9):
    points = (
        Point(1e9, gamma, {"noise": np.eye(2) * 1e-6}, flagged, "dut", time, 0, np.zeros(4), 50)
        for gamma, time, flagged in zip(gammas, times, flags, strict=False)
    )
    return ["phase-slip" in sample.flags for sample in samples(points.__next__, 0, len(gammas), None)]


@pytest.mark.parametrize("lost", [-0.5, 0.0, complex(np.nan, np.nan)])
def test_every_sample_after_a_slip_is_flagged(lost):
    assert slips(0.5, 0.5j, 0.5, lost, -0.5j, -0.5j) == [False] * 3 + [True] * 3


def test_a_target_that_appears_late_starts_the_count():
    assert slips(0.0, 0.5, 0.5j) == [True, False, False]


@pytest.mark.parametrize(("degrees_a_second", "lost"), [(900, True), (100, False), (0, False)])
def test_a_pause_in_which_the_target_could_turn_unseen_is_a_slip(degrees_a_second, lost):
    times = np.array([0, 0.001, 0.01, 0.41, 0.42])
    gammas = 0.5 * np.exp(1j * np.radians(degrees_a_second * times))
    assert slips(*gammas, times=times) == [False] * 3 + [lost] * 2


def test_noise_is_no_speed():
    assert not any(slips(0.5, 0.5 + 0.002j, 0.5, times=[0, 0.001, 10]))


def test_a_doubtful_first_sample_puts_the_displacement_in_doubt():
    assert slips(0.5, 0.5, 0.5, flags=[("unlocked",), ("unlocked",), ()]) == [False, False, True]
    assert not any(slips(0.5, 0.5, 0.5, flags=[(), ("unlocked",), ()]))


def test_no_library_loads_once_samples_are_being_taken():
    """With drivers of its own, as the simulator loads SciPy anyway."""
    script = f"""
import sys
from sixport_daq import Reflectometer
from sixport_daq.drivers import Detectors, Generator

class Source(Generator):
    on = False
    def tune(self, frequency, level): pass
    def set_output(self, on): self.on = on

class Board(Detectors):
    def read(self):
        if source.on:
            loaded.append(set(sys.modules))
        return [source.on * (volts + 1e-5 * len(loaded)) for volts in (0.0348, 0.101, 0.0316, 0.0343)]

source, loaded = Source(), []
with Reflectometer(source, Board(), {str(SAMPLES / "1" / "calibration.cal")!r}, level=-3) as meter:
    list(meter.monitor(2.41e9, count=2, averages=3))
print(sorted(set(sys.modules) - loaded[0]))
"""
    run = subprocess.run([sys.executable, "-c", script], env=ENVIRONMENT, capture_output=True, text=True)
    assert run.stdout == "[]\n", run.stderr
