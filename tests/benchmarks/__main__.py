"""Speed and memory, as ratios to a baseline in the same run: python -m tests.benchmarks [NAME...]"""

import os
import platform
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sixport_daq import SixportWarning
from tests.benchmarks import computing, fast_path, firmware, sweeping

USUAL = (
    sweeping.over_the_wire,
    firmware.on_the_board,
    sweeping.point_by_point,
    computing.solver,
    computing.solving,
    fast_path.on_a_correlator,
    computing.calibrating,
    sweeping.four_meters,
    computing.start_up,
)
BENCHMARKS = {benchmark.__name__: benchmark for benchmark in (*USUAL, computing.calibration_scaling)}


def main(names):
    if names - BENCHMARKS.keys():
        return f"Choose from: {', '.join(BENCHMARKS)}."
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {os.cpu_count()} cores, {platform.machine()}")
    print("\n| What | Against | Ratio: median (range) | Target |\n|---|---|---|---|")
    warnings.simplefilter("ignore", SixportWarning)
    missed = False
    for name, benchmark in BENCHMARKS.items():
        with TemporaryDirectory() as folder:
            for figure in benchmark(Path(folder)) if name in names or (not names and benchmark in USUAL) else ():
                print(figure, flush=True)
                missed |= not figure.holds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(set(sys.argv[1:])))
