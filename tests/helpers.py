"""Shared by tests, campaigns and benchmarks."""

import io
import os
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import pytest

from sixport_daq import Kit, Readings, Reflectometer, solve
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.calibration.known.standard import Standard
from sixport_daq.cli import main
from sixport_daq.core.intervals import distance_squared
from sixport_daq.core.readings import DETECTORS
from sixport_daq.sim.bench import LEVEL, physics_of
from sixport_daq.sim.devices import unknown_load

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"
BAND = np.linspace(2.2e9, 2.7e9, 21)
LEVELS = (-2, -5, -9, -14, -20)
COMMAND = [sys.executable, "-m", "sixport_daq"]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}
needs_pty = pytest.mark.skipif(os.name != "posix", reason="this system has no pseudo-terminals or POSIX signals")


def skip_for_want_of(what):
    """CI sets SIXPORT_NO_SKIPS, because a skipped test there would pass unseen."""
    (pytest.fail if os.environ.get("SIXPORT_NO_SKIPS") else pytest.skip)(what)


def example_with(name):
    """The file on the architecture page that has this name in it."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    return next(block for block in page.split("```") if block.startswith("py\n") and name in block).removeprefix("py\n")


def take_readings(bench, loads, frequency, levels=LEVELS, dark=8):
    """Straight from the simulator's physics, many at a time. `loads` holds each name's Γ at each frequency.

    Connections are perfect and time stands still. For a bench with effects, see `tests.benches`.
    """
    names, levels = list(loads), np.array(levels, dtype=float)
    gamma = np.array([np.broadcast_to(loads[name], len(frequency)) for name in names])
    celsius = np.array(bench.temperature)
    lit = [
        physics_of(bench).outputs(f, levels, g[None, :, None], celsius) for f, g in zip(frequency, gamma.T, strict=True)
    ]
    signal = np.concatenate([np.reshape(lit, (-1, 4)), physics_of(bench).dark(np.full(dark, celsius))])
    values = physics_of(bench).digitised(physics_of(bench).noisy(signal))
    hertz, load, level = (
        a.ravel() for a in np.meshgrid(frequency, np.array(names, dtype=object), levels, indexing="ij")
    )
    columns = [[*load, *names[:1] * dark], [*hertz, *[frequency[0]] * dark], [*level, *[-np.inf] * dark]]
    return Readings(*columns, values, bench.detectors.unit)


def true_gammas(kit, frequency):
    names = names_to_fit(kit)
    unknown = [name for name in names if kit.standards[name].kind == "unknown"]
    return {n: unknown_load(unknown.index(n))(frequency) if n in unknown else kit.gamma(n, frequency) for n in names}


def kit_readings(bench, kit, frequency, levels=LEVELS, **instead):
    return take_readings(bench, true_gammas(kit, frequency) | instead, frequency, levels)


def write_readings(path, readings):
    levels = ["off" if level == -np.inf else level for level in readings.level.tolist()]
    rows = zip(readings.load, readings.frequency.tolist(), levels, *(1000 * readings.values).T.tolist(), strict=True)
    with path.open("w") as file:
        file.write(f"load,frequency (Hz),level (dBm),{','.join(f'{name} (mV)' for name in DETECTORS)}\n")
        file.writelines(map("%s,%.0f,%s,%.4f,%.4f,%.4f,%.4f\n".__mod__, rows))


def make_kit(uncertainty=0.0, **standards):
    def standard(table):
        return Standard(**table if table["kind"] == "unknown" else {"uncertainty": uncertainty} | table)

    return Kit({name: standard(table) for name, table in standards.items()})


def part_of(kit, *names, **changes):
    standards = {name: kit.standards[name].model_copy(update=changes) for name in names or names_to_fit(kit)}
    return replace(kit, standards=standards)


def random_gamma(random, shape, largest=1.0):
    return largest * np.sqrt(random.random(shape)) * np.exp(2j * np.pi * random.random(shape))


@dataclass
class Score:
    rms: float
    honesty: float  # the actual error over the stated one
    chi2: np.ndarray
    sweep: object


def score(sweep, truth):
    chi2 = distance_squared(sweep.gamma - truth, sweep.covariance)
    return Score(np.sqrt(np.mean(np.abs(sweep.gamma - truth) ** 2)), np.sqrt(chi2.mean() / 2), chi2, sweep)


def try_out(bench, calibration, frequency=None, loads=8, seed=0, level=LEVEL):
    """Measure loads from all over the Smith chart."""
    frequency = calibration.frequency if frequency is None else frequency
    truth = random_gamma(np.random.default_rng(seed), (len(frequency), loads))
    readings = take_readings(bench, {f"load {n}": truth[:, n] for n in range(loads)}, frequency, [level], dark=0)
    return score(solve(readings, calibration), truth.ravel())


@dataclass
class Run:
    status: int
    out: str
    err: str


def sixport(*arguments, typed=""):
    """The command line, in this process."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), mock.patch("sys.stdin", io.StringIO(typed)):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as end:
            return Run(end.code, out.getvalue(), err.getvalue())


@contextmanager
def running(*arguments, command=COMMAND, **options):
    """The command line in a process of its own, which is gone afterwards."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    with subprocess.Popen([*command, *map(str, arguments)], env=ENVIRONMENT, encoding="utf-8", **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, seconds=60, pause=0.002):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(pause)
    return result


def open_lab(lab, calibration=None):
    """A Reflectometer on an EmulatedLab, by way of its bench file."""
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "bench.toml").write_text(lab.bench_file(), encoding="utf-8")
        return Reflectometer.open(path, calibration)


def rf_is_on(bench):
    return physics_of(bench).now.on
