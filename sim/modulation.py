"""A modulated signal. The pulse is built from its spectrum, and nothing here is shared with the receiver."""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError, suggest

_PSK = {"bpsk": (2, 0.0), "qpsk": (4, 0.5), "8psk": (8, 0.0)}  # the points, and the first one's angle in steps
_QAM = {"16qam": (4, 0), "32qam": (6, 1), "64qam": (8, 0), "128qam": (12, 2), "256qam": (16, 0)}  # side, and corner
_FINE = 16  # points a symbol, between which a spline draws the signal
_SILENCE = 64  # symbols on each side of a burst, in which its pulses die away


def alphabet(modulation: str) -> Array:
    """The points, at a mean power of 1."""
    if modulation in _PSK:
        count, first = _PSK[modulation]
        return np.exp(2j * np.pi * (np.arange(count) + first) / count)
    if modulation not in _QAM:
        raise InputError(f"there is no simulated modulation {modulation!r}. {suggest(modulation, _PSK | _QAM)}")
    side, corner = _QAM[modulation]
    outer = [place for place in range(side) if min(place, side - 1 - place) < corner]
    kept = [complex(i, q) for i in range(side) for q in range(side) if not (i in outer and q in outer)]
    points = np.array(kept) - np.mean(kept)
    return np.asarray(points / np.sqrt(abs2(points).mean()))


@dataclass(frozen=True)
class ModulatedSignal:
    """Random symbols, of which `training` are known. `lead` others come before those, and `count` start with them."""

    modulation: str = "16qam"
    symbol_rate: float = 1e6
    rolloff: float = 0.35
    count: int = 2000
    training: int = 256
    training_modulation: str | None = None  # at the same mean power
    lead: int = 100
    delay: float = 0.37  # symbols, from time zero to the first one
    size: float = 0.35  # RMS, over the oscillator's wave
    carrier_offset: float = 0.0  # Hz
    clock_offset: float = 0.0  # the share by which symbols come faster
    linewidth: float = 0.0  # Hz, of the two oscillators together
    echo: complex = 0.0  # a second path, 0.8 symbols longer
    repeats: bool = False  # without end, and with no seam
    seed: int = 0

    @cached_property
    def _sent(self) -> Array:
        random = np.random.default_rng([self.seed, 31])
        sent = random.choice(alphabet(self.modulation), self.lead + self.count)
        known = random.choice(alphabet(self.training_modulation or self.modulation), self.training)
        sent[self.lead : self.lead + self.training] = known
        return sent

    @property
    def symbols(self) -> Array:
        """From the first training symbol on."""
        return self._sent[self.lead :]

    @property
    def known(self) -> Array:
        return self.symbols[: self.training]

    @property
    def duration(self) -> float:
        """Seconds until the last symbol has passed."""
        return (self.delay + len(self._sent)) / (self.symbol_rate * (1 + self.clock_offset))

    @cached_property
    def _envelope(self) -> CubicSpline:
        """Over time in symbols."""
        silence = 0 if self.repeats else _SILENCE
        length = len(self._sent) if self.repeats else fft.next_fast_len(len(self._sent) + 2 * silence)
        impulses = np.zeros(length * _FINE, dtype=complex)
        impulses[silence * _FINE :: _FINE][: len(self._sent)] = _FINE * self._sent
        frequency = fft.fftfreq(len(impulses), 1 / _FINE)
        into_edge = np.clip((np.abs(frequency) - (1 - self.rolloff) / 2) / self.rolloff, 0, 1)
        paths = 1 + self.echo * np.exp(-2j * np.pi * frequency * 0.8)
        wave = fft.ifft(fft.fft(impulses) * np.cos(np.pi / 2 * into_edge) * paths)
        random = np.random.default_rng([self.seed, 32])
        steps = random.normal(0, np.sqrt(2 * np.pi * self.linewidth / self.symbol_rate / _FINE), len(wave))
        wave *= np.exp(1j * (random.uniform(0, 2 * np.pi) + np.cumsum(steps)))
        symbols = np.arange(len(wave) + 1) / _FINE - silence
        return CubicSpline(symbols, np.append(wave, wave[0]), extrapolate="periodic" if self.repeats else False)

    def wave(self, seconds: Array) -> Array:
        """The signal over the oscillator's wave."""
        envelope = np.nan_to_num(self._envelope(seconds * self.symbol_rate * (1 + self.clock_offset) - self.delay))
        return np.asarray(self.size * envelope * np.exp(2j * np.pi * self.carrier_offset * seconds))

    def __call__(self, frequency: Array) -> Array:
        """As a DUT: a reflection that follows the computer's clock, and so needs `repeats` and a slow symbol rate."""
        return np.full(frequency.shape, self.wave(np.array(time.perf_counter())))


# So slow that a busy computer's pauses, of 10 ms or so, leave no gap between a live bench's samples.
BEACON = ModulatedSignal(symbol_rate=20.0, count=96, training=64, lead=0, carrier_offset=0.1, repeats=True)
