"""How speed is measured: each way in turn, round after round, so that a busy spell slows a baseline too."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np

from sixport_daq import calibrate
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedBench
from tests.helpers import COMMAND, ENVIRONMENT, kit_readings

# A child's peak memory includes that of the process that started it, so a small one does the starting.
_WATCHER = (
    "import resource, subprocess, sys;"
    "status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode;"
    "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
    "print(used.ru_utime + used.ru_stime, used.ru_maxrss); sys.exit(status)"
)
_ONE_CORE = ENVIRONMENT | dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")


def median_and_range(values, form):
    if not (values := [value for value in values if not np.isnan(value)]):
        return "-"
    return "{1:{form}} ({0:{form}} to {2:{form}})".format(*np.percentile(values, [0, 50, 100]), form=form)


@dataclass(frozen=True)
class Figure:
    """One value for each round. The median is held against the target."""

    what: str
    against: str
    values: np.ndarray
    least: float = 0.0
    most: float = np.inf

    @property
    def holds(self):
        return self.least <= np.median(self.values) <= self.most

    def __str__(self):
        measured = median_and_range(self.values, ".0f" if np.median(self.values) >= 20 else ".2f")
        target = f"At least {self.least:g}" if self.least else f"At most {self.most:g}"
        return f"| {self.what} | {self.against} | {measured} | {target}{'' if self.holds else ': MISSED'} |"


def timed(action, clock=time.perf_counter):
    started = clock()
    action()
    return clock() - started


def interleaved(rounds, *ways):
    """(ways, rounds, ...) of what each way returns."""
    return np.array([[way() for way in ways] for _ in range(rounds)]).swapaxes(0, 1)


def command_cost(*arguments, command=COMMAND):
    """Processor seconds on one core, and peak megabytes. Where the system does not tell, the clock's seconds."""
    line = [*command, *map(str, arguments)]
    if os.name != "posix":
        return timed(lambda: subprocess.run(line, env=_ONE_CORE, capture_output=True, check=True)), np.nan
    watched = [sys.executable, "-c", _WATCHER, *line]
    seconds, peak = subprocess.check_output(watched, env=_ONE_CORE, stderr=subprocess.PIPE).split()
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6


def grid(points):
    return np.linspace(2.2e9, 2.7e9, points)


def calibration_of(detector="diode", points=41):
    kit = simulated_kit()
    return calibrate(kit_readings(SimulatedBench(detector=detector), kit, grid(points)), kit, detector=detector)
