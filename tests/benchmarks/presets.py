"""The error that a laboratory's and a student's bench can expect: python -m tests.benchmarks.presets [--runs N]"""

from argparse import ArgumentParser
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from sixport_daq.calibration.known.standard import DEFAULT_UNCERTAINTY
from sixport_daq.config.simulator import PRESETS
from tests.benchmarks.coverage import figures
from tests.benchmarks.drawing import BANDS, Draw, stated_kit
from tests.benchmarks.timing import median_and_range
from tests.benchmarks.trials import rms, sound_trial

NODES, PAUSE, AVERAGES = 21, 600.0, 16
# A laboratory's kit states its errors. A student's leaves those keys out.
KITS = {
    "lab": stated_kit(PRESETS["lab"]["standards_error"], PRESETS["lab"]["repeatability"]),
    "student": stated_kit(DEFAULT_UNCERTAINTY, 0.0),
}
FILTERED = {"second_harmonic": -45, "third_harmonic": -55}
CASES = [  # name, preset, kind of detector, further keys
    ("Laboratory, diodes", "lab", "diode 100k", {}),
    ("Laboratory, log amplifiers", "lab", "log", {}),
    ("Laboratory, power meters", "lab", "power", {}),
    ("Student, diodes", "student", "diode 100k", {}),
    ("Student, diodes, low-pass filter", "student", "diode 100k", FILTERED),
    ("Student, log amplifiers", "student", "log", {}),
]


def drawn(preset, kind, keys, seed):
    junction = list(BANDS)[seed % len(BANDS)]
    frequency = np.linspace(*BANDS[junction], NODES)
    return Draw(seed, kind, junction, (), {"preset": preset} | keys, KITS[preset], frequency, PAUSE, AVERAGES)


def row(name, trials):
    single, averaged = ([trial.errors[way] for trial in trials if trial.errors] for way in ("single", "averaged"))
    found = figures(trials, [])
    cells = [
        name,
        median_and_range([rms(errors.real) for errors in single], ".4f"),
        median_and_range([rms(errors.real) for errors in averaged], ".4f"),
        median_and_range([rms(errors.stated) for errors in single], ".4f"),
        median_and_range([errors.ratio for errors in single], ".1f"),
        f"{found['inside'][0]:.0%}" if single else "-",
        f"{found['flagged']:.0%}" if single else "-",
        f"{len(trials) - len(single)} of {len(trials)}",
    ]
    return f"| {' | '.join(cells)} |"


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=21, help="seeds for each bench [21]")
    parser.add_argument("--only", default="", help="only the benches with this word in their name")
    parser.add_argument("--jobs", type=int, help="processes [one for each core]")
    options = parser.parse_args()
    print(f"Simulated RMS error of unflagged points between {NODES} nodes, {PAUSE / 60:g} minutes after calibrating.")
    print("Median and range over seeds.\n")
    print(f"| Bench | Real error | With {AVERAGES} averages | Stated | Stated/real | Inside | Flagged | Rejected |")
    print("|---" * 8 + "|")
    with ProcessPoolExecutor(options.jobs) as pool:
        for name, *case in CASES:
            if options.only.lower() in name.lower():
                trials = pool.map(sound_trial, [drawn(*case, seed) for seed in range(options.runs)])
                print(row(name, list(trials)), flush=True)


if __name__ == "__main__":
    main()
