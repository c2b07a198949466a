"""RMS error of Γ on the simulated junctions: python -m tests.benchmarks.accuracy"""

import numpy as np

from sixport_daq import Junction, calibrate, intersect_circles, solve
from sixport_daq.core.model import MEASURING, REFERENCE, features, to_forms
from sixport_daq.core.solver import solve_powers
from sixport_daq.loop.benches import simulated_kit
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import LEVEL, physics_of
from tests.benchmarks.drawing import BANDS
from tests.helpers import kit_readings, random_gamma, take_readings, true_gammas

LOADS = 60


def ratios(bench, values):
    powers = values - physics_of(bench).offsets
    return powers[..., MEASURING] / powers[..., [REFERENCE]]


def textbook(bench, kit, frequency, values):
    """Square-law detectors, C = 0 and the circles' intersection, from the same standards at the measuring level."""
    standards = true_gammas(kit, frequency)
    seen = ratios(bench, take_readings(bench, standards, frequency, [LEVEL], dark=0).values).reshape(
        len(frequency), -1, 3
    )
    forms = np.linalg.pinv(features(np.array(list(standards.values())).T)) @ seen
    constant, real, imaginary, square = forms.swapaxes(0, 1)[:, :, None]
    centres = -(real + 1j * imaginary) / (2 * square)
    return intersect_circles(
        centres, np.sqrt(np.abs(np.abs(centres) ** 2 + (ratios(bench, values) - constant) / square))
    )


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
    return solve_powers(np.repeat(forms, LOADS, axis=0).transpose(1, 2, 0), power(signal), sigma).gamma


def main():
    kit = simulated_kit()
    print("| Junction | Detectors | Textbook | sixport-daq | Noise limit | Ratio |\n|---|---|---|---|---|---|")
    for junction, detector in [*((name, "diode") for name in BANDS), ("ring", "log"), ("ring", "power")]:
        bench, frequency = SimulatedBench(junction, detector), np.linspace(*BANDS[junction], 41)
        truth = random_gamma(np.random.default_rng(0), (len(frequency), LOADS))
        readings = take_readings(bench, {str(n): gamma for n, gamma in enumerate(truth.T)}, frequency, [LEVEL], dark=0)
        values = readings.values.reshape(*truth.shape, 4)
        ours = solve(readings, calibrate(kit_readings(bench, kit, frequency), kit, detector=detector)).gamma
        found = (textbook(bench, kit, frequency, values), ours, noise_limit(bench, frequency, values))
        simple, ours, limit = (np.sqrt(np.mean(np.abs(gamma.ravel() - truth.ravel()) ** 2)) for gamma in found)
        simple = "does not apply" if detector == "log" else f"{simple:.3f}"
        print(f"| {junction} | {detector} | {simple} | {ours:.5f} | {limit:.5f} | {ours / limit:.2f} |")


if __name__ == "__main__":
    main()
