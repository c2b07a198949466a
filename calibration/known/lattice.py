"""The step of an ADC, from the readings alone."""

import numpy as np

from sixport_daq.core.arrays import Array

_MANY = 20  # different readings, among which two will be neighbours
_PLENTY = 200  # so many that the least gap is surely one step
_FEWEST_GAPS = 10  # fewer would fit some lattice by chance
_STEPS_IN_GAP = (0.8, 12)  # that the least gap between readings may hold
_MOST_CODES, _CODE_STEP = 5000, 0.05  # of the scan, over the readings' span
_AT_ONCE = 1000  # of its steps
_COHERENT = 0.97  # leaves room for readings that were rounded in print


def _common_step(columns: list[Array]) -> float:
    """The largest q for which exp(2πi reading / q) points the same way throughout each column, or 0."""
    gaps = np.concatenate([np.diff(column) for column in columns])
    if len(gaps) < _FEWEST_GAPS:
        return 0.0
    span = max(np.ptp(column) for column in columns)
    fewest, most = np.array(_STEPS_IN_GAP) * span / gaps.min()
    codes = np.arange(fewest, min(most, _MOST_CODES), _CODE_STEP)
    for some in np.split(codes, range(_AT_ONCE, len(codes), _AT_ONCE)):
        phases = [np.exp(2j * np.pi * np.outer(some / span, column)).sum(axis=1) for column in columns]
        if (coherent := np.abs(phases).sum(axis=0) > _COHERENT * sum(map(len, columns))).any():
            return float(span / some[coherent.argmax()])
    return 0.0


def adc_steps(values: Array) -> Array:
    """(detectors,) from (rows, detectors) readings. Where there are few, the detectors are taken to share one ADC."""
    columns = [np.unique(column) for column in values.T]
    many = [len(column) > _MANY for column in columns]
    steps = np.array([np.diff(column).min() if len(column) > 1 else 0.0 for column in columns])
    if max(map(len, columns)) < _PLENTY and (common := _common_step(columns)):
        return np.full(len(columns), common)
    return np.where(many, steps, 0.0)
