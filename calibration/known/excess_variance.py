"""How far a bench is from the model."""

from dataclasses import dataclass

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.curve import Curve
from sixport_daq.core.law import Law

NULL_FILL = 0.3  # of a detector's mean response: stray power fills a null, so errors there are no smaller than at this
_PEAK_POSITION = 3.0  # the `Law.position` at which a diode follows the peak voltage
_USUAL = 0.7  # of the strongest readings' drive
MATCH_ALONE = 0.95  # of `of_match`; harmonics alone can reach 0.9, as the standards' are partly smooth in Γ


@dataclass(frozen=True)
class ExcessVariance:
    """Standard deviations that are learnt from the residuals."""

    standards: float = 0.0  # of each standard's Re Γ and Im Γ, where that is more than the kit states
    model: float = 0.0  # of each detector's response to each load, relative
    by_level: float = 0.0  # the same for each unit of `drive`
    wander: float = 0.0  # of a steady source's ln P from one load to the next; 0 where none is assumed
    of_match: float = 0.0  # the share of `by_level`² that is the diodes' changing match; the rest is harmonics'

    @property
    def of_responses(self) -> bool:
        """Whether any response is in doubt, beyond what its load's Γ explains."""
        return bool(self.model or self.by_level or self.wander)

    def response_error(self, drive: Array | float) -> Array:
        return np.asarray(np.hypot(self.model, self.by_level * drive))

    def device_error(self, drive: Array | float, usual: float) -> Array:
        """The same for a later measurement.

        The junction has taken up the diodes' match as it is at the `usual` drive, for any load. The standards'
        harmonics say little of a device's, so none of their effect counts as taken up. In doubt, it is all theirs.
        """
        match = self.of_match if self.of_match > MATCH_ALONE else 0.0
        left = match * (drive - usual) ** 2 + (1 - match) * np.maximum(drive, usual) ** 2
        return self.response_error(np.sqrt(left))


def drive(curves: Curve) -> Array:
    """(rows,) 0 where diodes follow a square law, and about 1 where they detect the peak and harmonics tell most."""
    return np.asarray(drives(curves).mean(axis=0))


def drives(curves: Curve) -> Array:
    """(detectors, rows): each detector's own."""
    return np.asarray(np.abs(curves.position) / _PEAK_POSITION)


def usual_drive(laws: tuple[Law, ...]) -> float:
    """That of the upper levels of a calibration, where devices are measured.

    The junction is fitted for this drive, so that it takes up what it can of the harmonics' effect there.
    """
    return float(_USUAL * np.mean([np.abs(law.fitted_positions).max() for law in laws]) / _PEAK_POSITION)


def error_scale(response: Array, pairs: Array) -> Array:
    """What a response's error is relative to: itself, but not less near a null."""
    return np.asarray(np.hypot(response, NULL_FILL * (np.abs(pairs) ** 2).sum(axis=-1) / 2))
