"""From one six-port's detector outputs to numbers: interference, and the ADC."""

import numpy as np

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array
from sixport_daq.sim.detectors import Output

_FINE_STEPS = 32_768  # each side of zero, as a 16-bit differential ADC has
_REFERENCES = (1.1, 5.0)  # volts, an Arduino's
_OUTLIER_FACTOR = (1.1, 3.0)  # an outlier is this many times too large or too small


class Readout:
    """Power meters have no ADC of ours, so its keys do not act on them."""

    def __init__(self, random: np.random.Generator, effects: Effects, output: Output) -> None:
        self._random, self._outliers, in_volts = random, effects.outliers, output.unit == "V"
        self._noise = effects.adc_noise if in_volts else 0.0
        self._crosstalk = effects.crosstalk if in_volts else 0.0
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

    def disturbed(self, values: Array) -> Array:
        """(..., 4) with crosstalk and noise at the ADC's input, and one outlier in some of the readings."""
        if self._crosstalk:  # the sampling capacitor keeps a little of the channel before
            values = values + self._crosstalk * (np.roll(values, 1, axis=-1) - values)
        if self._noise:
            values = values + self._random.normal(0, self._noise, values.shape)
        if self._outliers:
            rows = (*values.shape[:-1], 1)
            hit = (self._random.random(rows) < self._outliers) & (self._random.integers(4, size=rows) == np.arange(4))
            factor = self._random.uniform(*_OUTLIER_FACTOR, rows) ** self._random.choice([-1, 1], rows)
            values = np.where(hit, values * factor, values)
        return values

    def digitised(self, values: Array) -> Array:
        values = np.round(values / self.step) * self.step if self.step else values
        return np.asarray(np.clip(values, self._lowest, self.full_scale))
