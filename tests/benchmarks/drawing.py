"""Benches drawn at random for the coverage campaign, and how rough each one is. Nothing here asks the fit."""

from dataclasses import dataclass, replace

import numpy as np

from sixport_daq import Kit
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import LEVEL, physics_of
from tests.benches import read_loads, standards_of

BANDS = {"ring": (2.2e9, 2.7e9), "engen": (2e9, 3.2e9), "li-bosisio": (2e9, 3.2e9)}
_HIGH_BAND = (6e9, 8e9)  # where a diode's package matters
_KIT_CENTRE = 2.6e9  # the simulated kit's offsets suit this frequency
KINDS = {
    "diode 100k": ("diode", 1e5),
    "diode 10k": ("diode", 1e4),
    "diode 1M": ("diode", 1e6),
    "log": ("log", 1e5),
    "power": ("power", 1e5),
}
# How often a bench has each.
CHANCES = {
    "connectors": 0.8,
    "standards": 0.8,
    "understated": 0.5,  # the kit claims less error than those two have
    "harmonics": 0.3,
    "unfiltered": 0.1,  # the harmonics of an ADF4351
    "frequency-law": 0.5,
    "match-shift": 0.3,
    "drift": 0.4,
    "thermometer": 0.5,
    "wild": 0.3,
    "coarse-adc": 0.25,
    "dither": 0.5,
    "crosstalk": 0.2,
    "cable": 0.4,
    "uneven-grid": 0.4,
    "band-step": 0.15,
    "resonance": 0.15,
}
EFFECTS = tuple(CHANCES)
_NEEDS = {"understated": {"connectors", "standards"}, "thermometer": {"drift"}, "dither": {"coarse-adc"}}
_NOT_FOR = {"log": {"match-shift"}, "power": {"frequency-law", "match-shift", "coarse-adc", "dither", "crosstalk"}}


@dataclass(frozen=True)
class Draw:
    seed: int
    kind: str
    junction: str
    effects: tuple[str, ...]
    keys: dict  # of [simulator.effects]
    kit: Kit
    frequency: np.ndarray
    pause: float  # seconds from calibrating to measuring
    averages: int  # of the averaged sweeps

    def bench(self, **changes):
        return SimulatedBench(self.junction, KINDS[self.kind][0], seed=self.seed, effects=self.keys | changes)

    def __str__(self):
        low, high = self.frequency[[0, -1]] / 1e9
        stated = self.kit.standards["short"].uncertainty
        return (
            f"seed {self.seed}: {self.kind} on {self.junction}, {len(self.frequency)} nodes from {low:g} to {high:g} "
            f"GHz, measured {self.pause:.0f} s later, singly and with {self.averages} averages\n"
            f"effects: {', '.join(self.effects) or 'none'}\n"
            f"keys: {', '.join(f'{key} = {value:.3g}' for key, value in self.keys.items())}\n"
            f"the kit states: uncertainty = {stated:.2g}, repeatability = {self.kit.repeatability:.2g}"
        )


def stated_kit(uncertainty, repeatability, centre=_KIT_CENTRE):
    """The simulator's kit with these claims, and with offsets cut for a band around `centre`."""
    kit = simulated_kit()
    standards = {
        name: standard.model_copy(
            update={"uncertainty": uncertainty, "offset_delay": standard.offset_delay * _KIT_CENTRE / centre}
        )
        for name, standard in kit.standards.items()
    }
    return replace(kit, standards=standards, repeatability=repeatability)


def between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _sizes(random, detector, band):
    """The keys of each effect, from a good laboratory's to a student's."""
    bits, volts = [(10, 5.0), (10, 1.1), (12, 3.3)][random.integers(3)]
    volts = 5.0 if detector == "log" and volts < 2 else volts
    return {
        "connectors": {"repeatability": between(random, 3e-4, 2e-3)},
        "standards": {"standards_error": between(random, 1e-3, 2e-2)},
        "harmonics": {"second_harmonic": random.uniform(-55, -30), "third_harmonic": random.uniform(-55, -30)},
        "unfiltered": {"second_harmonic": -19, "third_harmonic": -13},
        "frequency-law": {
            "package_inductance": random.uniform(0.6e-9, 1.5e-9),
            "stage_bandwidth": between(random, 15e9, 40e9),
        },
        "match-shift": {"match_shift": between(random, 0.005, 0.05)},
        "drift": {
            "warming": between(random, 0.5, 5) * random.choice([-1, 1]),
            "offset_drift": between(random, 1e-6, 1e-5),
        },
        "thermometer": {"thermometer": True},
        "wild": {"wild_readings": between(random, 1e-3, 1e-2)},
        "coarse-adc": {"adc_bits": bits, "adc_range": volts},
        "dither": {"adc_noise": random.uniform(0.3, 1) * volts / 2**bits},
        "crosstalk": {"crosstalk": between(random, 3e-4, 3e-3)},
        "cable": {"cable": between(random, 0.3e-9, 3e-9)},
        "band-step": {"band_change": random.uniform(*band)},
        "resonance": {"resonance": random.uniform(*band), "resonance_q": between(random, 30, 300)},
    }


