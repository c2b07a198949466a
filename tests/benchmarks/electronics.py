"""Are faults of the electronics named and corrected, and is the uncertainty honest with them?

python -m tests.benchmarks.electronics [COUNT] [FIRST_SEED]      # a COUNT of 1 shows all about that bench

A bench has none, one or two of five effects. Half of the benches also have usual faults of the coverage campaign:
connectors and standards as inexact as the kit says, harmonics, laws that follow frequency, drift, outliers, a cable.

An effect doubles the error if the RMS error of all points, uncorrected, is twice that of the same bench without it.
Uncorrected means that the fit may try neither crosstalk nor settling, and that a point's repeats, and the dark rows,
are one plain mean, in which nothing shows hum or bursts. That calibration is spared the hum, whose harm is thus, if
anything, understated. The clean bench has none of the five, and is treated in the same way.

An effect is named by a note of its kind, or by a warning of `solve`. A list of possible causes names none.
But "match or harmonics" names the match on a bench that has either, and is a false finding on one that has neither.
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache
from unittest import mock

import numpy as np

from sixport_daq import SixportError, SixportWarning, calibrate, solve
from sixport_daq.core.effects import effect_kinds
from sixport_daq.core.intervals import distance_squared
from sixport_daq.core.notes import Note
from sixport_daq.core.readings import DETECTORS
from sixport_daq.sim.climate import READING_TIME
from tests.benches import DARK_ROWS, random_devices, read_kit, read_loads
from tests.benchmarks import drawing
from tests.benchmarks.drawing import KINDS, Draw, between
from tests.benchmarks.trials import ELLIPSE, rms

EFFECTS = ("crosstalk", "settling", "hum", "bursts", "match")  # but for bursts, these are the kinds of their notes
LEAST_NAMED, MOST_FALSE, INSIDE = 0.90, 0.03, (0.92, 0.98)
_WARNINGS = {"hum": "mains", "bursts": "interfer"}
_IN_THE_KIT = frozenset({"crosstalk", "settling", "match"})  # those that an uncorrected calibration meets
_USUAL = {"connectors", "standards", "harmonics", "frequency-law", "drift", "thermometer", "wild", "cable"}
_HOW_MANY = (0.3, 0.5, 0.2)  # the shares of benches with none, one and two
_NODES, _DEVICES, _POINTS = 5, 6, 8


@dataclass(frozen=True)
class Case:
    seed: int
    base: Draw
    effects: dict  # by name, its keys of [simulator.effects]
    repeats: tuple[int, int]  # of the standards' readings, and of the devices'

    def __str__(self):
        return (
            f"seed {self.seed}: {self.base.kind} on {self.base.junction}, with {self.repeats[0]} and {self.repeats[1]} "
            f"readings of standards and devices\nusual faults: {self.base.keys}\nelectronics: {self.effects}"
        )

    def readings(self, effects):
        """Of the kit, and of some devices, with only those `effects`; and the devices."""
        bench = self.base.bench(**{key: value for name in effects for key, value in self.effects[name].items()})
        random, nodes = np.random.default_rng([self.seed, 27]), self.base.frequency
        devices, hertz = random_devices(random, _DEVICES), np.sort(random.uniform(nodes[0], nodes[-1], _POINTS)).round()
        kit = read_kit(bench, self.base.kit, nodes, averages=self.repeats[0], timed=True)
        return kit, read_loads(bench, devices, hertz, averages=self.repeats[1], timed=True), devices

    def calibration(self, readings):
        return calibrate(readings, self.base.kit, detector=KINDS[self.base.kind][0])


def draw(seed):
    random = np.random.default_rng([seed, 26])
    kind = random.choice(["diode 100k", "diode 10k", "diode 1M", "log"], p=[0.35, 0.15, 0.15, 0.35])
    base = drawing.draw(len(KINDS) * seed + list(KINDS).index(kind), _USUAL if random.random() < 0.5 else ())
    log, order = kind == "log", random.permutation(DETECTORS).tolist()
    sizes = {
        "crosstalk": {
            "crosstalk": between(random, 0.003, 0.08),
            "channel_order": order if random.random() < 0.5 else DETECTORS,
            "single_scan": bool(random.random() < 0.5),
        },
        "settling": {"video_time": -READING_TIME / np.log(between(random, 0.005, 0.2))},
        "hum": {"hum": between(random, 5e-5, 2e-3) * (5 if log else 1), "mains": float(random.choice([50, 60]))},
        "bursts": {"bursts": random.uniform(0.03, 0.25), "burst_level": random.uniform(-35, -15)},
        "match": {"match_shift": between(random, 0.03, 0.25), "match_level": random.uniform(-14, -6)},
    }
    names = random.choice(EFFECTS[: -1 if log else None], random.choice(3, p=_HOW_MANY), replace=False).tolist()
    repeats = int(random.choice([1, 1, 2, 4])), int(random.choice([1, 4, 8, 16]))
    return Case(seed, replace(base, frequency=base.frequency[:_NODES]), {name: sizes[name] for name in names}, repeats)


def plain_means(readings, repeats):
    """One load's readings as a board that averages gives them: one dark row, and one for each point."""
    starts = np.append(0, np.arange(max(DARK_ROWS, repeats), len(readings), repeats))
    means = np.add.reduceat(readings.values, starts) / np.diff(starts, append=len(readings))[:, None]
    return replace(readings[starts], values=means)


