"""Radar against the simulator's truth: python -m tests.benchmarks.radar [textbook|arcs|rates|memory] [RUNS]"""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from sixport_daq import CalibrationRejected, InputError, SixportWarning, calibrate
from sixport_daq.core.units import LIGHT_SPEED
from sixport_daq.signals.radar.motion import displacement
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.captures import radar_readings
from sixport_daq.sim.devices import Target
from tests.benches import read_kit
from tests.benchmarks import radar_scenes
from tests.benchmarks.presets import KITS
from tests.benchmarks.radar_scenes import FRONTS, SCENES, chest, highest_peak, mean_rate, shot, textbook
from tests.benchmarks.timing import command_cost, median_and_range

FREQUENCY, RATE = 2.4e9, 500.0
TURN = LIGHT_SPEED / FREQUENCY / 2  # metres
WRONG = 5 / 60  # hertz
CHESTS = {"Pulse of 0.3 mm": {"pulse": 0.3e-3}, "Pulse of 0.1 mm": {"pulse": 0.1e-3}, "No pulse": {"pulse": 0}}


class Trial(NamedTuple):
    error: float  # degrees RMS
    stated: float
    flagged: float


def swing(degrees, hertz=0.4):
    return lambda seconds: degrees / 720 * TURN * np.sin(2 * np.pi * hertz * seconds)


def drawn(seed, degrees, effects):
    """A bench, and a target whose echo is from 0.03 to 0.5 and fades by up to 40 %."""
    random = np.random.default_rng([seed, 17])
    bench = SimulatedBench(
        random.choice(["ring", "engen", "li-bosisio"]), ("diode", "log", "power")[seed % 3], seed=seed, effects=effects
    )
    size, fade, slow = 0.03 * 17 ** random.random(), random.uniform(0, 0.4), random.uniform(0.2, 1)
    fixed = 0.3 * random.random() * np.exp(2j * np.pi * random.random())
    course = swing(degrees, random.uniform(0.1, 0.6))
    return bench, Target(course, lambda seconds: size * (1 + fade * np.sin(slow * seconds + seed)), fixed)


def calibration_of(bench, kit=KITS["lab"]):
    return calibrate(read_kit(bench, kit, np.array([FREQUENCY])), kit, detector=bench.detectors.law)


def trial(bench, target, calibration=None, samples=4000, **options):
    """None if it is refused."""
    time = np.arange(samples) / RATE
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SixportWarning)
            readings = radar_readings(bench, target, FREQUENCY, time)
            motion = displacement(readings, FREQUENCY, calibration, rate=RATE, **options)
    except CalibrationRejected:
        return None
    if not (sound := motion.flag_bits == 0).any():
        return Trial(np.nan, np.nan, 1.0)
    signs = (1,) if calibration else (1, -1)
    error = min(np.std((sign * motion.displacement - target.motion(time))[sound]) for sign in signs)
    return Trial(360 * error / TURN, 360 * np.sqrt(np.mean(motion.uncertainty[sound] ** 2)) / TURN, 1 - sound.mean())


def memory(counts=(1_000_000, 10_000_000)):
    """The peak of `sixport radar` in MB, with tables and a plot, from a .npy file of each length."""
    bench = SimulatedBench("li-bosisio")
    values = radar_readings(bench, Target(swing(1000), np.vectorize(lambda _: 0.2)), FREQUENCY, np.arange(5000) / RATE)
    with TemporaryDirectory() as name:
        options = ["--rate", RATE, "--frequency", FREQUENCY, "-o", f"{name}/moved.csv", "--plot", f"{name}/moved.png"]
        options += ["--rates-output", f"{name}/rates.csv", "--window", "300s"]
        for count in counts:
            np.save(Path(name, "capture.npy"), np.resize(values.astype(np.float32), (count, 4)))
            print(f"{count:,} samples: {command_cost('radar', Path(name, 'capture.npy'), *options)[1]:.0f} MB")


def arcs(runs=18):
    print("| Way | Arc | Bench | Error (degrees) | Real over stated | Flagged | Refused |\n" + "|---" * 7 + "|")
    cases = [(False, arc, None) for arc in (20, 150, 220, 1000)] + [(False, 1000, "lab")]
    for calibrated, arc, effects in [*cases, *((True, arc, "lab") for arc in (20, 90, 1000))]:
        benches = [drawn(seed, arc, effects) for seed in range(runs)]
        trials = [trial(bench, target, calibration_of(bench) if calibrated else None) for bench, target in benches]
        errors, stated, flagged = np.array([one for one in trials if one]).reshape(-1, 3).T
        some = np.isfinite(errors)
        figures = [median_and_range(one[some], ".2f") if some.any() else "" for one in (errors, errors / stated)]
        share = f"{flagged.mean():.0%}" if len(flagged) else ""
        cells = ["Calibrated" if calibrated else "Blind", f"{arc}°", effects or "ideal", *figures, share]
        print("| " + " | ".join([*cells, f"{trials.count(None)} of {runs}"]) + " |", flush=True)


class Contest(NamedTuple):
    """Errors are RMS, in degrees of the echo's phase. Ours are NaN if the capture is refused."""

    circle: float
    ellipse: float
    error: float = np.nan
    honesty: float = np.nan  # the real error of the unflagged samples over the stated one
    flagged: float = np.nan
    false_rates: int = 0
    missed_rates: int = 0
    amplitude: float = np.nan  # the worst error of a rate's amplitude, over its stated uncertainty
    said: str = ""


