"""Speed and memory, as ratios to a baseline in the same run: python -m tests.benchmarks [NAME...]"""

import os
import platform
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sixport_daq import SixportWarning
from tests.benchmarks import computing, firmware, sweeping

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(sweeping.over_the_wire, sweeping.point_by_point, sweeping.four_meters, firmware.on_the_board),
        *(computing.solver, computing.solving, computing.calibrating, computing.start_up),
    )
}


def main(names):
    if names - BENCHMARKS.keys():
        return f"Choose from: {', '.join(BENCHMARKS)}."
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {os.cpu_count()} cores, {platform.machine()}")
    print("\n| What | Against | Ratio: median (range) | Target |\n|---|---|---|---|")
    warnings.simplefilter("ignore", SixportWarning)
    missed = False
    for name, benchmark in BENCHMARKS.items():
        with TemporaryDirectory() as folder:
            for figure in benchmark(Path(folder)) if name in names or not names else ():
                print(figure, flush=True)
                missed |= not figure.holds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(set(sys.argv[1:])))