def _solved(readings, devices, calibration, prepared=lambda rows: rows):
    """Each device's sweep, solved alone as a user's is; and the errors of all their points."""
    sweeps = [solve(prepared(readings[readings.load == name]), calibration) for name in devices]
    return sweeps, np.concatenate([sweep.gamma - devices[sweep.load[0]](sweep.frequency) for sweep in sweeps])


def _kinds(calibration):
    return {str(Note.of(note).kind) for note in calibration.notes}.intersection(EFFECTS)


def _size(errors):
    return rms(errors[np.isfinite(errors)])


def uncorrected(case, own=None):
    """A function from a frozenset of the case's effects to the RMS error, which is infinite after a refusal.

    The case's `own` calibration saves one, if it has corrected nothing.
    """
    read, fitted_kinds = cache(case.readings), effect_kinds().keys() & EFFECTS

    @cache
    def calibration(effects):
        if own and effects == case.effects.keys() - {"bursts"} and not _kinds(own) & fitted_kinds:
            return own
        with ExitStack() as stack:
            for name in fitted_kinds:
                stack.enter_context(mock.patch.object(effect_kinds()[name], "candidates", return_value=()))
            plain = case.calibration(read(effects)[0])
        assert not _kinds(plain) & fitted_kinds, "the fit has another way to these effects"
        return plain

    @cache
    def error(effects):
        try:
            fitted = calibration(effects & _IN_THE_KIT)
            return _size(_solved(*read(effects)[1:], fitted, lambda rows: plain_means(rows, case.repeats[1]))[1])
        except SixportError:
            return np.inf

    return error


@dataclass(frozen=True)
class Outcome:
    case: Case
    clean: float = np.nan  # RMS errors: of the clean bench,
    before: float = np.nan  # of this one uncorrected,
    error: float = np.nan  # and of its unflagged points as the product gives them
    doubling: frozenset = frozenset()
    named: frozenset = frozenset()
    inside: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))  # of each unflagged point
    flagged: int = 0
    said: tuple = ()
    refusal: str = ""


def _measured(case):
    """The outcome as a user has it, and the calibration."""
    kit, readings, devices = case.readings(case.effects)
    try:
        calibration = case.calibration(kit)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SixportWarning)
            sweeps, errors = _solved(readings, devices, calibration)
    except SixportError as problem:
        return Outcome(case, refusal=str(problem)), None
    warned = [str(warning.message) for warning in caught]
    named = _kinds(calibration) | {name for name, word in _WARNINGS.items() if any(word in text for text in warned)}
    if any(Note.of(note).kind == "match or harmonics" for note in calibration.notes):
        named |= {"match"} if "match" in case.effects or "harmonics" not in case.base.effects else set()
    kept = np.array([not flags for sweep in sweeps for flags in sweep.flags])
    covariance = np.concatenate([sum(sweep.budget.values()) for sweep in sweeps])
    return Outcome(
        case,
        error=_size(errors[kept]),
        named=frozenset(named),
        inside=distance_squared(errors[kept], covariance[kept]) <= ELLIPSE,
        flagged=int((~kept).sum()),
        said=(*calibration.notes, *warned),
    ), calibration


def trial(seed):
    case = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SixportWarning)
        outcome, calibration = _measured(case)
        error, effects = uncorrected(case, calibration), frozenset(case.effects)
        doubling = frozenset(name for name in effects if error(effects) > 2 * error(effects - {name}))
        return replace(outcome, clean=error(frozenset()), before=error(effects), doubling=doubling)


