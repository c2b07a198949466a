"""The receiver beside the textbook's loops: python -m tests.benchmarks.receiver_textbook [WORD ...] [-v]

The textbook has every advantage: the wave itself and not the detectors' readings, the true timing and carrier offset,
and for each capture the loop gains that turn out best. The receiver has the readings, and no calibration.
"""

import sys
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from sixport_daq import SixportError, SixportWarning, demodulate
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.captures import arriving_noise, received
from sixport_daq.sim.modulation import ModulatedSignal, OfdmSignal, alphabet
from tests.benchmarks.timing import median_and_range

RATE, FRONTS = 4e6, ("iq", "diode", "log")  # each with a seed of its own
GAINS = np.array(list(product((0.003, 0.01, 0.03, 0.06, 0.1, 0.2, 0.35, 0.6), repeat=2)))  # for phase and size
PLAIN = ModulatedSignal(count=4000, carrier_offset=5e3, clock_offset=5e-5, size=0.25)
FRAME = OfdmSignal(count=4032, carrier_offset=5e3, clock_offset=5e-5, size=0.2)
CAPTURES = {  # the signal, Es/N0 in dB, and whether the training is given
    "QPSK, 100 Hz linewidth": (replace(PLAIN, modulation="qpsk", linewidth=100), 20, True),
    "16-QAM, 100 Hz linewidth": (replace(PLAIN, linewidth=100), 25, True),
    "64-QAM, 100 Hz linewidth": (replace(PLAIN, modulation="64qam", linewidth=100), 35, True),
    "QPSK, 3 dB up": (replace(PLAIN, modulation="qpsk", step=3), 20, True),
    "16-QAM, 3 dB up": (replace(PLAIN, step=3), 25, True),
    "16-QAM, 3 dB down": (replace(PLAIN, step=-3, step_at=2500.4), 25, True),
    "64-QAM, 3 dB down": (replace(PLAIN, modulation="64qam", step=-3), 35, True),
    "64-QAM, fade of 3 dB": (replace(PLAIN, modulation="64qam", fade=3), 35, True),
    "BPSK, 20 Hz off": (replace(PLAIN, modulation="bpsk", carrier_offset=20, count=12_000), 12, True),
    "BPSK, 100 Hz linewidth": (replace(PLAIN, modulation="bpsk", carrier_offset=0, linewidth=100), 12, True),
    "16-QAM, steady": (PLAIN, 20, True),
    "BPSK, no training": (replace(PLAIN, modulation="bpsk", lead=0), 12, False),
    "QPSK, no training": (replace(PLAIN, modulation="qpsk", lead=0, linewidth=100), 20, False),
    "16-QAM, no training": (replace(PLAIN, lead=0), 25, False),
    "64-QAM, no training": (replace(PLAIN, modulation="64qam", lead=0), 35, False),
    "OFDM, echo": (replace(FRAME, echo=0.3j, echo_delay=7), 30, False),
    "OFDM, 100 Hz linewidth": (replace(FRAME, linewidth=100), 30, False),
    "OFDM, fade of 3 dB": (replace(FRAME, fade=3, fade_period=2000), 30, False),
}


