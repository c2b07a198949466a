"""Simulated benches with mains hum and without: the error beside that of taking it for independent noise."""

import sys
import warnings
from contextlib import ExitStack
from itertools import cycle
from typing import NamedTuple
from unittest import mock

import numpy as np

from sixport_daq import CalibrationRejected, InputError, calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.core.arrays import as_xy
from sixport_daq.core.hum import DarkNoise
from sixport_daq.core.results import as_columns
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from tests.benches import random_devices, random_two_ports, read_kit, read_loads
from tests.helpers import LEVELS

WAIT = 0.0037  # seconds more for each row, so that the rows do not keep step with the mains
# Ports, detector, junction, and whether there are dark rows.
KINDS = [
    (1, "diode", "ring", True),
    (1, "diode", "engen", False),
    (2, "diode", "ring", True),
    (1, "log", "ring", True),
    (1, "diode", "correlator", True),
    (1, "diode", "li-bosisio", True),
    (1, "diode", "ring", False),
]


class Outcome(NamedTuple):
    rms: float
    honesty: float  # the error over the stated one
    inside: float  # the share of the parameters within their 95 % ellipse
    flagged: float
    said: str  # the notes and the warnings


def bench_with(ports, effects, detector="diode", junction="ring", seed=0):
    return (SimulatedBench, SimulatedDualBench)[ports - 1](junction, detector, seed=seed, effects=effects)


def calibrated(bench, size=5, dark=True):
    """At `size` frequencies, with or without `dark` rows."""
    kit = simulated_kit(bool(bench.feed))
    readings = read_kit(bench, kit, np.linspace(2.3e9, 2.6e9, size), wait=WAIT)
    return calibrate(readings if dark else readings[~readings.dark], kit, detector=bench.detectors.law)


def outcome(bench, calibration, dark=True, averages=1):
    ports = 2 if bench.feed else 1
    devices = (random_devices, random_two_ports)[ports - 1](np.random.default_rng(0), 40 // ports**2)
    readings = read_loads(bench, devices, calibration.frequency, LEVELS[1:2], averages, wait=WAIT)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        sweep = solve(readings if dark else readings[~readings.dark], calibration)
    truth = np.array([devices[load](hertz) for load, hertz in zip(sweep.load, sweep.frequency[:, None], strict=True)])
    error = as_xy(as_columns(sweep.s_matrix - truth.reshape(sweep.s_matrix.shape)))
    own = np.einsum("pkakb->pkab", sweep.covariance.reshape(len(error), ports**2, 2, ports**2, 2))
    chi2 = (error * np.linalg.solve(own, error[..., None])[..., 0]).sum(axis=-1)
    rms, flagged = np.sqrt(2 * np.mean(error**2)), np.mean(sweep.flag_bits > 0)
    said = [*calibration.notes, *(str(one.message) for one in warned)]
    return Outcome(rms, np.sqrt(chi2.mean() / 2), np.mean(chi2 < 5.99), flagged, "\n".join(said))


def as_independent():
    """While it is entered, no hum is found."""
    stack = ExitStack()
    stack.enter_context(mock.patch("sixport_daq.calibration.fitting.noise._new_hum", return_value=0.0))
    for module in ("fitting.noise", "known.screening", "applying.hum"):
        shown = mock.Mock(return_value=DarkNoise(0.0, 0.0))
        stack.enter_context(mock.patch(f"sixport_daq.calibration.{module}.dark_noise", shown))
    return stack


def tried(ports, detector, junction, dark, effects, seed):
    bench = bench_with(ports, effects, detector, junction, seed)
    try:
        return outcome(bench, calibrated(bench, dark=dark), dark)
    except (CalibrationRejected, InputError) as refusal:
        return Outcome(*[np.nan] * 4, str(refusal))


def main(count=21):
    print(
        "| Bench | Hum (mV) | Error | As independent | With none | Error / stated | Inside | Flagged | Named | False |"
    )
    for seed, kind, hum in zip(range(count), cycle(KINDS), cycle((1e-4, 4e-4, 2e-3)), strict=False):
        effects = {"hum": hum, "mains": (50, 60)[seed % 2]}
        clean, hummed = (tried(*kind, one, seed) for one in ({}, effects))
        with as_independent():
            plain = tried(*kind, effects, seed)
        cells = [kind, 1e3 * hum, *(f"{one.rms:.4f}" for one in (hummed, plain, clean)), f"{hummed.honesty:.2f}"]
        cells += [f"{hummed.inside:.0%}", f"{hummed.flagged:.0%}", *("mains" in one.said for one in (hummed, clean))]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
