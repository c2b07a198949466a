"""The uncertainty that a calibration would give, for devices that have not been measured."""

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.known.source import SOURCE
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.curve import to_readings
from sixport_daq.core.feed import INPUTS, OF_DUT, OF_FEED, detector_waves
from sixport_daq.core.model import Junction
from sixport_daq.core.q_points import PROBES
from sixport_daq.core.readings import Readings

_UNBOUNDED = 1e6  # stands for a variance that is not finite
_TYPICAL_TWO_PORT = np.array([0.3, 0.6j, 0.6j, 0.3])  # which stands for later measurements


def _one_port_readings(correction: Correction, incident: Array, frequencies: Array, gamma: Array) -> Readings:
    """Each frequency has its `incident` power, unless there is a steady source, which has its own."""
    powers, source = Junction(correction.channel_pairs[frequencies, None]).powers(gamma), correction.source
    powers = powers[..., :SOURCE] / powers[..., SOURCE:] if source else powers * incident[frequencies, None, None]
    frequency = np.repeat(correction.frequency[frequencies], len(gamma))
    values = to_readings(correction.laws, powers.reshape(-1, 4), frequency)
    loads = np.tile(np.arange(len(gamma)).astype(str).astype(object), len(frequencies))
    return Readings(loads, frequency, np.array(source.levels[0] if source else np.nan), values)


def matched_readings(correction: Correction, incident: Array) -> Readings:
    """Of a match, or of a typical two-port, at all frequencies."""
    return typical_readings(correction, incident, np.arange(len(incident)), np.zeros(1, dtype=complex))


def typical_readings(correction: Correction, incident: Array, frequencies: Array, gamma: Array = PROBES) -> Readings:
    """With no noise: of loads all over the Smith chart, or of a typical two-port."""
    if not (feed := correction.feed):
        return _one_port_readings(correction, incident, frequencies, gamma)
    inputs = np.zeros((len(frequencies), len(feed.states), INPUTS), dtype=complex)
    inputs[..., OF_DUT], inputs[..., OF_FEED] = _TYPICAL_TWO_PORT, feed.constants[frequencies]
    powers = abs2(detector_waves(correction.pairs[frequencies, None], inputs)) * incident[frequencies, None, None]
    frequency = np.repeat(correction.frequency[frequencies], len(feed.states))
    values = to_readings(correction.laws, powers.reshape(len(frequency), -1), frequency)
    states = np.tile(np.array(feed.states, dtype=object), len(frequencies))
    return Readings(np.array(""), frequency, np.array(np.nan), values, state=states)


def expected_uncertainty(correction: Correction, incident: Array, frequencies: Array, gamma: Array) -> dict[str, Array]:
    """(frequencies, gamma) for each part of the budget: the RMS error of one port's Γ to expect."""
    rows = _one_port_readings(correction, incident, frequencies, gamma)
    budget = correction.one_port.rows(rows.frequency, rows.values).budget
    correction.add_unseen(budget)
    variances = {name: np.trace(part, axis1=1, axis2=2).reshape(len(frequencies), -1) for name, part in budget.items()}
    return {name: np.sqrt(np.abs(np.nan_to_num(v, nan=_UNBOUNDED, posinf=_UNBOUNDED))) for name, v in variances.items()}


def typical_parts(correction: Correction, incident: Array) -> dict[str, Array]:
    """(frequencies,) for each part: its RMS over the Smith chart, or over a typical two-port's parameters."""
    if not correction.feed:
        expected = expected_uncertainty(correction, incident, np.arange(len(incident)), PROBES)
        return {name: np.sqrt((part**2).mean(axis=-1)) for name, part in expected.items()}
    budget = correction.as_given(typical_readings(correction, incident, np.arange(len(incident)))).budget
    return {name: np.sqrt(np.abs(np.einsum("nii->n", part)) / len(_TYPICAL_TWO_PORT)) for name, part in budget.items()}


def combined(parts: dict[str, Array]) -> Array:
    return np.asarray(np.linalg.norm(list(parts.values()), axis=0))
