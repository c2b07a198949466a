"""A refresh against a full calibration of the same bench after it has moved: `python -m tests.benchmarks.refresh`.

Arguments: the number of seeds, the number of ports, and any of the `MOVES` and `BENCHES`. Each seed is another bench,
with the three kinds of detector in turn.
"""

import sys
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from sixport_daq import CalibrationRejected, calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.core.intervals import distance_squared
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.devices import chained, matrix
from tests.benches import dual_standards_of, random_devices, random_two_ports, read_loads, standards_of
from tests.benchmarks.dual import LEVELS, template
from tests.helpers import part_of

BAND = np.linspace(2.2e9, 2.6e9, 5)
DETECTORS = ("diode", "log", "power")
MOVES = ("nothing", "gains", "cable", "warmth")
BENCHES = {"ideal": None, "lab": "lab"}
ELLIPSE = 5.991
_OFFSETS = {"diode": 1e-4, "log": 3e-3, "power": 2e-8}


class Moving:
    """A bench whose RF gains, voltage gains, offsets and cable at port 1 can be changed."""

    def __init__(self, ports, detector, seed, preset=None, band=BAND, junction="ring"):
        self.bench = (SimulatedBench, SimulatedDualBench)[ports - 1](
            junction, detector=detector, seed=seed, effects=preset
        )
        self.detector, self.band, self.random = detector, band, np.random.default_rng(seed)
        self.kit = template("solt", exact=not preset) if ports == 2 else _one_port_kit(exact=not preset)
        self.few = part_of(self.kit, *("thru", "short", "open", "load")[2 - ports :])
        self.devices = (random_devices, random_two_ports)[ports - 1](self.random, 12)
        physics = physics_of(self.bench)
        absorbed, self.count = physics.absorbed, 4 * ports
        physics.absorbed = lambda *arguments: absorbed(*arguments) * self.rf_gains
        self.move("nothing")

    def move(self, what):
        """From where it was at first. Gains move by 2 % RMS, the cable by 1 mm, and the temperature by 5 K."""
        rf, voltage, offsets = self.random.standard_normal((3, self.count)) * (what == "gains")
        self.rf_gains, self.voltage_gains = np.exp(0.02 * rf), np.exp(0.005 * voltage)
        self.offsets, self.length = _OFFSETS[self.detector] * offsets, 1e-3 * (what == "cable")
        self.bench.temperature += 5 * ((what == "warmth") - getattr(self, "warm", 0))
        self.warm = what == "warmth"

    def read(self, loads, levels=LEVELS[:1], standards=False):
        def behind_cable(load):
            def seen(frequency):
                s, way = np.asarray(load(frequency)), np.exp(-2j * np.pi * frequency * self.length / 3e8)
                return chained(matrix(0 * way, way, way, 0 * way), s) if s.ndim > 1 else s * way**2

            return seen

        loads = {name: behind_cable(load) for name, load in loads.items()}
        readings = read_loads(self.bench, loads, self.band, levels, standards=standards)
        return replace(readings, values=readings.values * self.voltage_gains + self.offsets)

    def calibrated(self, refresh=None, levels=LEVELS):
        standards = (dual_standards_of if self.bench.feed else standards_of)(self.few if refresh else self.kit)
        return calibrate(self.read(standards, levels, True), self.kit, detector=self.detector, refresh=refresh)

    def errors(self, *calibrations):
        """Of each, on the same readings: the RMS error and stated uncertainty, and the share inside the ellipse."""
        readings = self.read(self.devices, LEVELS[1:2])
        truth = np.concatenate([device(self.band) for device in self.devices.values()])
        for calibration in calibrations:
            with warnings.catch_warnings(action="ignore"):
                sweep = solve(readings, calibration)
            kept = sweep.flag_bits == 0
            kept |= kept.mean() < 0.5  # or an outdated calibration would have no error
            error = (sweep.s_matrix - truth.reshape(sweep.s_matrix.shape)).mT.reshape(len(truth), -1)[kept]
            blocks = np.einsum("niaib->niab", sweep.covariance[kept].reshape(len(error), error.shape[1], 2, -1, 2))
            yield SimpleNamespace(
                rms=np.sqrt(np.mean(np.abs(error) ** 2)),
                stated=np.sqrt(np.einsum("niaa->ni", blocks).mean()),
                inside=np.mean(distance_squared(error, blocks) <= ELLIPSE),
            )


def _one_port_kit(exact):
    kit = simulated_kit()
    stated = {name: one.model_copy(update={"uncertainty": 0.003 * (not exact)}) for name, one in kit.standards.items()}
    return replace(kit, standards=stated, repeatability=0.0003 * (not exact))


def _spread(values):
    return f"{np.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def main(seeds=30, ports=1, only=()):
    moves, benches = ([name for name in names if name in only] or names for names in (MOVES, BENCHES))
    print("| Bench | Moved | Error over a full calibration's | Stated, likewise | Inside | Full, inside | Rejected |")
    for preset in map(BENCHES.get, benches):
        found = {what: [] for what in moves}
        for seed in range(seeds):
            moving = Moving(ports, DETECTORS[seed % 3], seed, preset)
            first = moving.calibrated()
            for what in moves:
                moving.move(what)
                try:
                    refreshed = moving.calibrated(first)
                except CalibrationRejected as rejected:
                    print(preset, what, seed, rejected, file=sys.stderr)
                    continue
                found[what].append([*moving.errors(refreshed, moving.calibrated())])
                new, full = found[what][-1]
                sizes = f"{new.rms:.5f} {full.rms:.5f} inside {new.inside:.2f} {full.inside:.2f}"
                print(preset, what, seed, moving.detector, sizes, refreshed.notes[0], file=sys.stderr)
        for what, pairs in found.items():
            ratios = [_spread([getattr(a, key) / getattr(b, key) for a, b in pairs]) for key in ("rms", "stated")]
            inside = [f"{100 * np.mean([one.inside for one in side]):.0f} %" for side in zip(*pairs, strict=True)]
            print("", preset or "ideal", what, *ratios, *inside, seeds - len(pairs), "", sep=" | ", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), only=sys.argv[3:])
