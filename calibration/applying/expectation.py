"""The uncertainty that a calibration would give, for loads that have not been measured."""

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.known.source import SOURCE
from sixport_daq.core.arrays import Array
from sixport_daq.core.curve import to_readings
from sixport_daq.core.model import Junction
from sixport_daq.core.q_points import PROBES

_UNBOUNDED = 1e6  # stands for a variance that is not finite


def expected_uncertainty(correction: Correction, incident: Array, frequencies: Array, gamma: Array) -> dict[str, Array]:
    """(frequencies, gamma) for each part of the budget: the RMS error to expect, with each frequency's `incident`
    power.

    A steady source has its own.
    """
    powers = Junction(correction.channel_pairs[frequencies, None]).powers(gamma)
    powers = (
        powers[..., :SOURCE] / powers[..., SOURCE:] if correction.source else powers * incident[frequencies, None, None]
    )
    frequency = np.repeat(correction.frequency[frequencies], len(gamma))
    budget = correction.rows(frequency, to_readings(correction.laws, powers.reshape(-1, 4), frequency)).budget
    budget["connectors"] += correction.repeatability**2 * np.eye(2)
    variances = {name: np.trace(part, axis1=1, axis2=2).reshape(len(frequencies), -1) for name, part in budget.items()}
    return {name: np.sqrt(np.abs(np.nan_to_num(v, nan=_UNBOUNDED, posinf=_UNBOUNDED))) for name, v in variances.items()}


def typical_parts(correction: Correction, incident: Array) -> dict[str, Array]:
    """(frequencies,) for each part: its RMS over the Smith chart."""
    expected = expected_uncertainty(correction, incident, np.arange(len(incident)), PROBES)
    return {name: np.sqrt((part**2).mean(axis=-1)) for name, part in expected.items()}


def combined(parts: dict[str, Array]) -> Array:
    return np.asarray(np.linalg.norm(list(parts.values()), axis=0))
