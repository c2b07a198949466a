"""A near-field scan in one command, on the simulator."""

from pathlib import Path

import numpy as np

from sixport_daq.cli.console import progress_bar, tell
from sixport_daq.loop.benches import simulated_kit
from sixport_daq.reflectometer import Reflectometer, engine_of
from sixport_daq.results.solving import solve
from sixport_daq.results.sweep import Sweep
from sixport_daq.sim.bench import LEVEL, SimulatedBench
from sixport_daq.sim.emulators.control import LocalHandler
from sixport_daq.summaries.words import summary_text

_BAND, _ROW = ("2.41 GHz", "2.48 GHz"), 26


def show_surface(folder: Path) -> None:
    bench = SimulatedBench(dut="surface")
    with Reflectometer(bench.generator, bench.detectors, level=LEVEL) as meter:
        engine_of(meter).handler = LocalHandler(bench)
        tell("Simulated bench: a resonant probe that drifts, over an inlay, a resistive film and a cracked track.")
        with progress_bar("Calibrating") as bar:
            calibration = meter.calibrate(simulated_kit(), *_BAND, 5, progress=bar)
        with progress_bar("Scanning") as bar:
            scan = meter.scan(
                bench.move,
                x=f"0mm:10mm:{_ROW}",
                y=f"0mm:10mm:{_ROW}",
                start=_BAND[0],
                stop=_BAND[1],
                points=8,
                reference=(0, 0),
                reference_every=_ROW,
                name="simulated surface",
                progress=bar,
            )
    print(summary_text(scan.summary()))
    assert scan.readings is not None
    drifting = solve(scan.readings[scan.readings.visit == 0], calibration)
    assert isinstance(drifting, Sweep)
    truth = bench.truth(scan.frequency, scan.position)
    errors = [np.sqrt(np.mean(np.abs(one.gamma - truth) ** 2)) for one in (scan, drifting)]
    print("Error of Γ against the simulator's truth: {:.4f} RMS, and {:.4f} with the drift left in".format(*errors))
    scan.save(folder / "surface.csv")
    scan.plot(folder / "surface.png")
    scan.plot(folder / "surface.resonance.png", kind="resonance")
