"""Many simulated benches with the faults of hardware: is the uncertainty honest, and are wrong standards named?

python -m tests.benchmarks.coverage --runs 40              # seeds 0 to 39, each sound and with a wrong standard
python -m tests.benchmarks.coverage --seed 7               # all about one of them
python -m tests.benchmarks.coverage --seed 7 --without wild cable
"""

import sys
from argparse import ArgumentParser
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from tests.benchmarks import as_stated
from tests.benchmarks.drawing import EFFECTS, KINDS, draw
from tests.benchmarks.trials import Sound, Wrong, rms, sound_trial, wrong_trial

WAYS = ("single", "averaged")
LEAST_INSIDE, MOST_RATIO, MOST_REJECTED, LEAST_NAMED = 0.90, 2.0, 0.01, 0.95
SMALL_ERROR = 0.01  # with less, a point need not have been flagged
_LISTED = 12  # seeds of each sort of failure


def sound_run(seed, effects=None):
    """The share of unflagged points inside their 95 % ellipse, or None if the calibration was turned down.

    With `effects=EFFECTS` this is the campaign's run of that seed. With None it is the quicker one of `as_stated`.
    """
    if effects is None:
        return as_stated.sound_run(seed)
    trial = sound_trial(draw(seed, effects))
    return None if trial.refusal else _mean(trial.inside)


def wrong_run(seed, effects=None):
    """Whether the one wrong standard, and no other, is named. None if the bench is too rough to have one."""
    if effects is None:
        return as_stated.wrong_run(seed)
    outcome = wrong_trial(draw(seed, effects)).outcome
    return None if outcome == "impossible" else outcome == "named"


def _mean(values):
    return float(np.mean(values)) if len(values) else np.nan


def _median(values):
    finite = [value for value in values if not np.isnan(value)]
    return float(np.median(finite)) if finite else np.nan


def figures(sound, wrong):
    """The first two are pairs, for single and for averaged readings. What has no runs behind it is NaN."""
    by_way = [[trial.errors[way] for trial in sound if trial.errors] for way in WAYS]
    return {
        "inside": [_mean([inside for errors in runs for inside in errors.inside]) for runs in by_way],
        "ratio": [_median([errors.ratio for errors in runs]) for runs in by_way],
        "error": _median([rms(errors.real) for errors in by_way[0]]),
        "flagged": _mean([bool(flags) for runs in by_way for errors in runs for flags in errors.flags]),
        "rejected": _mean([bool(trial.refusal) for trial in sound]),
        "named": _mean([trial.outcome == "named" for trial in wrong if trial.outcome != "impossible"]),
    }


def print_breakdown(sound, wrong):
    groups = {"all": lambda _: True}
    groups |= {kind: lambda drawn, kind=kind: drawn.kind == kind for kind in KINDS}
    groups |= {effect: lambda drawn, effect=effect: effect in drawn.effects for effect in EFFECTS}
    print(f"{'':20}{'inside':^14}{'stated/real':^14}")
    print(f"{'':15} runs single   avgd single   avgd   error flagged rejected  named")
    for name, has in groups.items():
        chosen = [[trial for trial in trials if has(trial.drawn)] for trials in (sound, wrong)]
        if runs := max(map(len, chosen)):
            row = "{inside[0]:7.1%}{inside[1]:7.1%}{ratio[0]:7.2f}{ratio[1]:7.2f}{error:8.4f}"
            row += "{flagged:8.1%}{rejected:9.1%}{named:7.1%}"
            print(f"{name:15}{runs:5}" + row.format(**figures(*chosen)).replace("nan%", "   -").replace("nan", "  -"))


def print_worst(sound, wrong):
    def show(title, entries):
        if entries:
            more = f" and {len(entries) - _LISTED} more" if len(entries) > _LISTED else ""
            print(f"{title}: {', '.join(map(str, entries[:_LISTED]))}{more}")

    def ranked(title, measure, bad, form):
        found = [(measure(trial), trial.drawn.seed) for trial in sound if trial.errors]
        show(title, [f"{seed} ({abs(value):{form}})" for value, seed in sorted(one for one in found if one[0] < bad)])

    ranked("fewest inside", lambda trial: _mean(trial.inside), LEAST_INSIDE, ".0%")
    ranked("most overstated", lambda trial: -max(e.ratio for e in trial.errors.values()), -MOST_RATIO, ".1f")
    ranked("most flagged", lambda trial: -figures([trial], [])["flagged"], -0.2, ".0%")
    show("sound, and rejected", [trial.drawn.seed for trial in sound if trial.refusal])
    show("crashed", sorted({t.drawn.seed for t in sound if t.refusal.startswith("crashed")}))
    for outcome in ("accepted", "misnamed", "unnamed", "crashed", "impossible"):
        show(f"wrong standard {outcome}", [trial.drawn.seed for trial in wrong if trial.outcome == outcome])


