"""A simulated day with no operator: real drivers, an emulated bench with a switch, and a room that warms and cools.

python -m tests.benchmarks.day [BENCHES]
"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sixport_daq import SixportWarning
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.core.intervals import ELLIPSE_95, distance_squared
from sixport_daq.loop.engine import Clock
from sixport_daq.reflectometer import engine_of
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import SWITCHES, EmulatedLab
from tests.helpers import open_lab

HOUR, DAY = 3600, 86_400
SWING = 4.0  # kelvins to either side
BAND = (2.3e9, 2.6e9)
LEAST_INSIDE = 0.92  # over all days, as the errors of one day share one kit


def living_room(bench):
    """The bench's own clock. While it waits, the temperature follows the time of day."""
    climate, mean = physics_of(bench).climate, bench.temperature

    def wait(seconds):
        climate.elapsed += seconds
        bench.temperature = float(mean + SWING * np.sin(2 * np.pi * climate.elapsed / DAY))

    return Clock(lambda: climate.elapsed, wait)


def run(seed, switch, detector="diode", effects=None, frequencies=5, interval=HOUR, recalibrating=True):
    """Returns the day's share of unflagged points inside their 95 % ellipse, RMS error and uncertainty, and flagged."""
    bench = SimulatedBench(detector=detector, seed=seed, effects=effects)
    every = {"calibrate_every": 8 * HOUR, "refresh_every": interval} if recalibrating else {}
    with (
        EmulatedLab(bench, switch=switch, settling=0, conversion=0) as lab,
        open_lab(lab) as meter,
        TemporaryDirectory() as folder,
    ):
        kit = meter.characterise(Path(folder) / "switch.toml", simulated_kit(), *BAND, frequencies)
        every |= {"verify_every": 4 * HOUR} if recalibrating and "check" in kit.standards else {}
        meter.calibrate(kit, *BAND, frequencies)
        engine_of(meter).clock = living_room(bench)
        sweeps = list(meter.series(*BAND, frequencies, repeat=DAY // interval + 1, interval=interval, **every))
        assert not lab.relays.moves_with_rf
    sound = np.concatenate([one.flag_bits == 0 for one in sweeps])
    error = np.concatenate([one.gamma - physics_of(bench).dut(one.frequency) for one in sweeps])[sound]
    covariance = np.concatenate([one.covariance for one in sweeps])[sound]
    inside = np.mean(distance_squared(error, covariance) < ELLIPSE_95**2)
    stated = np.sqrt(np.trace(covariance, axis1=1, axis2=2).mean())
    return inside, np.sqrt(np.mean(np.abs(error) ** 2)), stated, 1 - sound.mean()


def main(benches=4):
    warnings.simplefilter("ignore", SixportWarning)
    print("| Bench | Upkeep | Inside the 95 % ellipse, all days | Each day | RMS error | Stated | Flagged |")
    honest = True
    for detector, effects in (("diode", None), ("log", None), ("diode", "lab")):
        for recalibrating in (True, False):
            days = np.array(
                [
                    run(n, SWITCHES[n % len(SWITCHES)], detector, effects, recalibrating=recalibrating)
                    for n in range(benches)
                ]
            )
            cells = [
                f"{np.median(one):.3g} ({one.min():.3g} to {one.max():.3g})" for one in (days * [100, 1, 1, 100]).T
            ]
            names = [f"{effects or 'ideal'}, {detector}", "yes" if recalibrating else "no", f"{days[:, 0].mean():.1%}"]
            print(f"| {' | '.join(names + cells)} |", flush=True)
            honest &= not recalibrating or days[:, 0].mean() >= LEAST_INSIDE
    return honest


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
