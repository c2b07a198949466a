"""How many powers of simulated benches lie within their 95 % interval, and how large their errors are.

python -m tests.benchmarks.power [BENCHES] [CASE ...]

A sensor's own error is one number for each bench, and often the largest. The cases with an exact sensor leave it out,
and so test all the rest.
"""

import sys
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sixport_daq import CalibrationRejected, calibrate
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.refresh import refresh_standards
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.bench import physics_of
from tests.benches import dual_standards_of, random_devices, random_two_ports, read_kit, read_loads, wait

GRID = np.array([2.35e9, 2.4e9, 2.45e9])
LEVELS = (-12.0, -6.0, 0.0)
DETECTORS = ("diode", "log", "power")
MISMATCHED = {"sensor_match": 0.2, "source_match": 0.3}
EXACT = MISMATCHED | {"sensor_error": 0.0}


class Case(NamedTuple):
    effects: dict
    junction: str = "ring"
    sensor: str = ""  # a dual six-port's load
    between: bool = False
    refreshed: bool = False
    share: float = 1.0  # of the benches


CASES = {
    "matched": Case({}),
    "mismatched": Case(MISMATCHED),
    "exact": Case(EXACT),
    "lab": Case(MISMATCHED | {"preset": "lab"}, share=0.3),
    "between": Case(EXACT, between=True, share=0.3),
    "correlator": Case(EXACT, "correlator", share=0.2),
    "refreshed": Case(EXACT | {"warming": 5.0}, refreshed=True, share=0.2),
    "dual-1": Case(EXACT, sensor="sensor/load", share=0.1),
    "dual-2": Case(EXACT, sensor="load/sensor", share=0.1),
    "student": Case({"preset": "student", "second_harmonic": "-45 dBc", "third_harmonic": "off"}, share=0.3),
    "unfiltered": Case({"preset": "student"}, share=0.3),
}


def kit_with_sensor(dual, uncertainty=None):
    kit = simulated_kit(dual, sensor=True)
    stated = {} if uncertainty is None else {"power_uncertainty": uncertainty}
    return replace(kit, standards=kit.standards | {"sensor": kit.standards["sensor"].model_copy(update=stated)})


def read_standards(bench, kit, frequency, sensor, dual_levels=(-15, -10, -5, 0)):
    """On a dual bench, the `sensor` is connected as that load."""
    if not bench.feed:
        return read_kit(bench, kit, frequency)
    names = [sensor if name == "sensor" else name for name in dual_standards_of(kit)]
    ports = {sensor: [sensor.split("/").index("sensor")]}
    return read_loads(bench, dual_standards_of(kit, names), frequency, dual_levels, standards=True, sensors=ports)


def errors_of(bench, calibration, loads, frequency, levels=LEVELS):
    """The errors in dB and their uncertainties, each (2, points): of the incident and of the absorbed power."""
    points = record_of(calibration).solve(read_loads(bench, loads, frequency, levels), by_level=True)
    truth = np.empty((2, len(points)))
    for name, load in loads.items():
        bench.connect(load)
        where = points.frequency[own := points.load == name], points.level[own]
        if bench.feed:
            states = physics_of(bench).feed.states
            truth[0, own] = np.max([bench.true_power(*where, state).incident[:, 0] for state in states], 0)
            truth[1, own] = truth[0, own] + 10 * np.log10(1 - np.abs(load(where[0])[:, 0, 0]) ** 2)
        else:
            truth[:, own] = bench.true_power(*where)
    power = points.power
    return np.array([power.incident, power.absorbed]) - truth, np.array([power.u_incident, power.u_absorbed])


def trial(case, seed):
    kind = SimulatedDualBench if case.sensor else SimulatedBench
    bench = kind(junction=case.junction, detector=DETECTORS[seed % 3], seed=seed, effects=case.effects)
    kit = kit_with_sensor(bool(case.sensor), case.effects.get("sensor_error"))
    grid = GRID if case.between else GRID[:2]
    try:
        calibration = calibrate(read_standards(bench, kit, grid, case.sensor), kit, detector=DETECTORS[seed % 3])
    except CalibrationRejected:
        print(f"seed {seed}: the calibration was rejected")
        return np.empty((2, 2, 0))
    if case.refreshed:
        wait(bench, 7200)
        few = replace(kit, standards={name: kit.standards[name] for name in refresh_standards(kit, [*kit.standards])})
        calibration = calibrate(read_kit(bench, few, grid), kit, refresh=calibration)
    loads = (random_two_ports if case.sensor else random_devices)(np.random.default_rng(seed), 4)
    return errors_of(bench, calibration, loads, grid[:2] + 25e6 * case.between)


def report(name, trials):
    error, uncertainty = np.concatenate(trials, axis=-1)
    figures = [
        f"{what} {np.mean(np.abs(e[known]) < 1.96 * u[known]):.1%} inside,"
        f" median error {np.median(np.abs(e[known])):.4f} and u {np.median(u[known]):.4f} dB"
        for what, e, u, known in zip(("incident", "absorbed"), error, uncertainty, np.isfinite(error), strict=True)
    ]
    print(f"{name:18} {len(trials):3} benches: {'; '.join(figures)}", flush=True)


def main(benches=120, *names):
    warnings.simplefilter("ignore")
    for name in names or CASES:
        first = 3000 * [*CASES].index(name)
        trials = [trial(CASES[name], first + n) for n in range(max(round(int(benches) * CASES[name].share), 3))]
        report(name, trials)
        for place, detector in enumerate(DETECTORS):
            report(f"  {detector}", trials[place::3])


if __name__ == "__main__":
    main(*sys.argv[1:])