def print_flags(sound):
    """Shares of all points. A point with two flags counts for each."""
    sweeps = [errors for trial in sound for errors in trial.errors.values()]
    if not sweeps:
        return
    flags, error = [names for one in sweeps for names in one.flags], np.concatenate([one.every_error for one in sweeps])
    causes = Counter(name for names in flags for name in names)
    rows = {"any": [bool(names) for names in flags]}
    rows |= {cause: [cause in names for names in flags] for cause, _ in causes.most_common()}
    print(f"\n{'flag':15}{'points':>8}{f'error < {SMALL_ERROR:g}':>14}{'median error':>14}")
    for cause, has in rows.items():
        print(f"{cause:15}{np.mean(has):8.1%}{np.mean(has & (error < SMALL_ERROR)):14.1%}{_median(error[has]):14.4f}")


def verdicts(sound, wrong):
    """For each target, whether it holds and a line that says how."""
    found = figures(sound, wrong)
    if sound:
        for way, inside, ratio in zip(WAYS, found["inside"], found["ratio"], strict=True):
            yield inside >= LEAST_INSIDE, f"inside the 95 % ellipse, {way}: {inside:.1%} (at least {LEAST_INSIDE:.0%})"
            yield ratio <= MOST_RATIO, f"stated over real, median, {way}: {ratio:.2f} (at most {MOST_RATIO:g})"
        rejected = found["rejected"]
        yield rejected <= MOST_REJECTED, f"sound calibrations rejected: {rejected:.1%} (at most {MOST_REJECTED:.0%})"
    if wrong:
        yield found["named"] >= LEAST_NAMED, f"wrong standard named: {found['named']:.1%} (at least {LEAST_NAMED:.0%})"


def explain(drawn, parts):
    print(drawn)
    if "sound" in parts:
        trial = sound_trial(drawn)
        print("\nSound:", trial.refusal or "accepted", *(f"\nnote: {note}" for note in trial.notes))
        for way, errors in trial.errors.items():
            flags = dict(Counter(name for names in errors.flags for name in names))
            print(f"{way}: {_mean(errors.inside):.0%} of {len(errors.inside)} unflagged points inside; flags {flags}")
            print(f"  real {rms(errors.real):.5f} (median {_median(errors.real):.5f}), stated {rms(errors.stated):.5f}")
            print(" ", ", ".join(f"{part} {size:.5f}" for part, size in errors.budget.items()))
    if "wrong" in parts:
        trial = wrong_trial(drawn)
        print(f"\nWith {trial.standard!r} wrong by {trial.distance:.3f}: {trial.outcome}\n{trial.message}")


def _attempt(part, effects, seed):
    """A crash counts against the fit, and the campaign goes on. --seed shows its traceback."""
    drawn = draw(seed, effects)
    try:
        return (sound_trial if part == "sound" else wrong_trial)(drawn)
    except Exception as problem:
        return Sound(drawn, f"crashed: {problem!r}") if part == "sound" else Wrong(drawn, "", np.nan, "crashed")


def main(arguments=None):
    parser = ArgumentParser(description=__doc__.splitlines()[0], epilog=f"Effects: {', '.join(EFFECTS)}.")
    parser.add_argument("--runs", type=int, default=400, help="how many benches to draw [400]")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first [0]")
    parser.add_argument("--seed", type=int, help="run this one alone, and show all about it")
    parser.add_argument("--only", nargs="*", choices=EFFECTS, default=EFFECTS, metavar="EFFECT", help="draw no others")
    parser.add_argument("--without", nargs="+", choices=EFFECTS, default=(), metavar="EFFECT", help="never draw these")
    parser.add_argument("--part", choices=("sound", "wrong"), help="leave the other half out")
    parser.add_argument("--jobs", type=int, help="processes [one for each core]")
    options = parser.parse_args(arguments)
    if min(options.runs - 1, options.first, options.seed or 0) < 0:
        parser.error("--runs must be at least 1, and seeds at least 0")
    effects, parts = set(options.only) - set(options.without), [options.part] if options.part else ["sound", "wrong"]
    if options.seed is not None:
        explain(draw(options.seed, effects), parts)
        return True
    seeds = range(options.first, options.first + options.runs)
    with ProcessPoolExecutor(options.jobs) as pool:
        done = {part: list(pool.map(partial(_attempt, part, effects), seeds)) for part in parts}
    sound, wrong = done.get("sound", []), done.get("wrong", [])
    print("All simulated. A row has every bench with that effect, whatever else it has.\n")
    print_breakdown(sound, wrong)
    print_flags(sound)
    print("\nSeeds, to run again with --seed:")
    print_worst(sound, wrong)
    judged = list(verdicts(sound, wrong))
    print("", *(f"{'ok   ' if holds else 'SHORT'} {text}" for holds, text in judged), sep="\n")
    return all(holds for holds, _ in judged)


if __name__ == "__main__":
    sys.exit(not main())
