"""Simulated correlators, with their standards read and devices ready to be measured against the truth."""

from dataclasses import dataclass, replace

import numpy as np

from sixport_daq import Kit, Readings
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import LEVEL, physics_of
from tests import benches
from tests.helpers import ROOT, part_of

# Slope in V/dB and the gain of a stage in dB. Only the AD8307's stages are from a data sheet.
LOG_PARTS = {
    "AD8307": {"log_slope": 0.025, "log_stage": 14.3},
    "AD8318": {"log_slope": -0.025, "log_stage": 8.7},
    "AD8317": {"log_slope": -0.022, "log_stage": 10.0},
    "ADL5513": {"log_slope": 0.021, "log_stage": 12.0},
}


def q_points(s):
    """(..., 4), of S (..., 6, 6) with matched detectors."""
    return s[..., 2:, 0] / (s[..., 2:, 0] * s[..., 1:2, 1] - s[..., 2:, 1] * s[..., 1:2, 0])


def _admitting(kit, size):
    """The kit, with each standard's uncertainty as the simulator's `standards_error` of that `size` makes it.

    That effect is a mean over the Smith chart, and its variance at one Γ goes as 1 + |Γ|² + |Γ|⁴.
    """

    def stated(name):
        square = abs(kit.gamma(name, [2.4e9])[0]) ** 2
        uncertainty = size * np.sqrt((1 + square + square**2) / (1 + 1 / 2 + 1 / 3))
        return kit.standards[name].model_copy(update={"uncertainty": float(uncertainty)})

    faults = {"standards_error": size, "repeatability": kit.repeatability}
    return replace(kit, standards={name: stated(name) for name in names_to_fit(kit)}), faults


def kit_and_faults(name):
    """A kit, and the effects that make its standards as wrong as it admits.

    "drawer" is five cheap standards, "drawer7" has the pad as well, "good" is seven within 0.003, and "exact" those
    with no fault.
    """
    if name in ("drawer", "drawer7"):
        kit = Kit.load(ROOT / "config" / "kits" / "drawer.toml")
        kit = part_of(kit, *names_to_fit(kit)[: 5 if name == "drawer" else None])
        return _admitting(kit, 0.018)
    if name == "good":
        return _admitting(replace(simulated_kit(), repeatability=0.0003), 0.003)
    return {"exact": simulated_kit()}[name], {}


@dataclass(frozen=True)
class Correlator:
    bench: SimulatedBench
    kit: Kit
    standards: Readings
    frequency: np.ndarray
    levels: tuple
    averages: int
    seed: int

    def devices(self, count=12, drift=0.0, level=None, pause=60.0):
        """Readings of passive loads `pause` seconds on, with the source `drift` dB off; and `truth(sweep)`, their Γ."""
        loads = benches.random_devices(np.random.default_rng([self.seed, 5]), count)
        benches.wait(self.bench, pause)
        physics_of(self.bench).source.drift = drift
        levels = [max(self.levels) if level is None else level]
        readings = benches.read_loads(self.bench, loads, self.frequency, levels, self.averages)

        def truth(sweep):
            return np.array([loads[name](hertz) for name, hertz in zip(sweep.load, sweep.frequency, strict=True)])

        return readings, truth


def correlator(seed=0, detector="diode", frequency=(2.4e9,), levels=(LEVEL,), kit="good", averages=4, **effects):
    """`effects` are the simulator's, such as wander=0.1, adc_bits=10, log_ripple=0.5 or **LOG_PARTS["AD8307"]."""
    kit, faults = kit_and_faults(kit)
    bench = SimulatedBench("correlator", detector, seed=seed, effects=faults | effects)
    frequency = np.array(frequency, dtype=float)
    standards = benches.read_kit(bench, kit, frequency, levels, averages)
    return Correlator(bench, kit, standards, frequency, tuple(levels), averages, seed)
