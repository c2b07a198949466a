"""Simulated permittivities against the truth. `python -m tests.benchmarks.permittivity` prints the figures."""

import warnings
from dataclasses import dataclass

import numpy as np

from sixport_daq import calibrate, permittivity, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import CoaxialProbe, SimulatedBench
from tests.benches import read_kit, read_loads

WIDE, NODES, NARROW = np.linspace(0.1e9, 5e9, 50), np.linspace(2.2e9, 2.7e9, 11), np.linspace(2.2e9, 2.7e9, 21)
THREE, FOUR = ("short", "air", "water"), ("short", "air", "water", "acetone")


def cole_cole(static, infinite, time, conductivity=0.0, alpha=0.0):
    def law(frequency):
        s = 2j * np.pi * frequency
        return infinite + (static - infinite) / (1 + (s * time) ** (1 - alpha)) + conductivity / (s * 8.854188e-12)

    return law


def liquid(name, t=25.0, off=(0, 0, 0)):
    """Straight lines near 25 °C. `off` moves εs, ε∞ and τ by so many of their stated uncertainties."""
    at_25, slopes, shares = {
        "water": ((78.39, 5.085, 8.272e-12), (-0.359, -0.027, -0.216e-12), (0.002, 0.05, 0.01)),
        "methanol": ((32.66, 5.563, 50.67e-12), (-0.195, -0.02, -1.08e-12), (0.004, 0.03, 0.01)),
        "acetone": ((21.2, 1.9, 3.3e-12), (-0.093, 0, -0.066e-12), (0.015, 0.2, 0.1)),
    }[name]
    return cole_cole(*(np.add(at_25, np.multiply(slopes, t - 25)) * (1 + np.multiply(shares, off))))


@dataclass
class Lab:
    """One probe and its day. `faults` scales the errors of the liquids, thermometer, short and cable."""

    seed: int = 0
    faults: float = 1.0
    diameter: float | None = None
    noise: float | None = None

    def __post_init__(self):
        self.random = random = np.random.default_rng(self.seed)
        self.diameter = self.diameter or random.uniform(1.5e-3, 3.5e-3)
        self.noise = 10 ** random.uniform(-4, -2.5) if self.noise is None else self.noise
        self.insulator, self.celsius = random.choice([1.5, 2.05, 2.05, 2.05, 3.0]), 25 + self._errors(0.21)[0]
        self.box, self.delay = self._errors(0.04, 4, 1).view(complex), random.uniform(0.5e-9, 3e-9)

    def _errors(self, size, count=1, scale=None):
        return self.random.normal(size=count) * size * (self.faults if scale is None else scale)

    def material(self):
        """The parameters of anything from an oil to a tissue."""
        static, uniform = 10 ** self.random.uniform(0.5, 1.85), self.random.uniform
        return (
            static,
            2 + static * uniform(0, 0.1),
            10 ** uniform(-10.5, -9.7),
            uniform(0, 0.01) * static,
            uniform(0, 0.2),
        )

    def tip(self, material):
        """Γ at the probe's connector, as a function of frequency."""
        if material in ("water", "methanol", "acetone"):
            material = liquid(material, self.celsius + self._errors(0.21)[0], self._errors(1, 3))
        (ohms, henries), (steady, flexed) = self._errors(1, 2) * (0.2, 20e-12), self._errors(1, 4).view(complex)
        probe = CoaxialProbe(material, self.diameter, self.insulator)

        def gamma(f):
            z = (ohms + 2j * np.pi * f * henries) / 50 * (material == "short")
            return probe(f) * (1 - z) / (1 + z) * (1 + 2e-4 * steady + 4e-13 * f * flexed)

        return gamma

    def sweep(self, material, frequency=WIDE):
        """Through a lossy, mismatched cable to an analyser that states no uncertainty."""
        gamma = self.tip(material)(frequency) * np.exp(
            -4j * np.pi * frequency * self.delay - 0.05 * np.sqrt(frequency / 1e9)
        )
        noise = self._errors(self.noise, 2 * len(frequency), 1).view(complex)
        return frequency, self.box[0] + gamma / (1 - self.box[1] * gamma) + noise

    def standards(self, names=FOUR, frequency=WIDE):
        return {name: self.sweep(name, frequency) for name in names}


