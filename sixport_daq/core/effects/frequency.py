"""The laws change their shape with the frequency, as a diode's package makes them. Fitted if the evidence asks."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.effect import Conditions, EffectPrior
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.law import Law
from sixport_daq.core.variation import SHAPES, Variation, logistic, reach_of

_TERMS = (4, 12)  # a gentle slope, and then a resonance of the package close to the band
_OVER_BAND = 0.02  # typical change of ln P
_TYPICAL_DECAY = -0.5  # logit
_HELD = 1e-6  # a standard deviation that holds a parameter


class FrequencyVariation(Variation):
    name = "frequency"
    latitudes: ClassVar = {"size": 2.0, "decay": 1.0, "shape": 1.0, "alike": 2.0}

    @classmethod
    def candidates(cls, laws: Sequence[Law], conditions: Conditions) -> Sequence[Self]:
        grid, fitted = np.unique(conditions.frequency).tolist(), laws[0].effect(cls)
        more = [
            terms for terms in np.minimum(_TERMS, len(grid) - 1).tolist() if terms > (fitted.terms if fitted else 0)
        ]
        return [cls(reach_of(laws), (grid[0], grid[-1]), more[0])] if more and not laws[0].is_linear else []

    def prior(self, law: Law, tuning: Mapping[str, float]) -> EffectPrior:
        prior = self.decaying_prior(_OVER_BAND, logistic(tuning["decay"] + _TYPICAL_DECAY), tuning)
        prior.deviation[::SHAPES] = _HELD  # a change of gain with frequency is the junction's
        return prior

    def check_holds(self, frequency: Array) -> None:
        remedy = "Its detector laws change with frequency: stay inside it, or calibrate afresh."
        check_inside(np.array(self.span), frequency, "the earlier calibration", remedy)


EFFECT = FrequencyVariation
