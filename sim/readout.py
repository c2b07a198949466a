"""From one six-port's detector outputs to numbers: interference, and the ADC."""

from itertools import accumulate

import numpy as np

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array
from sixport_daq.core.readings import DETECTORS
from sixport_daq.sim.detectors import Output

_FINE_STEPS = 32_768  # each side of zero, as a 16-bit differential ADC has
_REFERENCES = (1.1, 5.0)  # volts, an Arduino's
_WIDE_CODES = np.array([512, 1536, 2560, 3584]) / 4096  # of an RP2040, by its erratum E11
_OUTLIER_FACTOR = (1.1, 3.0)  # an outlier is this many times too large or too small


class Readout:
    """Power meters have no ADC of ours, so its keys do not act on them."""

    def __init__(self, random: np.random.Generator, effects: Effects, output: Output) -> None:
        self._random, self._outliers, in_volts = random, effects.outliers, output.unit == "V"
        self._noise = effects.adc_noise if in_volts else 0.0
        self._crosstalk = effects.crosstalk if in_volts else 0.0
        self._order = [DETECTORS.index(name) for name in effects.channel_order]
        self._single_scan, self._dummy_reads, self._held = effects.single_scan, effects.dummy_reads, 0.0
        self._wide = effects.adc_wide_codes / 4096 * in_volts
        self._drift = random.spawn(1)[0].normal(0, effects.offset_drift if in_volts else 0.0, 4)
        self._zeroed_at = effects.temperature
        reference = effects.adc_bits and min(volts for volts in _REFERENCES if volts >= output.full_scale)
        self.full_scale = (in_volts and (effects.adc_range or reference)) or output.full_scale
        # A microcontroller's own ADC is single-ended, and reads nothing below zero.
        self._lowest = 0.0 if in_volts and effects.adc_bits else -self.full_scale
        self.step = self.full_scale / (2**effects.adc_bits if effects.adc_bits else _FINE_STEPS) if in_volts else 0.0

    def drift(self, celsius: Array) -> Array:
        """How far the amplifiers' offsets (..., 4) have moved with the temperature (...)."""
        return np.asarray(self._drift * (celsius[..., None] - self._zeroed_at))

    def held(self, volts: Array) -> Array:
        """Conversions (n,) in turn. The capacitor shares its charge with each input: h' = v + crosstalk (h - v)."""
        return self._shared(volts, self._crosstalk)

    def _shared(self, volts: Array, share: float) -> Array:
        if not share:
            return volts
        held = list(accumulate(volts.tolist(), lambda h, v: v + share * (h - v), initial=self._held))
        self._held = held[-1]
        return np.array(held[1:])

    def scanned(self, values: Array) -> Array:
        """Rows (..., 4) in time order, through the multiplexer. Each dummy read shares the charge once more.

        A board that goes round and round leaves the capacitor on each input until it has that voltage.
        """
        if not self._crosstalk:
            return values
        share, turns = self._crosstalk ** (1 + self._dummy_reads), values[..., self._order]
        if self._single_scan:
            turns = self._shared(turns.ravel(), share).reshape(turns.shape)
        else:
            turns = turns + share * (np.roll(turns, 1, axis=-1) - turns)
        return turns[..., np.argsort(self._order)]

    def noisy(self, values: Array) -> Array:
        return values + self._random.normal(0, self._noise, values.shape) if self._noise else values

    def outliers(self, *rows: int) -> Array:
        """Factors (*rows, 4), of which one is not 1 in some of the rows."""
        if not self._outliers:
            return np.ones(4)
        shape = (*rows, 1)
        hit = (self._random.random(shape) < self._outliers) & (self._random.integers(4, size=shape) == np.arange(4))
        return np.where(hit, self._random.uniform(*_OUTLIER_FACTOR, shape) ** self._random.choice([-1, 1], shape), 1)

    def disturbed(self, values: Array) -> Array:
        """(..., 4) with crosstalk and noise at the ADC's input, and one outlier in some of the readings."""
        return np.asarray(self.noisy(self.scanned(values)) * self.outliers(*values.shape[:-1]))

    def bent(self, share: Array) -> Array:
        """From an input's share of the range to the output's. It rests at each wide code, and is steeper between."""
        if not self._wide:
            return share
        stretched = share * (1 + len(_WIDE_CODES) * self._wide)
        starts = _WIDE_CODES + self._wide * np.arange(len(_WIDE_CODES))
        return np.asarray(stretched - np.clip(stretched[..., None] - starts, 0, self._wide).sum(axis=-1))

    def digitised(self, values: Array) -> Array:
        values = self.bent(values / self.full_scale) * self.full_scale if self._wide else values
        values = np.round(values / self.step) * self.step if self.step else values
        return np.asarray(np.clip(values, self._lowest, self.full_scale))