def draw(seed, allowed=EFFECTS):
    """All is drawn whether it is `allowed` or not, so that taking one effect away changes nothing else."""
    random = np.random.default_rng([seed, 4])
    kind, junction = list(KINDS)[seed % len(KINDS)], list(BANDS)[seed % len(BANDS)]
    detector, video_load = KINDS[kind]
    high = random.random() < 0.3 and junction != "ring"
    band = _HIGH_BAND if high else BANDS[junction]
    on = {name for name, chance in CHANCES.items() if random.random() < chance}
    on = on.intersection(allowed) - _NOT_FOR.get(detector, set())
    on -= {name for name, needed in _NEEDS.items() if not needed & on} | (
        {"harmonics"} if "unfiltered" in on else set()
    )
    effects, sizes = tuple(name for name in EFFECTS if name in on), _sizes(random, detector, band)
    keys = {"video_load": video_load} | {key: value for name in effects for key, value in sizes.get(name, {}).items()}

    claimed = between(random, 0.1, 0.5) ** ("understated" in on)
    stated = (claimed * keys.get(key, 0.0) for key in ("standards_error", "repeatability"))
    kit = stated_kit(*stated, np.mean(band) if high else _KIT_CENTRE)
    steps = np.cumsum([0, *random.uniform(0.2, 1.8, random.integers(10, 25)) ** ("uneven-grid" in on)])
    frequency = np.interp(steps, steps[[0, -1]], band).round()
    return Draw(seed, kind, junction, effects, keys, kit, frequency, random.uniform(0, 1800), random.choice([16, 100]))


def excess_variance(drawn):
    """The RMS distance in Γ by which the sound standards seem to be off, or what the kit allows if that is more.

    Readings r (4,) at the measuring level are compared with those of the exact standard under a pure tone, r0, with no
    noise or drift. Least squares on r - r0 = J (Re ΔΓ, Im ΔΓ, Δlevel) gives ΔΓ, where J (4, 3) is the simulator's own
    slope and each row is scaled to decibels. Wild readings are no part of it.
    """
    bench, standards, step = drawn.bench(wild_readings=0.0), standards_of(drawn.kit), 1e-4
    frequency, celsius = drawn.frequency[::3], np.array(bench.temperature)
    readings = read_loads(bench, standards, frequency, standards=True)
    seen = (readings.values[~readings.dark] - physics_of(bench).offsets).reshape(len(standards), -1, 4).swapaxes(0, 1)
    exact = np.array([standard(frequency) for standard in standards.values()]).T
    nudged, levels = exact[..., None] + step * np.array([0, 1, 1j, 0]), LEVEL + step * np.array([0, 0, 0, 1])
    clean = np.array(
        [physics_of(bench).outputs(f, levels, g[None], celsius) for f, g in zip(frequency, nudged, strict=True)]
    )
    slopes = (clean[..., 1:, :] - clean[..., :1, :]).mT / step  # (frequencies, standards, 4, 3)
    per_decibel = slopes[..., 2:]
    shift = np.linalg.pinv(slopes / per_decibel) @ ((seen - clean[..., 0, :])[..., None] / per_decibel)
    allowed = np.sqrt(2) * np.hypot(drawn.kit.standards["short"].uncertainty, drawn.kit.repeatability)
    return float(max(np.sqrt(2 * np.mean(shift[..., :2, :] ** 2)), allowed))


def displaced(random, standard, distance, frequency):
    """A passive load that is `distance` (at most 1) from `standard` at every frequency."""
    size, delay = np.abs(standard(frequency)).max(), random.uniform(0, 3e-10)
    # The offset's angle θ from the standard's own Γ must have size² + distance² + 2 size distance cos θ ≤ 1.
    least = np.arccos(np.clip((1 - size**2 - distance**2) / (2 * size * distance + 1e-12), -1, 1))
    turn = np.exp(1j * random.uniform(least, 2 * np.pi - least))

    def wrong(hertz):
        gamma = standard(hertz)
        along = np.angle(gamma) if size > 1e-6 else -2 * np.pi * hertz * delay
        return gamma + distance * turn * np.exp(1j * along)

    return wrong