def _attempt(seed):
    """A crash counts against the product, and the campaign goes on. A COUNT of 1 shows its traceback."""
    try:
        return trial(seed)
    except Exception as problem:
        case = draw(seed)
        return Outcome(case, doubling=frozenset(case.effects), refusal=f"crashed: {problem!r}")


def _share(hits):
    return float(np.mean(hits)) if len(hits) else np.nan


def _inside(outcomes):
    return _share(np.concatenate([[], *(one.inside for one in outcomes)]))


def _range(ratios):
    ratios = [ratio for ratio in ratios if np.isfinite(ratio)]
    return f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.1f})" if ratios else "-"


def _count(hits):
    return f"{sum(hits)}/{len(hits)}"


def print_table(outcomes):
    print("All simulated. A row has every bench with that effect. Errors are over the clean bench's: median (range).\n")
    row = "{:10}{:>8}{:>9}{:>9}{:>9}{:>8}{:>9}{:>8}  {:24}{}"
    print(row.format("", "benches", "named if", "named on", "named if", "", "", "", "error,", "error,"))
    print(row.format("", "", "doubled", "clean", "absent", "inside", "flagged", "refused", "uncorrected", "corrected"))
    clean = [one for one in outcomes if not one.case.effects]
    for name in ("none", *EFFECTS):
        these = clean if name == "none" else [one for one in outcomes if name in one.case.effects]
        lacking = [one for one in outcomes if one.case.effects and name not in one.case.effects]
        groups = [one for one in these if name in one.doubling], clean, lacking
        named = [_count([name in one.named for one in group]) if name in EFFECTS else "" for group in groups]
        flagged = _share([one.flagged / (_DEVICES * _POINTS) for one in these if not one.refusal])
        shares = f"{_inside(these):.1%}", f"{flagged:.1%}", sum(bool(one.refusal) for one in these)
        errors = _range(one.before / one.clean for one in these), _range(one.error / one.clean for one in these)
        print(row.format(name, len(these), *named, *shares, *errors).replace("nan%", "   -"))
    exact, usual = ([one for one in outcomes if bool(one.case.base.effects) == rough] for rough in (False, True))
    print(f"\nInside, with no other fault: {_inside(exact):.1%}; with usual faults: {_inside(usual):.1%}")


def print_seeds(outcomes):
    lists = {
        "not named": lambda one: ", ".join(sorted(one.doubling - one.named)),
        "named and absent": lambda one: ", ".join(sorted(one.named - one.case.effects.keys())),
        "few inside": lambda one: _share(one.inside) < 0.75 and f"{_share(one.inside):.0%}",
        "refused": lambda one: one.refusal[:40],
    }
    print()
    for title, what in lists.items():
        if found := [f"{one.case.seed} ({what(one)})" for one in outcomes if what(one)]:
            print(f"Seeds {title}: {', '.join(found)}")


def verdicts(outcomes):
    """For each target, whether it holds and a line that says how. One that no bench tests does not hold."""
    named = _share([name in one.named for one in outcomes for name in one.doubling])
    false, inside = _share([bool(one.named) for one in outcomes if not one.case.effects]), _inside(outcomes)
    yield named >= LEAST_NAMED, f"named where it doubles the error: {named:.1%} (at least {LEAST_NAMED:.0%})"
    yield false <= MOST_FALSE, f"clean benches with a false finding: {false:.1%} (at most {MOST_FALSE:.0%})"
    wanted = f"{INSIDE[0]:.0%} to {INSIDE[1]:.0%}"
    yield INSIDE[0] <= inside <= INSIDE[1], f"unflagged points inside the 95 % ellipse: {inside:.1%} ({wanted})"
    crashes = sum(one.refusal.startswith("crashed") for one in outcomes)
    yield not crashes, f"crashes: {crashes}"


def explain(one):
    print(one.case, one.refusal, *(f"{count} x {text}" for text, count in Counter(one.said).items()), sep="\n")
    print(f"error {one.error:.5f}, uncorrected {one.before:.5f}, clean {one.clean:.5f}")
    print(f"{_count(one.inside)} inside, {one.flagged} flagged; doubling {[*one.doubling]}, named {[*one.named]}")


def main(count=200, first=0):
    if count == 1:
        explain(trial(first))
        return True
    with ProcessPoolExecutor(2) as pool:
        outcomes = list(pool.map(_attempt, range(first, first + count)))
    print_table(outcomes)
    print_seeds(outcomes)
    judged = list(verdicts(outcomes))
    print("", *(f"{'ok   ' if holds else 'SHORT'} {text}" for holds, text in judged), sep="\n")
    return all(holds for holds, _ in judged)


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
