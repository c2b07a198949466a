"""Time and memory to open captures and pass over them: python -m tests.benchmarks.captures"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.io import wavfile

from tests.helpers import ENVIRONMENT

SIZES, GROWTH = (1_000_000, 10_000_000), 1.1
# Linux's own count starts afresh in a new program, and getrusage's does not.
READ = """
import re, sys, time
from sixport_daq import read_capture
from sixport_daq.core.units import convert
convert(1.0, "mV", "V")
started = time.process_time()
capture = read_capture(sys.argv[1], rate=1000)
opened = time.process_time()
assert sum(len(block.time) for block in capture.blocks()) == int(sys.argv[2])
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(opened - started, time.process_time() - opened, peak)
"""


def write(path, size):
    phase = np.arange(SIZES[0]) * 1e-3
    values = np.cos(phase[:, None] + np.arange(4)) / 2 + np.random.default_rng(0).normal(0, 1e-3, (SIZES[0], 4))
    if path.suffix == ".wav":
        wavfile.write(path, 1000, np.tile((values * 2**15).astype("i2"), (size // SIZES[0], 1)))
    elif path.suffix == ".npy":
        np.save(path, np.tile(values.astype("f4"), (size // SIZES[0], 1)))
    else:
        with path.open("w") as file:
            file.write("time (s),D3 (mV),D4 (mV),D5 (mV),D6 (mV)\n")
            for first in range(0, size, SIZES[0]):
                rows = np.column_stack([first / 1000 + phase, 100 + 100 * values])
                file.write("%.3f,%.3f,%.3f,%.3f,%.3f\n" * len(rows) % tuple(rows.ravel().tolist()))


def main():
    steady = True
    for suffix in (".csv", ".wav", ".npy"):
        peaks = []
        for size in SIZES:
            with TemporaryDirectory() as folder:
                write(path := Path(folder, f"capture{suffix}"), size)
                printed = subprocess.check_output([sys.executable, "-c", READ, path, str(size)], env=ENVIRONMENT)
            opening, passing, peak = map(float, printed.split())
            print(f"{suffix} {size:>10,}: {opening:5.2f} s to open, {passing:.2f} s a pass, {peak / 1000:.0f} MB")
            peaks.append(peak)
        steady &= peaks[1] < GROWTH * peaks[0]
    return steady


if __name__ == "__main__":
    sys.exit(not main())
