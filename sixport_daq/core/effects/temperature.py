"""The laws follow the detectors' temperature. Fitted wherever the readings state it."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import numpy as np

from sixport_daq.core.effect import Conditions, EffectPrior
from sixport_daq.core.law import Law
from sixport_daq.core.variation import Variation, reach_of

LEAST_RANGE = 1.0  # kelvin; within less, a thermometer shows mostly its own noise
_TERMS = 2  # a slope and its bend
_BEND = 30.0  # kelvin over which a temperature coefficient itself changes


class TemperatureVariation(Variation):
    name = "temperature"
    assumed = True
    latitudes: ClassVar = {"size": 1.5, "decay": 0.5, "shape": 1.0, "alike": 2.0}

    @property
    def words(self) -> str:
        return "temperature ({:.1f} to {:.1f} °C)".format(*self.span)

    @classmethod
    def candidates(cls, laws: Sequence[Law], conditions: Conditions) -> Sequence[Self]:
        if laws[0].effect(cls) or not np.isfinite(conditions.temperature).any():
            return []
        low, high = float(np.nanmin(conditions.temperature)), float(np.nanmax(conditions.temperature))
        middle, half = (low + high) / 2, max(high - low, LEAST_RANGE) / 2
        return [cls(reach_of(laws), (middle - half, middle + half), _TERMS)]

    def prior(self, law: Law, tuning: Mapping[str, float]) -> EffectPrior:
        half = (self.span[1] - self.span[0]) / 2
        return self.decaying_prior(law.typical_per_kelvin * half, half / _BEND * np.exp(tuning["decay"]), tuning)

    def caveat(self, conditions: Conditions) -> str:
        return bool(np.isnan(conditions.temperature).any()) * (
            "the calibration follows the detectors' temperature, but these readings have none. "
            f"{np.mean(self.span):.1f} °C is assumed. Add a `temperature (degC)` column."
        )


EFFECT = TemperatureVariation
