"""From a dual six-port's fit that passed to what a calibration keeps of it."""

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.dual_correction import DualCorrection
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.curve import to_readings
from sixport_daq.core.feed import INPUTS, OF_DUT, OF_FEED, detector_waves
from sixport_daq.core.readings import Readings

_TYPICAL_DUT = np.array([0.3, 0.6j, 0.6j, 0.3])  # which stands for later measurements


def typical_dual_parts(correction: Correction, incident: Array) -> dict[str, Array]:
    """(frequencies,) for each part of the budget: the RMS uncertainty of one S-parameter."""
    assert isinstance(correction, DualCorrection)
    feed = correction.feed
    inputs = np.zeros((*feed.constants.shape[:2], INPUTS), dtype=complex)
    inputs[..., OF_DUT], inputs[..., OF_FEED] = _TYPICAL_DUT, feed.constants
    powers = abs2(detector_waves(correction.pairs[:, None], inputs)) * incident[:, None, None]
    frequency, states = np.repeat(correction.frequency, len(feed.states)), np.array(feed.states, dtype=object)
    values = to_readings(correction.laws, powers.reshape(len(frequency), -1), frequency)
    rows = Readings(np.array(""), frequency, np.array(np.nan), values, state=np.tile(states, len(incident)))
    budget = correction.two_port_points(rows).budget
    return {
        name: np.sqrt(np.abs(np.trace(part, axis1=1, axis2=2)) / len(_TYPICAL_DUT)) for name, part in budget.items()
    }
