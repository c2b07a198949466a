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
    echo: complex = 0.0  # a second path
    echo_delay: float = 0.8  # symbols by which that is longer
    fade: float = 0.0  # dB by which the level swings each way
    fade_period: float = 500.0  # symbols
    step: float = 0.0  # dB by which the level jumps
    step_at: float = 1000.4  # symbols after the training's start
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
    def bits(self) -> Array:
        """Of the symbols after the training. Those of square QAM are I's Gray code and then Q's, from the left."""
        points, symbols = alphabet(self.modulation), self.symbols[len(self.known) :]
        if self.modulation in ("8psk", "32qam", "128qam"):
            raise InputError(f"the bits of {self.modulation} are not simulated.")
        levels, codes = np.unique(points.real.round(6)), [[0], [1]]
        while len(codes) < len(levels):
            codes = [[0, *code] for code in codes] + [[1, *code] for code in reversed(codes)]
        axes = np.column_stack([symbols.real, symbols.imag])[:, : 1 + (len(points) > 2)]
        return np.asarray(np.array(codes)[np.abs(axes[..., None] - levels).argmin(axis=-1)].ravel())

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
        paths = 1 + self.echo * np.exp(-2j * np.pi * frequency * self.echo_delay)
        wave = fft.ifft(fft.fft(impulses) * np.cos(np.pi / 2 * into_edge) * paths)
        random = np.random.default_rng([self.seed, 32])
        steps = random.normal(0, np.sqrt(2 * np.pi * self.linewidth / self.symbol_rate / _FINE), len(wave))
        wave *= np.exp(1j * (random.uniform(0, 2 * np.pi) + np.cumsum(steps)))
        symbols = np.arange(len(wave) + 1) / _FINE - silence
        since = symbols[:-1] - self.lead
        swing = np.sin(2 * np.pi * (since / self.fade_period + random.random()))
        wave *= 10 ** ((self.fade * swing + self.step * (since > self.step_at)) / 20)
        return CubicSpline(symbols, np.append(wave, wave[0]), extrapolate="periodic" if self.repeats else False)

    def wave(self, seconds: Array) -> Array:
        """The signal over the oscillator's wave."""
        envelope = np.nan_to_num(self._envelope(seconds * self.symbol_rate * (1 + self.clock_offset) - self.delay))
        return np.asarray(self.size * envelope * np.exp(2j * np.pi * self.carrier_offset * seconds))

    def __call__(self, frequency: Array) -> Array:
        """As a DUT: a reflection that follows the computer's clock, and so needs `repeats` and a slow symbol rate."""
        return np.full(frequency.shape, self.wave(np.array(time.perf_counter())))


def _register(count: int) -> Array:
    """What falls out of a shift register of 15 stages, whose last two are fed back."""
    state, bits = 0b100101010011101, []
    for _ in range(count):
        bits.append(state >> 14)
        state = (state << 1 | (state >> 14 ^ state >> 13) & 1) & 0x7FFF
    return np.array(bits)


@dataclass(frozen=True)
class OfdmSignal(ModulatedSignal):
    """The frame of the receiver's manual, as a sum of tones. Times are in chips, and the `lead` is silent.

    `count` is rounded up to whole blocks, and takes in the preamble, which replaces the training.
    """

    subcarriers: int = 64
    prefix: int = 16

    @cached_property
    def _tones(self) -> tuple[Array, Array]:
        """Their numbers, and which carry data."""
        tones = [k for k in range(-self.subcarriers, self.subcarriers) if 0 < 32 * abs(k) <= 13 * self.subcarriers]
        return np.array(tones), np.array([abs(k) not in range(7, self.subcarriers, 14) for k in tones])

    @cached_property
    def known(self) -> Array:
        blocks = max(4, int(np.ceil(320 / (self.subcarriers + self.prefix))))
        signs = 2 * _register(2 * blocks * self._tones[1].sum()) - 1
        return np.asarray((signs[::2] + 1j * signs[1::2]) / np.sqrt(2))

    @cached_property
    def symbols(self) -> Array:
        count = self.count + -self.count % self._tones[1].sum() - len(self.known)
        return np.append(self.known, np.random.default_rng([self.seed, 31]).choice(alphabet(self.modulation), count))

    @cached_property
    def _sent(self) -> Array:
        tones, carry = self._tones
        cells = np.ones((len(self.symbols) // carry.sum(), len(tones)), dtype=complex)
        cells[:, carry] = self.symbols.reshape(len(cells), -1)
        cells[_register(cells.size).reshape(cells.shape) == 1] *= -1
        waves = np.exp(2j * np.pi * np.outer(tones, np.arange(-self.prefix, self.subcarriers)) / self.subcarriers)
        return np.append(np.zeros(self.lead), cells @ waves / np.sqrt(len(tones)))


# So slow that a busy computer's pauses, of 10 ms or so, leave no gap between a live bench's samples.
BEACON = ModulatedSignal(symbol_rate=20.0, count=96, training=64, lead=0, carrier_offset=0.1, repeats=True)