def contest(scene, front, seed, seconds=20.0):
    taken = shot(scene, front, seed, seconds)
    degrees = 720 * taken.frequency / LIGHT_SPEED

    def error(found, samples=slice(None)):
        return degrees * min(np.std((sign * found - taken.truth)[samples]) for sign in (1, -1))

    options = {"ac_coupling": scene.coupling} if scene.told else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain = [error(found) for found in textbook(taken, scene.coupling)]
        caught.clear()
        try:
            motion = displacement(taken.values, taken.frequency, taken.calibration, rate=radar_scenes.RATE, **options)
        except (CalibrationRejected, InputError) as refusal:
            return Contest(*plain, said=str(refusal))
    sound, summary = motion.flag_bits == 0, motion.summary()
    rates = [
        one | {"uncertainty": u} for one, u in zip(summary["rates"], summary["amplitude_uncertainties"], strict=True)
    ]
    stated = degrees * np.sqrt(np.mean(motion.uncertainty[sound] ** 2)) if sound.any() else np.nan
    pairs = [(one, size) for one in rates for f, size in taken.tones.items() if abs(one["frequency"] - f) < 1 / seconds]
    return Contest(
        *plain,
        error(motion.displacement),
        error(motion.displacement, sound) / stated if sound.any() else np.nan,
        1 - sound.mean(),
        len(rates) - len(pairs),
        len(taken.tones) - len(pairs),
        max((abs(one["amplitude"] - size) / one["uncertainty"] for one, size in pairs), default=np.nan),
        " ".join(str(one.message) for one in caught),
    )


def beside_the_textbook(runs=2):
    """For each front end the textbook has the better of its two fits, which a user could not know."""
    print("| Capture | Front end | Error (°) | Textbook (°) | Ours over it | Real over stated | Amplitudes likewise "
          "| Flagged | False, missed rates | Refused |\n" + "|---" * 10 + "|")  # fmt: skip
    kinds = {"I and Q": FRONTS[:1] * 2, "Blind": FRONTS[1:4], "Calibrated": FRONTS[4:]}
    for name, scene in SCENES.items():
        for kind, fronts in list(kinds.items())[: 2 if scene.coupling else 3]:
            found = [contest(scene, one, runs * n + seed) for n, one in enumerate(fronts) for seed in range(runs)]
            table = Contest(*np.array([one[:-1] for one in found]).T)
            both = np.reshape([table.circle, table.ellipse], (2, len(fronts), runs))
            plain = both[np.median(both, axis=2).argmin(axis=0), np.arange(len(fronts))].ravel()
            figures = (table.error, plain, table.error / plain, table.honesty, table.amplitude)
            cells = [name, kind, *(median_and_range(one, ".2f") for one in figures)]
            cells += [f"{np.nan_to_num(table.flagged).mean():.0%}"]
            cells += [f"{table.false_rates.sum():.0f}, {table.missed_rates.sum():.0f}"]
            print("| " + " | ".join([*cells, f"{np.isnan(table.error).sum()} of {len(found)}"]) + " |", flush=True)


def rates(runs=20, seconds=40.0, window=30.0):
    """Chests before a module at 24 GHz. The textbook's heartbeat is the highest peak from 0.8 to 3 Hz."""
    print("| Chest | Kind | Found | Wrong | Error (/min) | Real over stated | Textbook wrong |\n" + "|---" * 7 + "|")
    for name, options in CHESTS.items():
        rows = {"breathing": [], "heartbeat": []}
        for seed in range(runs):
            truth = chest(seed, seconds, **options)
            taken = shot(SCENES["Clean"], "I and Q", 2 * seed, seconds, truth.motion)
            motion = displacement(taken.values, taken.frequency, rate=radar_scenes.RATE, ac_coupling=0)
            found = motion.rates(window)
            parts = [motion.displacement[np.abs(motion.time - one) < window / 2] for one in found.time]
            for kind, band in (("breathing", (0.1, 0.7)), ("heartbeat", (0.8, 3))):
                track, true = getattr(found, kind), mean_rate(getattr(truth, kind), found.time, window)
                plain = [highest_peak(part, band) for part in parts]
                rows[kind] += list(zip(track.frequency - true, track.uncertainty, plain - true, strict=True))
        for kind, table in rows.items():
            error, stated, plain = np.abs(np.transpose(table))
            there, found = kind == "breathing" or options.get("pulse", 1) > 0, np.isfinite(error)
            right = (error < WRONG) & there
            cells = [name, kind, f"{found.sum()} of {len(error)}", f"{np.sum(found & ~right)}"]
            cells += [median_and_range(one[right], ".2f") for one in (60 * error, error / stated)]
            print("| " + " | ".join([*cells, f"{np.sum(~((plain < WRONG) & there))}"]) + " |", flush=True)


PARTS = {"textbook": beside_the_textbook, "arcs": arcs, "rates": rates, "memory": memory}

if __name__ == "__main__":
    for part in sys.argv[1:2] or PARTS:
        PARTS[part](*map(int, sys.argv[2:]))
