"""The whole path of a dual six-port in one command, on emulated instruments."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sixport_daq.cli.console import progress_bar, tell
from sixport_daq.loop.benches import simulated_kit
from sixport_daq.reflectometer import Reflectometer
from sixport_daq.results.two_port_sweep import TwoPortSweep
from sixport_daq.sim import SimulatedDualBench
from sixport_daq.sim.dual.lab import EmulatedDualLab
from sixport_daq.summaries.words import summary_text

_SPAN = "2 GHz", "2.9 GHz"
_LEVELS = (-2, -8, -16)  # dBm; fewer than usual, as nobody wants to wait for a demo


def show_filter(folder: Path) -> None:
    bench = SimulatedDualBench()
    with EmulatedDualLab(bench, settling=0.0005, conversion=0.0005) as lab, TemporaryDirectory() as scratch:
        (bench_file := Path(scratch) / "bench.toml").write_text(lab.bench_file(), encoding="utf-8")
        with Reflectometer.open(bench_file) as meter:
            tell("Simulated dual bench: a SCPI generator and two serial ADCs, one of which switches the feed.")
            with progress_bar("Calibrating") as bar:
                calibration = meter.calibrate(simulated_kit(dual=True), *_SPAN, 10, levels=_LEVELS, progress=bar)
            print(f"Calibrated with {len(calibration.standards)} standards, from {len(calibration.readings)} readings")
            with progress_bar("Sweeping") as bar:
                sweep = meter.sweep(*_SPAN, 73, name="simulated filter", progress=bar)
    assert isinstance(sweep, TwoPortSweep)
    error = np.abs(sweep.s - bench.truth(sweep.frequency))
    print(summary_text(sweep.summary()))
    print(f"Error of S against the simulator's truth: {np.sqrt(np.mean(error**2)):.4f} RMS, {error.max():.4f} at most")
    sweep.save(folder / "filter.s2p")
    sweep.plot(folder / "filter.png")
