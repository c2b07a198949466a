"""A fitted junction in the gauge that is reported."""

from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.fitting.fit import Fit
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.model import in_gauge


class Gauged(NamedTuple):
    pairs: Array  # (frequencies, detectors, 2)
    mapping: Array  # (frequencies, coordinates, coordinates) from the fit's `tangent` coordinates to these pairs'
    incident: Array  # (frequencies,) the |b|² that stands for later measurements


def gauged(result: Fit, pairs: Array) -> Gauged:
    """Each pair p becomes k p, so the incident power becomes b / |k|².

    Of a frequency's rows, Σ b² / Σ b is taken: it lies in the upper part of the calibration's range.
    """
    new, frequency_index, b = in_gauge(pairs), result.problem.frequency_index, result.normal.trial.residuals.b
    k = (new * pairs.conj()).sum(axis=-1) / abs2(pairs).sum(axis=-1)  # (frequencies, detectors)
    incident = np.bincount(frequency_index, b**2) / np.bincount(frequency_index, b) / abs2(k[:, 0])
    return Gauged(new, tangent.carried(pairs, k[..., None, None] * np.eye(2))[1], incident)
