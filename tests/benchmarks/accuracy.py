"""RMS error of Γ against a careful engineer's, on ideal and realistic benches: python -m tests.benchmarks.accuracy"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

from sixport_daq import Junction, SixportWarning, calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.core.model import to_forms
from sixport_daq.core.solver import solve_powers
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from tests.benches import random_devices, read_kit, read_loads, wait
from tests.benchmarks.careful import INTERVALS, Careful
from tests.benchmarks.drawing import BANDS
from tests.benchmarks.presets import FILTERED, KITS, NODES, PAUSE
from tests.benchmarks.timing import median_and_range
from tests.benchmarks.trials import rms

DEVICES, SEEDS = 20, range(9)
BENCHES = {
    "Ideal": (None, simulated_kit()),
    "Laboratory": ("lab", KITS["lab"]),
    "Student, low-pass filter": ({"preset": "student"} | FILTERED, KITS["student"]),
}


def noise_limit(bench, frequency, values):
    """The weighted solver, told the true junction, laws and noise."""
    s = np.array([physics_of(bench).s_matrix(hertz) for hertz in frequency])
    match = (physics_of(bench).match * np.exp(-4j * np.pi * frequency[:, None] * physics_of(bench).match_delay))[:, 2:]
    forms = to_forms(Junction.from_s_matrix(s, match).pairs) * (1 - np.abs(match) ** 2)[..., None]
    watts, signal, output = (
        np.geomspace(1e-12, 1e-2, 50_000),
        (values - physics_of(bench).offsets).reshape(-1, 4),
        physics_of(bench).response.output,
    )
    table = physics_of(bench).response(np.repeat(watts[:, None], 4, axis=1))
    noise = np.sqrt(
        output.floor**2
        + (output.fraction * signal) ** 2
        + (output.unit == "V") * (output.full_scale / 32_768) ** 2 / 12
    )

    def power(readings):
        orders = np.argsort(table, axis=0).T
        return np.array([np.interp(readings[:, i], table[order, i], watts[order]) for i, order in enumerate(orders)])

    sigma = np.abs(power(signal + noise) - power(signal - noise)) / 2
    return solve_powers(np.tile(forms, (DEVICES, 1, 1)).transpose(1, 2, 0), power(signal), sigma).gamma


def metered(bench, readings):
    """With the levels that a perfect power meter would have read. The generator's own steps are off by 0.2 dB."""
    level, lit = readings.level.copy(), ~readings.dark
    watts = [*map(physics_of(bench).source.watts, readings.frequency[lit], level[lit])]
    level[lit] = 10 * np.log10(watts) + 30
    return replace(readings, level=level)


def errors(name, detector, seed):
    """The careful engineer's without and with a power meter, ours, and the noise limit.

    They count the points that we do not flag, which spares the engineer the wild readings too.
    """
    (effects, kit), junction = BENCHES[name], list(BANDS)[seed % len(BANDS)]
    bench, frequency = (
        SimulatedBench(junction, detector, seed=seed, effects=effects),
        np.linspace(*BANDS[junction], NODES),
    )
    standards, devices = read_kit(bench, kit, frequency), random_devices(np.random.default_rng(seed), DEVICES)
    wait(bench, PAUSE)
    readings = read_loads(bench, devices, frequency)
    with warnings.catch_warnings(action="ignore", category=SixportWarning):
        calibration = calibrate(standards, kit, detector=detector)
        sweeps = [solve(readings[readings.load == device], calibration) for device in devices]
    ours, bits = (np.concatenate([getattr(sweep, part) for sweep in sweeps]) for part in ("gamma", "flag_bits"))
    truth = np.concatenate([device(frequency) for device in devices.values()])

    def error(gamma):
        return rms((gamma - truth)[bits == 0])

    @np.errstate(all="ignore")  # a law with too many intervals may run wild, and then loses
    def careful(standards):
        return np.nanmin([error(Careful(standards, kit, detector, count).gamma(readings)) for count in INTERVALS])

    limit = np.nan if effects else error(noise_limit(bench, frequency, readings.values[~readings.dark]))
    return careful(standards), careful(metered(bench, standards)), error(ours), limit


def main():
    print("| Bench | Detectors | Engineer | With a power meter | sixport-daq | That over ours | Over the limit |")
    print("|---" * 7 + "|")
    with ProcessPoolExecutor() as pool:
        for name in BENCHES:
            for detector in ("diode", "log", "power")[: 2 if "Student" in name else 3]:
                careful, best, ours, limit = np.transpose(
                    [*pool.map(errors, [name] * len(SEEDS), [detector] * len(SEEDS), SEEDS)]
                )
                figures = [(careful, ".4f"), (best, ".4f"), (ours, ".4f"), (best / ours, ".1f"), (ours / limit, ".2f")]
                cells = [name, detector, *(median_and_range(*figure) for figure in figures)]
                print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
