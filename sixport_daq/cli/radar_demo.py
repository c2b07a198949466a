"""A radar's demo: a simulated target, followed with no calibration."""

from pathlib import Path

import numpy as np

from sixport_daq.cli.console import tell
from sixport_daq.cli.radar import motion_text
from sixport_daq.core.readings import DETECTORS
from sixport_daq.files.captures.table import FORMAT
from sixport_daq.files.sample_table import SampleTable
from sixport_daq.signals.radar.motion import displacement
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.echoes import radar_readings
from sixport_daq.sim.target import Target
from sixport_daq.summaries.motion import length_text

_FREQUENCY, _RATE, _SECONDS = 2.4e9, 500.0, 20


def show_target(folder: Path) -> None:
    target, time = Target(), np.arange(int(_RATE * _SECONDS)) / _RATE
    tell("Simulated radar: a target that swings and vibrates, a fading echo, four diodes and no calibration.")
    readings = radar_readings(SimulatedBench("li-bosisio"), target, _FREQUENCY, time)
    capture, result, picture = (folder / name for name in ("target.csv", "displacement.csv", "displacement.png"))
    headings = ["time (s)", *(f"{detector} (V)" for detector in DETECTORS)]
    with SampleTable(capture, FORMAT, {"frequency": _FREQUENCY}, headings) as table:
        table.add([time, *readings.T], np.zeros(len(time), dtype=int))
    motion = displacement(capture)
    print(motion_text(motion.summary()))
    error = min(np.std(sign * motion.displacement - target.motion(time)) for sign in (1, -1))
    print(f"Error against the simulator's truth: {length_text(float(error), 2)} RMS")
    motion.save(result)
    motion.plot(picture)
