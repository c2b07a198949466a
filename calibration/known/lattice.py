"""The step of an ADC, from the readings alone."""

import numpy as np

from sixport_daq.core.arrays import Array

_MANY = 20  # different readings, among which two will be neighbours
_MOST_CODES = 5000


def _common_step(columns: list[Array]) -> float:
    """The largest q for which exp(2πi reading / q) points the same way throughout each column, or 0."""
    gaps = np.concatenate([np.diff(column) for column in columns])
    if len(gaps) < 10:
        return 0.0
    span, least = max(np.ptp(column) for column in columns), gaps.min()
    codes = np.arange(0.8 * span / least, min(12 * span / least, _MOST_CODES), 0.05)
    phases = [np.exp(2j * np.pi * np.outer(codes / span, column)).sum(axis=1) for column in columns]
    coherent = np.flatnonzero(np.abs(phases).sum(axis=0) > 0.97 * sum(map(len, columns)))
    return float(span / codes[coherent[0]]) if coherent.size else 0.0


def adc_steps(values: Array) -> Array:
    """(4,) from (rows, 4) readings. Where there are few, the detectors are taken to share one ADC."""
    columns = [np.unique(column) for column in values.T]
    many = [len(column) > _MANY for column in columns]
    steps = np.array([np.diff(column).min() if len(column) > 1 else 0.0 for column in columns])
    if max(map(len, columns)) < 200 and (common := _common_step(columns)):
        return np.full(4, common)
    return np.where(many, steps, 0.0)
