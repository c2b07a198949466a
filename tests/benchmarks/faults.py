"""Sweeps through the real drivers while the emulators misbehave.

python -m tests.benchmarks.faults [FAULTS]
"""

import os
import random
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache

import numpy as np

from sixport_daq import InstrumentError, SixportWarning, calibrate
from sixport_daq.loop.benches import simulated_kit
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.emulators.lab import GENERATORS, READERS, EmulatedLab
from sixport_daq.sim.emulators.meters import METERS
from sixport_daq.sim.emulators.wire import INSTRUMENT_FAULTS, WIRE_FAULTS
from tests.helpers import BAND, kit_readings, open_lab, rf_is_on

GRID = BAND[::4]
TIMEOUT = 0.15
HANG = 60.0


def jumpy(frequency):
    """So different at each frequency that a stale reading cannot pass."""
    return 0.8 * np.exp(2.1j * frequency / (GRID[1] - GRID[0]))


@cache
def calibration(detector):
    kit = simulated_kit()
    return calibrate(kit_readings(SimulatedBench(detector=detector), kit, GRID), kit, detector=detector)


def run(seed):
    """One sweep, with faults from connecting to switching off. Returns counts of what happened."""
    dice, counts, points = random.Random(seed), Counter(), []
    generator, reader = GENERATORS[seed % len(GENERATORS)], dice.choice([*READERS, *READERS[:3]])
    bench = SimulatedBench(detector="power" if reader in METERS else "diode", dut=jumpy)
    fitted, started = calibration(bench.detectors.law), time.monotonic()
    with (
        EmulatedLab(bench, generator, reader, pty=os.name == "posix" and dice.random() < 0.7) as lab,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", SixportWarning)
        for table in ("generator", "detectors"):
            lab.tables[table]["timeout"] = f"{TIMEOUT} s"
        if reader != "scanner":
            lab.tables["detectors"]["zero_time" if reader in METERS else "boot_time"] = "0.6 s"
        instruments = [lab.generator, *lab.readers]

        def inject():
            instrument = dice.choice([lab.generator, dice.choice(lab.readers)])
            instrument.lateness = dice.uniform(0.5, 4) * TIMEOUT
            instrument.inject(
                dice.choice(WIRE_FAULTS + INSTRUMENT_FAULTS), after=dice.choice([0, 1, 2, dice.randrange(20)])
            )

        inject()
        unplugged = dice.choice(instruments) if dice.random() < 0.08 else None
        with suppress(InstrumentError), open_lab(lab, fitted) as meter:
            for point in meter.iter_sweep(frequencies=GRID):
                points.append(point)
                if dice.random() < 0.7:
                    inject()
                if unplugged and len(points) == 3:
                    unplugged.unplugged = True
                    counts["faults"] += 1
        counts["faults"] += sum(instrument.faults_made for instrument in instruments)
        counts["RF left on"] += rf_is_on(bench) and not lab.generator.unplugged
    counts["hangs"] += time.monotonic() - started > HANG
    counts["sweeps finished" if len(points) == len(GRID) else "sweeps ended by an error"] += 1
    counts["points"] += len(points)
    counts["flagged"] += sum(bool(point.flags) for point in points)
    counts["wrong and unflagged"] += sum(
        not point.flags and not abs(point.gamma - jumpy(point.frequency)) < 5 * point.uncertainty for point in points
    )
    return counts


def is_clean(counts):
    return not (counts["wrong and unflagged"] or counts["hangs"] or counts["RF left on"])


def main(wanted):
    total, seeds = Counter(), range(28)
    with ProcessPoolExecutor(4) as pool:
        while total["faults"] < wanted:
            for seed, counts in zip(seeds, pool.map(run, seeds, timeout=len(seeds) * HANG), strict=True):
                total.update(counts)
                if not is_clean(counts):
                    print(f"seed {seed}: {dict(counts)}")
            seeds = range(seeds.stop, seeds.stop + len(seeds))
    print(*(f"{name}: {count}" for name, count in total.items()), sep="\n")
    return is_clean(total)


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 1000))
