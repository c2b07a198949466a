"""Simulated benches whose kits have papers, calibrated once for all tests."""

import re
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from sixport_daq import Kit, Reflectometer
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from tests.helpers import LEVELS, ROOT

GRID = [2.4e9, 2.45e9, 2.5e9]
TOP = 'serial = "K-0421"\ncertificate = "C-118"\ndue = 2999-06-30\n'


def kit_text(ports=1, top=TOP, **more):
    """Each standard's serial is like SN-open. `more` has further lines for some."""
    text = (ROOT / "config" / "kits" / f"simulated{'-dual' * (ports == 2)}.toml").read_text(encoding="utf-8")
    return top + re.sub(r"\[standards\.(.*)\]", lambda m: f'{m[0]}\nserial = "SN-{m[1]}"\n{more.get(m[1], "")}', text)


def kit_of(text):
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "kit.toml").write_text(text, encoding="utf-8")
        return Kit.load(path)


def meter_on(ports, calibration=None):
    bench = (SimulatedBench, SimulatedDualBench)[ports - 1]()
    return Reflectometer(bench.generator, bench.detectors, calibration, level=-3, max_level=0, feed=bench.feed)


@cache
def calibrated(ports):
    stated = {"operator": "first shift", "temperature": "296.15 K"}
    return meter_on(ports).calibrate(kit_of(kit_text(ports)), frequencies=GRID, levels=LEVELS[::ports], **stated)


@cache
def measured(ports):
    """A verification, and a device's sweep."""
    return meter_on(ports, calibrated(ports)).verify("check"), meter_on(ports, calibrated(ports)).sweep(
        GRID[0], GRID[-1], 11
    )


def write_bench(ports=1, lab=""):
    """In the working folder, with its calibration."""
    Path("bench.toml").write_text(f"[simulator]\ndual = {str(ports == 2).lower()}\n[lab]\n{lab}", encoding="utf-8")
    calibrated(ports).save("bench.cal")
    return "--bench", "bench.toml", "--cal", "bench.cal"
