"""Standards and sweeps through the real drivers while the emulators misbehave.

python -m tests.benchmarks.faults [FAULTS [BENCHES AT A TIME]]
"""

import os
import random
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from contextlib import suppress
from functools import cache
from itertools import count

import numpy as np

from sixport_daq import InputError, InstrumentError, SixportWarning, calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.loop.routine import Routine, only_warn
from sixport_daq.reflectometer import engine_of
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import GENERATORS, READERS, SWITCHES, EmulatedLab
from sixport_daq.sim.emulators.meters import METERS
from sixport_daq.sim.emulators.wire import INSTRUMENT_FAULTS, WIRE_FAULTS
from tests.helpers import BAND, kit_readings, open_lab, rf_is_on

GRID = BAND[::4]
TIMEOUT = 0.15
HANG = 180.0
CONTACT = 0.001  # the RMS change of Γ from one closing of the simulated switch to the next, at its largest
FAILURES = ("wrong and unflagged", "under another's name", "hangs", "crashes", "RF left on", "moves with RF on")


def jumpy(frequency):
    """So different at each frequency that a stale reading cannot pass."""
    return 0.8 * np.exp(2.1j * frequency / (GRID[1] - GRID[0]))


@cache
def calibration(detector):
    """At the test port itself, so that a switch's paths count as part of each load."""
    kit = simulated_kit()
    return calibrate(kit_readings(SimulatedBench(detector=detector), kit, GRID), kit, detector=detector)


def truths(lab, frequency):
    """Γ at the test port, for each name."""
    if not (relays := lab.relays):
        return {"dut": jumpy(frequency)}
    at, wired = np.array([frequency]), relays.standards | relays.duts
    return {name: relays.paths[place](at, relays.load(place, at))[0] for name, place in wired.items()}


def judge(lab, points):
    counts = Counter(points=len(points))
    for point in points:
        limit = 5 * np.hypot(point.uncertainty, CONTACT if lab.relays else 0)
        near = {name for name, gamma in truths(lab, point.frequency).items() if abs(point.gamma - gamma) < limit}
        counts["flagged"] += bool(point.flags)
        counts["wrong and unflagged"] += not point.flags and point.load not in near
        counts["under another's name"] += bool(near) and point.load not in near
    return counts


def read_standards(meter, dice, progress, points):
    """The routine of a calibration, in any order, without the fit. All that it recorded is added to `points`."""
    engine, kit = engine_of(meter), simulated_kit()
    names = dice.sample(list(engine.rig.board.standards), 4)
    with engine.recording(None, False, {}) as recording:
        try:
            Routine(engine.rig, recording, kit, names, GRID[:3], [meter.level], 1, None, only_warn, progress).run()
        finally:
            if any(map(recording.measured, names)):
                points += solve(recording.readings(), meter.calibration)


def connected(lab, fitted):
    try:
        return open_lab(lab, fitted)
    except InputError as problem:  # at first contact, a model's name that was cut short looks like another model
        raise InstrumentError(str(problem)) from problem


def run(seed, most=3):
    """One bench, with faults from connecting to switching off: up to `most` for each point. Returns counts."""
    dice, counts, points = random.Random(seed), Counter(), []
    generator, reader = GENERATORS[seed % len(GENERATORS)], dice.choice([*READERS, "serial-adc", "scanner"])
    switch = dice.choice(SWITCHES) if seed % 3 else None
    bench = SimulatedBench(detector="power" if reader in METERS else "diode", dut=jumpy)
    fitted, started = calibration(bench.detectors.law), time.monotonic()
    with EmulatedLab(bench, generator, reader, switch=switch, pty=os.name == "posix" and dice.random() < 0.7) as lab:
        for table in {"generator", "detectors", "switch"} & lab.tables.keys():
            lab.tables[table]["timeout"] = f"{TIMEOUT} s"
        if reader != "scanner":
            lab.tables["detectors"]["zero_time" if reader in METERS else "boot_time"] = "0.6 s"
        instruments = list(dict.fromkeys([lab.generator, *lab.readers, *lab.switches]))
        if hostile := dice.random() < 0.5:
            lab.misconfigure()
            physics_of(bench).change(on=True)
        unplugged = dice.choice(instruments) if dice.random() < 0.08 else None

        def inject(*_):
            for _ in range(dice.randint(0, most)):
                instrument = dice.choice([lab.generator, dice.choice(lab.readers), *lab.switches * 2])
                instrument.lateness = dice.uniform(0.5, 4) * TIMEOUT
                fault = dice.choice(WIRE_FAULTS + INSTRUMENT_FAULTS)
                instrument.inject(fault, after=dice.choice([0, 2, dice.randrange(10), dice.randrange(20)]))

        inject()
        opened = finished = False
        with suppress(InstrumentError), connected(lab, fitted) as meter:
            opened = True
            if switch:
                read_standards(meter, dice, inject, points)
            for done, point in enumerate(meter.iter_sweep(frequencies=GRID), 1):
                points.append(point)
                inject()
                if unplugged and done == 3:
                    unplugged.unplugged = True
                    counts["faults"] += 1
            finished = True
        counts["faults"] += sum(instrument.faults_made for instrument in instruments)
        counts["faults of switches"] += sum(instrument.faults_made for instrument in lab.switches)
        left_on = rf_is_on(bench) and not lab.generator.unplugged
        counts["RF left on" if opened else "never connected, RF on as found"] += left_on
        if lab.relays:
            counts.update({"moves": lab.relays.moves, "moves with RF on": lab.relays.moves_with_rf})
    counts["hangs"] += time.monotonic() - started > HANG
    counts.update({"benches": 1, "with a switch": bool(switch), "hostile starts": hostile, "finished": finished})
    counts.update(judge(lab, points))
    return counts


def is_clean(counts):
    return not any(counts[failure] for failure in FAILURES)


def ignore_warnings():
    warnings.simplefilter("ignore", SixportWarning)


def main(wanted=1000, benches=32):
    """A bench mostly waits for its timeouts, so many run side by side."""
    total, seeds, running, started = Counter(), count(), {}, time.monotonic()
    calibration("power")  # this and the libraries are then ready in every process, where they are forked
    for seed in (0, len(GENERATORS) - 1):
        run(seed, most=0)
    calibration("diode")
    with ProcessPoolExecutor(benches, initializer=ignore_warnings) as pool:
        while running or total["faults"] < wanted:
            while len(running) < benches and total["faults"] < wanted:
                seed = next(seeds)
                running[pool.submit(run, seed)] = seed
            if not (ended := wait(running, HANG, FIRST_COMPLETED).done):
                print(f"seeds {sorted(running.values())} hang", flush=True)
                return False
            for future in ended:
                seed, crash = running.pop(future), future.exception()
                counts = Counter(crashes=1, benches=1) if crash else future.result()
                total.update(counts)
                if not is_clean(counts):
                    print(f"seed {seed}: {crash or dict(+counts)!r}", flush=True)
                if total["benches"] % 50 == 0:
                    print(f"{time.monotonic() - started:.0f} s: {dict(total)}", file=sys.stderr)
    print(*(f"{name}: {int(number)}" for name, number in total.items()), sep="\n")
    return is_clean(total)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