def matched(signal, wave, seconds, count):
    """The matched filter's output at the true instants."""
    spectrum = fft.fft(wave * np.exp(-2j * np.pi * signal.carrier_offset * seconds))
    frequency = abs(fft.fftfreq(len(wave), signal.symbol_rate / RATE))
    spectrum *= np.cos(np.pi / 2 * np.clip((frequency - (1 - signal.rolloff) / 2) / signal.rolloff, 0, 1))
    fine = fft.ifft(np.insert(spectrum, len(wave) // 2, np.zeros(3 * len(wave))))
    instants = (signal.delay + signal.lead + np.arange(count)) / signal.symbol_rate / (1 + signal.clock_offset)
    return CubicSpline(np.arange(len(fine)) / 4 / RATE, fine)(instants)


def nearest(symbols, points):
    return points[abs(symbols[..., None] - points).argmin(axis=-1)]


def loops(signal, wave, seconds):
    """(choices, symbols) of a decision-directed phase loop and gain loop."""
    raw, points, known = matched(signal, wave, seconds, signal.count), alphabet(signal.modulation), signal.known
    gain, found = np.full(len(GAINS), np.vdot(known[:16], raw[:16]) / np.vdot(known[:16], known[:16])), []
    for number, one in enumerate(raw):
        found.append(symbol := one / gain)
        meant = known[number] if number < len(known) else nearest(symbol, points)
        error = (symbol - meant) * np.conj(meant)
        gain = gain * np.exp(1j * GAINS[:, 0] * error.imag + GAINS[:, 1] * error.real.clip(-1, 1))
    return np.transpose(found)


def one_tap(signal, wave, seconds):
    """(1, symbols) of OFDM: a tap for each subcarrier from the preamble, and each block's gain from its pilots."""
    (tones, carry), length = signal._tones, signal.subcarriers + signal.prefix
    sent = signal._sent[signal.lead :]
    got, sent = (
        fft.fft(chips.reshape(-1, length)[:, signal.prefix :])[:, tones]
        for chips in (matched(signal, wave, seconds, len(sent)), sent)
    )
    ratios, blocks = got / sent, len(signal.known) // carry.sum()
    taps = np.mean(ratios[:blocks] / (ratios[:blocks] @ ratios[0].conj())[:, None], axis=0)
    gains = ratios[:, ~carry] @ taps[~carry].conj() / np.vdot(taps[~carry], taps[~carry])
    return (ratios / taps / gains[:, None])[:, carry].reshape(1, -1) * signal.symbols


def compare(signal, snr, trained, front):
    """Of all symbols after the training, flagged or not. Without one, the bits resolve the ambiguity."""
    seconds, ofdm = np.arange(int((signal.duration + 3e-5) * RATE)) / RATE, isinstance(signal, OfdmSignal)
    wave = signal.wave(seconds) + arriving_noise(signal, seconds, snr, np.random.default_rng([signal.seed, 33]))
    bench = SimulatedBench(detector=front, seed=signal.seed) if front != "iq" else None
    told = {"modulation": signal.modulation, "symbol_rate": signal.symbol_rate, "rolloff": signal.rolloff}
    told |= {"training": signal.known if trained else None, "ofdm": signal.subcarriers if ofdm else None}
    capture = received(bench, signal, seconds, snr=snr) if bench else wave
    got = demodulate(capture, rate=RATE, bits=signal.bits, **told)
    sent, points = signal.symbols[len(signal.known) :], alphabet(signal.modulation)
    theirs = (one_tap if ofdm else loops)(signal, wave, seconds)[:, -len(sent) :]
    # What comes before the receiver's first symbol is missed, and counts as zero.
    ours, flagged = (np.pad(column, (len(sent), 0))[-len(sent) :] for column in (got.symbols, got.flag_bits != 0))
    right = nearest(ours, points) == nearest(sent, points)
    return {
        "evm": 100 * np.sqrt(np.mean(abs(ours - sent) ** 2)),
        "their evm": 100 * np.sqrt(np.mean(abs(theirs - sent) ** 2, axis=1)).min(),
        "wrong": np.sum(~right),
        "their wrong": min(np.sum(nearest(one, points) != nearest(sent, points)) for one in theirs),
        "flagged": 100 * flagged[right].mean(),
        "over stated": np.sqrt(np.mean(abs(ours - sent)[~flagged] ** 2)) / got.evm,
        "locked": got.locked,
    }


def holds(one):
    """A count of errors is allowed its standard deviation besides."""
    errors = one["wrong"] <= 1.1 * one["their wrong"] + max(one["their wrong"], 1) ** 0.5
    close = one["evm"] <= 1.1 * one["their evm"] and errors
    return close and one["flagged"] <= 2 and one["over stated"] <= 2 and one["locked"]


def main(words):
    failures = 0
    for name, (signal, snr, trained) in CAPTURES.items():
        if not all(word in name for word in words if word != "-v"):
            continue
        found = []
        for seed, front in enumerate(FRONTS):
            try:
                found.append(one := compare(replace(signal, seed=seed), snr, trained, front))
                good, text = holds(one), ", ".join(f"{key} {value:.4g}" for key, value in one.items())
            except SixportError as error:
                good, text = False, str(error)
            if not good or "-v" in words:
                print(f"  {'' if good else 'FAILS: '}{front}, seed {seed}: {text}")
            failures += not good
        if found:
            column = {key: np.array([one[key] for one in found]) for key in found[0]}
            print(
                f"{name}, {snr} dB: EVM {median_and_range(column['evm'], '.1f')} %, over the textbook's "
                f"{median_and_range(column['evm'] / column['their evm'], '.2f')}; wrong {column['wrong'].sum()} to its "
                f"{column['their wrong'].sum()}; at most {column['flagged'].max():.2f} % of correct symbols flagged, "
                f"and {column['over stated'].max():.2f} times the stated EVM",
                flush=True,
            )
    return failures


if __name__ == "__main__":
    warnings.simplefilter("ignore", SixportWarning)
    sys.exit(main(sys.argv[1:]) > 0)