def capacitance_model(sample, standards, radiating):
    """Marsland and Evans (1987): y = ε with three standards, or y = ε + G ε^2.5 with four."""
    frequency, short = standards["short"]
    air, water, own = (1 / (sweep[1] - short) for sweep in (standards["air"], standards["water"], sample))
    wet, g = liquid("water")(frequency), 0
    if radiating:
        share, fourth = (1 / (standards["acetone"][1] - short) - air) / (water - air), liquid("acetone")(frequency)
        g = -(fourth - 1 - share * (wet - 1)) / (fourth**2.5 - 1 - share * (wet**2.5 - 1))
    epsilon = y = 1 + g + (own - air) / (water - air) * (wet - 1 + g * (wet**2.5 - 1))
    for _ in range(20):
        epsilon = epsilon - (epsilon + g * epsilon**2.5 - y) / (1 + 2.5 * g * epsilon**1.5)
    return epsilon


def rms_share(value, truth):
    return np.sqrt(np.mean(np.abs(value / truth - 1) ** 2))


def inside(found, truth):
    """(points, 2) whether ε′ and ε″ are within their 95 % intervals."""
    error = found.value - truth
    return np.abs(np.column_stack([error.real, error.imag])) < 1.96 * found.uncertainty


def trials(names, count, faults=1.0, frequency=WIDE, fit=True):
    """By name, a row for each probe and material."""
    rows = {name: [] for name in ("inside", "error", "simple", "fit", "alarm")}
    for seed in range(count):
        lab = Lab(seed, faults)
        law = cole_cole(*(true := lab.material()))
        sample, standards = lab.sweep(law, frequency), lab.standards(names, frequency)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = permittivity(sample, standards, 25)
            if fit:
                fitted = found.fit("cole-cole")
                pairs = zip(fitted.uncertainty.items(), true, strict=True)
                rows["fit"].append([abs(getattr(fitted, key) - right) < 1.96 * u for (key, u), right in pairs])
        rows["inside"].append(inside(found, law(frequency)).mean(axis=0))
        rows["error"].append(rms_share(found.value, law(frequency)))
        rows["alarm"].append(found.agreed is False)
        if names in (THREE, FOUR):
            rows["simple"].append(rms_share(capacitance_model(sample, standards, names == FOUR), law(frequency)))
    return {name: np.array(row) for name, row in rows.items()}


def six_port_trials(bench, calibration, seeds):
    """For each probe and material: the share inside the intervals, the error, and whether the standards disagreed."""
    rows = []
    for seed in seeds:
        lab = Lab(seed)
        law = cole_cole(*lab.material())
        loads = {"sample": lab.tip(law)} | {name: lab.tip(name) for name in FOUR}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sweep = solve(read_loads(bench, loads, NARROW), calibration)
            found = permittivity(sweep.select("sample"), {name: sweep.select(name) for name in FOUR}, 25)
        sound = (found.flag_bits == 0) | found.flag_bits.all()
        rows.append(
            [
                inside(found, law(NARROW)).mean(),
                rms_share(found.value[sound], law(NARROW)[sound]),
                found.agreed is False,
            ]
        )
    return np.array(rows)


def _spread(errors):
    return f"{np.median(errors):.2%} ({errors.min():.2%} to {errors.max():.1%})" if len(errors) else "-"


def main():
    print("| Standards | Error | Marsland and Evans | Inside: ε′, ε″ | Fit's inside | False alarms |")
    for names, faults in ((THREE, 1), (FOUR, 1), ((*FOUR, "methanol"), 1), (FOUR[1:], 1), (THREE, 0), (FOUR, 0)):
        rows = trials(names, 200, faults)
        covered, fits = (", ".join(f"{share:.1%}" for share in rows[key].mean(axis=0)) for key in ("inside", "fit"))
        name = ", ".join(names) + "; faultless" * (not faults)
        print("", name, _spread(rows["error"]), _spread(rows["simple"]), covered, fits, rows["alarm"].sum(), sep=" | ")
    kit = simulated_kit()
    for detector in ("diode", "log"):
        for effects in (None, "lab"):
            rows = []
            for seed in range(5):
                bench = SimulatedBench(detector=detector, seed=seed, effects=effects)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    calibration = calibrate(read_kit(bench, kit, NODES), kit, detector=detector)
                rows.append(six_port_trials(bench, calibration, range(12 * seed, 12 * seed + 12)))
            covered, errors, alarms = np.concatenate(rows).T
            print("", f"{detector}, {effects}", _spread(errors), "-", f"{covered.mean():.1%}", alarms.sum(), sep=" | ")


if __name__ == "__main__":
    main()
