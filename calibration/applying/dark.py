"""Following the detectors' offsets by the dark readings of a measurement."""

import numpy as np

from sixport_daq.core.arrays import Array, group_sum
from sixport_daq.core.law import Law
from sixport_daq.core.readings import Readings


def less_dark_drift(readings: Readings, laws: tuple[Law, ...]) -> tuple[Array, Array]:
    """(rows, detectors) readings as if the offsets were the calibration's, and the variance that this adds to them.

    Each row goes by the last run of dark rows before it. A change d with the variance v is taken off by the share
    max(0, 1 - 2 v / d²).
    """
    dark = readings.dark & np.isfinite(readings.values).all(axis=1)
    if not dark.any() or not laws[0].has_offset:
        return readings.values, np.broadcast_to(0.0, readings.values.shape)
    run = np.zeros(len(readings), dtype=int)
    if np.isfinite(readings.time).all():
        order = np.argsort(readings.time, kind="stable")
        run[order] = np.maximum(np.cumsum(np.diff(dark[order].astype(int), prepend=0) > 0) - 1, 0)
    count = np.bincount(run[dark])[:, None]
    before = [law.offset if law.dark is None else law.dark for law in laws]
    drift = group_sum(run[dark], readings.values[dark], len(count)) / count - before
    floor, rounding = np.array([(law.floor, law.rounding) for law in laws]).T
    variance = (floor**2 - rounding**2).clip(0) / count + rounding**2
    # A change within the dark rows' own error is mostly that error, and would only add to that of Γ.
    share = np.maximum(0, 1 - 2 * variance / (drift**2 + 1e-300))
    return np.asarray(readings.values - (drift * share)[run]), (variance * np.minimum(1, 2 * share))[run]
