"""The receiver on simulated signals: python -m tests.benchmarks.receiver [errors] [evm] [memory]"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.special import erfcinv

from sixport_daq import SixportWarning, demodulate
from sixport_daq.files.training import training_text
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.captures import received
from sixport_daq.sim.modulation import ModulatedSignal
from tests.benchmarks.timing import command_cost, median_and_range

DETECTORS, SEEDS, RATE = ("diode", "log", "power"), range(5), 4e6


def receptions(detector, signal, **conditions):
    for seed in SEEDS:
        sent, seconds = replace(signal, seed=seed), np.arange(int((signal.duration + 3e-5) * RATE)) / RATE
        readings = received(SimulatedBench(detector=detector, seed=seed), sent, seconds, **conditions)
        told = {"modulation": sent.modulation, "symbol_rate": 1e6, "rolloff": sent.rolloff, "training": sent.known}
        yield sent.symbols[sent.training :], demodulate(readings, rate=RATE, **told), slice(sent.training, sent.count)


def errors():
    """The loss is the Es/N0 given, less that at which theory has the same symbol error rate."""
    worst = 0
    for modulation, side, snr in (("qpsk", 2, 8), ("16qam", 4, 15)):
        for detector in DETECTORS:
            signal = ModulatedSignal(modulation, count=10_000, carrier_offset=5e3, clock_offset=5e-5)
            found = receptions(detector, signal, snr=snr)
            wrong = np.array([np.mean(abs(got.decided[data] - sent) > 0.1) for sent, got, data in found])
            loss = snr - 10 * np.log10(erfcinv((1 - np.sqrt(1 - wrong)) / (1 - 1 / side)) ** 2 * (side**2 - 1) / 1.5)
            print(f"{modulation} at {snr} dB, {detector}: loss {median_and_range(loss, '.2f')} dB", flush=True)
            worst = max(worst, loss.max())
    return worst < 1


def evm():
    worst = 0
    for detector in DETECTORS:
        signal = ModulatedSignal("64qam", carrier_offset=5e3, clock_offset=5e-5)
        found = receptions(detector, signal, video_bandwidth=1e6)
        percent = [100 * np.sqrt(np.mean(abs(got.symbols[data] - sent) ** 2)) for sent, got, data in found]
        print(f"64qam, {detector}: EVM against the truth {median_and_range(percent, '.2f')} %", flush=True)
        worst = max(worst, *percent)
    return worst < 1


def memory():
    signal, peaks = ModulatedSignal(count=10_000, lead=0, repeats=True), []
    frame = received(SimulatedBench(), signal, np.arange(40_000) / RATE).astype(np.float32)
    told = "--rate 4MHz --modulation 16qam --symbol-rate 1MHz --rolloff 0.35"
    with TemporaryDirectory() as scratch:
        capture, training, output = (Path(scratch) / name for name in ("capture.npy", "training.csv", "symbols.csv"))
        training.write_text(training_text(signal.known))
        for frames in (25, 250):
            np.save(capture, np.tile(frame, (frames, 1)))
            seconds, peak = command_cost("demodulate", capture, *told.split(), "--training", training, "-o", output)
            print(f"{frames * len(frame):,} samples: {seconds:.1f} s, {peak:.0f} MB", flush=True)
            peaks.append(peak)
    return peaks[1] <= 1.1 * peaks[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore", SixportWarning)
    holds = [run() for run in (errors, evm, memory) if run.__name__ in sys.argv or len(sys.argv) == 1]
    sys.exit(not all(holds))
