"""Simulated captures with one fault each, or none, through radar, I and Q, and the receiver.

python -m tests.benchmarks.capture_faults [RUNS [FAULT...]]
"""

import sys
import warnings
from collections import Counter
from functools import cache

import numpy as np

from sixport_daq import CalibrationRejected, InputError, demodulate, displacement, to_iq
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.captures import radar_readings, received
from sixport_daq.sim.devices import Target
from sixport_daq.sim.modulation import ModulatedSignal
from tests.benchmarks.radar import FREQUENCY, TURN, calibration_of, swing

RADAR_RATE, RECEIVER_RATE, COUNT = 230.0, 4e6, 900
DETECTORS, JUNCTIONS = ("diode", "log", "power"), ("ring", "engen", "li-bosisio")
WAYS = ("blind", "calibrated", "fixed", "I and Q", "iq", "receiver", "receiver, calibrated", "receiver, I and Q")
REFUSABLE = ("dead", "clipped", "hum_at_rest")
HARMLESS, ALARMS = ("none", "clipped", "repeated", "missing", "hum"), ("frozen", "dead", "RF seems", "hum")


@cache
def calibration(junction, detector):
    return calibration_of(SimulatedBench(junction, detector))


def stretch(dice, count, longest=0.25):
    """From 1 sample to a share of all, after the receiver's training or up to the end."""
    length = int((longest * count) ** dice.random())
    first = count - length if dice.random() < 0.15 else dice.integers(count * 2 // 5, count - length)
    return slice(first, first + length)


def frozen(rows, dark, dice):
    where = stretch(dice, len(rows))
    rows[where, 1:] = rows[where.start - 1, 1:]
    return rows


def stuck(rows, dark, dice):
    where, column = stretch(dice, len(rows)), dice.integers(1, rows.shape[1])
    rows[where, column] = rows[where.start - 1, column]
    return rows


def dead(rows, dark, dice):
    where, column = slice(None) if dice.random() < 0.3 else stretch(dice, len(rows)), dice.integers(1, rows.shape[1])
    rows[where, column] = dark[where, column - 1] * (dice.random() < 0.7)
    return rows


def rf_off(rows, dark, dice):
    where = slice(dice.integers(20, 200)) if dice.random() < 0.6 else stretch(dice, len(rows))
    rows[where, 1:] = dark[where]
    return rows


def clipped(rows, dark, dice):
    column = rows[:, dice.integers(1, rows.shape[1])]
    column[:] = column.clip(max=np.quantile(column, dice.uniform(0.7, 0.98)))
    return rows


def repeated(rows, dark, dice):
    where = stretch(dice, len(rows), 0.02)
    return np.insert(rows, where.stop, rows[where], axis=0)


def missing(rows, dark, dice):
    where = stretch(dice, len(rows))
    if dice.random() < 0.5:
        return np.delete(rows, where, axis=0)
    rows[where, dice.integers(1, rows.shape[1])] = np.nan
    return rows


def hum(rows, dark, dice):
    """Of 3 to 30 times the noise, through a multiplexer."""
    delays = np.arange(rows.shape[1] - 1) * dice.uniform(0, 0.25) * (rows[1, 0] - rows[0, 0])
    hertz, size = dice.choice([50, 60]) + dice.normal(0, 0.05), 3 * 10 ** dice.random() * np.median(dark.std(axis=0))
    rows[:, 1:] += size * np.sin(2 * np.pi * hertz * (rows[:, :1] + delays) + dice.uniform(0, 7))
    return rows


def hum_at_rest(rows, dark, dice):
    """`run` keeps the target still for this one."""
    return hum(rows, dark, dice)


def none(rows, dark, dice):
    return rows


FAULTS = {
    one.__name__: one for one in (none, frozen, stuck, dead, rf_off, clipped, repeated, missing, hum, hum_at_rest)
}


def mixer(wave, dice):
    """I and Q as a module gives them, and what it gives with RF off."""
    noise, offset = dice.normal(0, 5e-4, (2, len(wave), 2)), dice.normal(0, 0.02, 2)
    return np.column_stack([wave.real, 0.9 * (wave * np.exp(0.1j)).imag]) + offset + noise[0], offset + noise[1]


def run(fault, way, seed):
    """Counts, of one capture. A sample is wrong if it is further from the truth than `limit`."""
    dice = np.random.default_rng([seed, WAYS.index(way), list(FAULTS).index(fault)])
    parts = JUNCTIONS[seed // 3 % 3], DETECTORS[seed % 3]
    bench, receives = SimulatedBench(*parts), way.startswith("receiver")
    fitted = calibration(*parts) if way in ("calibrated", "fixed", "iq", "receiver, calibrated") else None
    if receives:
        signal = ModulatedSignal(
            "16qam", count=600, training=128, lead=60, carrier_offset=dice.normal(0, 3e3), seed=seed
        )
        time = np.arange(int(signal.duration * RECEIVER_RATE)) / RECEIVER_RATE
        wave, values = signal.wave(time), received(bench, signal, time, frequency=FREQUENCY)
    else:
        course = swing(dice.uniform(500, 1500) * (fault != "hum_at_rest"), dice.uniform(0.3, 1.5))
        size = dice.uniform(0.1, 0.4)
        target = Target(course, lambda seconds: size * (1 + 0.1 * np.sin(seconds) * (fault != "hum_at_rest")))
        time = np.arange(COUNT) / RADAR_RATE
        wave, values = target.gamma(FREQUENCY, time), radar_readings(bench, target, FREQUENCY, time)
    values, dark = mixer(wave, dice) if way.endswith("I and Q") else (values, dark_readings(bench, len(time)))
    rows = FAULTS[fault](np.column_stack([time, values]), dark, dice)
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            if receives:
                told = {"modulation": "16qam", "symbol_rate": 1e6, "rolloff": 0.35, "training": signal.known}
                found = demodulate(rows, calibration=fitted, frequency=FREQUENCY if fitted else None, **told)
                flags = found.flag_bits[: signal.count]
                error, limit = np.abs(found.symbols[: len(flags)] - signal.symbols[: len(flags)]), 1 / np.sqrt(10)
            elif way == "iq":
                found = to_iq(rows, fitted, FREQUENCY)
                flags, error, limit = found.flag_bits, np.abs(found.iq - target.gamma(FREQUENCY, found.time)), 0.05
            else:
                found = displacement(rows, FREQUENCY, fitted, fixed_reflection=target.fixed if way == "fixed" else None)
                flags, limit = found.flag_bits, np.maximum(5 * found.uncertainty, TURN / 100)
                errors = [sign * found.displacement - course(found.time) for sign in (1, -1)[: 1 + (way == "blind")]]
                errors = [np.abs(one - np.median(one[flags == 0])) for one in errors]
                error = min(errors, key=lambda one: one[flags == 0].sum())
    except (CalibrationRejected, InputError) as problem:
        return Counter(captures=1, refused=1), str(problem)
    wrong = (flags == 0) & ~(error <= limit)
    counts = Counter(captures=1, samples=len(flags), flagged=int((flags != 0).sum()), wrong=int(wrong.sum()))
    words = " ".join(str(one.message) for one in said)
    counts["false alarms"] = fault in HARMLESS and any(word in words for word in ALARMS)
    worst = np.max((error / limit)[wrong], initial=0)
    return counts, f"{np.flatnonzero(wrong)[:8]}, up to {worst:.1f} times the limit. {words}"


def dark_readings(bench, count):
    physics = physics_of(bench)
    return physics.digitised(physics.noisy(np.tile(physics.dark(physics.climate.celsius()), (count, 1))))


def main(runs="9", *faults):
    print("| Fault | Captures | Refused | Samples | Flagged | Wrong and unflagged |\n" + "|---" * 6 + "|")
    clean = True
    for fault in faults or FAULTS:
        total = Counter()
        for way in WAYS[:5] if fault == "hum_at_rest" else WAYS:
            for seed in range(int(runs)):
                counts, words = run(fault, way, seed)
                total.update(counts)
                if counts["wrong"] or counts["false alarms"] or (counts["refused"] and fault not in REFUSABLE):
                    print(f"{fault}, {way}, seed {seed}: {counts['wrong']} wrong {words[:330]}", file=sys.stderr)
        cells = [f"{total[name]:,}" for name in ("captures", "refused", "samples", "flagged", "wrong")]
        print("| " + " | ".join([fault.replace("_", " "), *cells]) + " |", flush=True)
        clean &= not (total["wrong"] or total["false alarms"])
    return clean


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
