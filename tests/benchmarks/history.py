"""What `compare` says of two calibrations of one bench: `python -m tests.benchmarks.history`.

Arguments: the number of seeds, the number of ports, and any of the `MOVES` and `PRESETS`. Each seed is another bench,
with the three kinds of detector and the four junctions in turn. The standards are connected afresh each time.
"""

import sys
import warnings
from collections import Counter

import numpy as np

from sixport_daq import SixportError, compare
from sixport_daq.core.readings import DETECTORS as NAMES
from sixport_daq.core.readings import DUAL_DETECTORS
from tests.benchmarks.refresh import DETECTORS, Moving

JUNCTIONS = ("ring", "engen", "li-bosisio", "correlator")
PRESETS = {"ideal": None, "lab": "lab", "student": "student"}
MOVES = {"nothing": 0, "gain": 0.02, "voltage": 0.02, "length": 1e-3}


def moved(bench, what, place=0):
    """A calibration with the RF gain or the voltage gain of the detector at `place` 2 % up, or a cable 1 mm longer."""
    bench.move("cable" if what == "length" else "nothing")
    bench.rf_gains[place] += MOVES["gain"] * (what == "gain")
    bench.voltage_gains[place] += MOVES["voltage"] * (what == "voltage")
    return bench.calibrated()


def outcome(found, what, where):
    """Whether it is right, and the size that it gives."""
    if what == "nothing":
        return "changed" if found.changed else "right", 0.0
    kinds = ("length",) if what == "length" else ("gain", "voltage gain")
    right = [cause for cause in found.causes if cause.kind in kinds and cause.where == where]
    if not (found.changed and right):
        return "misnamed" if found.causes else "unnamed" if found.changed else "missed", np.nan
    return "right" if len(found.causes) == 1 else "right, with more", right[0].size


def main(seeds=24, ports=1, only=()):
    moves, presets = ([name for name in names if name in only] or names for names in (MOVES, PRESETS))
    warnings.simplefilter("ignore")
    print("| Bench | Moved | Outcomes | Size over the true one |")
    for preset in presets:
        outcomes = {what: [] for what in moves}
        for seed in range(seeds):
            junction, place = JUNCTIONS[seed % (4 if ports == 1 else 2)], seed // 4 % (4 * ports)
            bench, first = Moving(ports, DETECTORS[seed % 3], seed, PRESETS[preset], junction=junction), None
            for what in moves:
                try:
                    first = first or bench.calibrated()
                    found = compare(first, moved(bench, what, place))
                except SixportError as problem:
                    print(preset, seed, what, problem, file=sys.stderr)
                    outcomes[what].append(("no calibration", np.nan))
                    continue
                where = "port 1" * (ports - 1) if what == "length" else (NAMES, DUAL_DETECTORS)[ports - 1][place]
                outcomes[what].append(outcome(found, what, where))
                print(preset, seed, junction, bench.detector, what, where, found, file=sys.stderr)
        for what, results in outcomes.items():
            counts = ", ".join(f"{count} {name}" for name, count in Counter(name for name, _ in results).most_common())
            ratios = [size / MOVES[what] for _, size in results if MOVES[what] and np.isfinite(size)]
            sizes = f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})" if ratios else ""
            print("", preset, what, counts, sizes, "", sep=" | ", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), only=sys.argv[3:])
