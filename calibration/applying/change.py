"""How far results move from one correction to another of the same bench, against how uncertain each says they are."""

from dataclasses import dataclass, replace

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.expectation import typical_readings
from sixport_daq.core.arrays import Array, abs2, evenly
from sixport_daq.core.results import Points

_MOST_FREQUENCIES = 101


@dataclass(frozen=True, eq=False)
class Change:
    """Each is (frequencies,), and an RMS over the Smith chart, or over a typical two-port's parameters."""

    frequency: Array
    error: Array  # that the old correction makes, if the new one is right
    old_uncertainty: Array  # of one reading, on the bench as it was
    parts: dict[str, Array]  # of both budgets together, without the device's connection or the standards' shared error


def _rms(points: Points, squares: Array) -> Array:
    """From each point's sum over its parameters. One that cannot be solved counts as off by 1."""
    frequency_index = np.unique(points.frequency, return_inverse=True)[1]
    mean = np.nan_to_num(squares / points.s_matrix[0].size, nan=1.0)
    return np.asarray(np.sqrt(np.bincount(frequency_index, mean) / np.bincount(frequency_index)))


def _uncertainty(points: Points) -> Array:
    """Without the part that grows where readings disagree, as that is itself a sign of the change."""
    return _rms(points, np.einsum("pnii->n", [part for name, part in points.budget.items() if name != "drift"]))


def _parts(correction: Correction, points: Points) -> dict[str, Array]:
    """Each part's variance (points,), summed over the parameters, less what `finished` added to it."""
    unseen = correction.finished(replace(points, budget={key: 0 * part for key, part in points.budget.items()})).budget
    return {name: np.einsum("nii->n", part - unseen[name]).clip(0) for name, part in points.budget.items()}


def covers(old: Correction, new: Correction) -> bool:
    """Whether the old one has the new one's band, and its feed's states."""
    states = [set(one.feed.states if one.feed else ()) for one in (old, new)]
    return bool(
        old.frequency[0] <= new.frequency[0] and new.frequency[-1] <= old.frequency[-1] and states[0] >= states[1]
    )


def change_between(old: Correction, new: Correction, incident: Array) -> Change:
    """Both solve the readings that the `new` one expects, at its `incident` powers, within the `old` one's band.

    Offsets do not count, as a measurement takes them from its own dark readings.
    """
    inside = np.flatnonzero((old.frequency[0] <= new.frequency) & (new.frequency <= old.frequency[-1]))
    frequencies = inside[evenly(len(inside), _MOST_FREQUENCIES)]
    readings = typical_readings(new, incident, frequencies)
    offsets = [now.offset - then.offset for now, then in zip(new.laws, old.laws, strict=True)]
    before = old.as_given(replace(readings, values=readings.values - np.array(offsets) * old.laws[0].has_offset))
    after = new.as_given(readings)
    error = _rms(after, abs2(before.s_matrix - after.s_matrix).sum(axis=(1, 2)))
    of_old, of_new = _parts(old, before), _parts(new, after)
    parts = {name: _rms(after, of_old[name] + of_new[name]) for name in after.budget}
    return Change(new.frequency[frequencies], error, _uncertainty(before), parts)
