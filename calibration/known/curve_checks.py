"""Whether a table's numbers can be a detector's curve."""

import numpy as np

from sixport_daq.calibration.known.given import GivenCurves
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.units import with_prefix

_FEWEST = 3  # different powers: two give a slope, and the third its bend
_NOISE = 0.02  # of a curve's span, by which it may step back: two codes of a 10-bit ADC that is used to a tenth
_WINDOW = 2.0  # dB over which a slope is taken, so that fine steps do not show only noise
_FLAT = 0.25  # of the steepest slope per dB. A diode's only grows with power, and a log detector's is constant


def _dbm(watts: Array) -> Array:
    return np.asarray(10 * np.log10(watts) + 30)


def _saturated_from(power: Array, rising: Array) -> float:
    """The power in dBm above which the curve is flat up to its top, or infinity."""
    dbm, values = _dbm(power[power > 0]), rising[power > 0]
    edges = np.arange(dbm[-1], dbm[0] - 1e-6, -_WINDOW)  # from the top down
    gains = -np.diff(np.interp(edges, dbm, values))
    flat = int(np.argmax(gains >= _FLAT * gains.max())) if gains.size else 0
    return float(edges[flat]) if flat else np.inf


def _check_curve(curves: GivenCurves, name: str, values: Array, lines: Array) -> int | None:
    """Refuse one detector's (rows,) readings, or give the row of least power at which it is saturated."""
    power, known = curves.power, ~np.isnan(values)
    frequency, anywhere = np.nan_to_num(curves.frequency), (power == 0) & np.isnan(curves.frequency)
    lit = known & (power > 0)
    sweeps = [np.flatnonzero(known & ((frequency == hertz) | anywhere)) for hertz in np.unique(frequency[lit])]
    fullest = max(sweeps, key=lambda rows: len(np.unique(power[rows])), default=np.zeros(0, dtype=int))
    fullest = fullest[lit[fullest]]
    if (count := len(np.unique(power[fullest]))) < _FEWEST:
        where = f", line{'s' * (len(fullest) > 1)} {', '.join(map(str, lines[fullest[:5]]))}" if count else ""
        raise InputError(
            f"{curves.name}{where}: a curve needs {_FEWEST} different powers at one frequency, and {name} has {count}. "
            "Measure more, over the range that the detector will see."
        )
    if not np.ptp(values[fullest]):
        raise InputError(
            f"{curves.name}, lines {lines[fullest[0]]} to {lines[fullest[-1]]}: {name} reads the same at every power. "
            "Check that detector's wiring."
        )
    # Ranks, so that one slip cannot decide the direction.
    ranks = [np.unique(column[fullest], return_inverse=True)[1] for column in (power, values)]
    rising, saturated = values * (1 if np.cov(ranks)[0, 1] >= 0 else -1), []
    for unsorted in sweeps:
        rows = unsorted[np.lexsort((rising[unsorted], power[unsorted]))]
        back = np.maximum.accumulate(rising[rows]) - rising[rows] > _NOISE * np.ptp(values[fullest])
        if back.any():
            here = int(back.argmax())
            both = rows[[int(rising[rows[:here]].argmax()), here]]
            first, second = (
                f"{with_prefix(values[row], curves.unit)} at {f'{_dbm(power[row]):.4g} dBm' if power[row] else 'off'}"
                for row in both
            )
            raise InputError(
                f"{curves.name}, lines {lines[both[0]]} and {lines[both[1]]}: {name} turns back, from {first} to "
                f"{second}. Correct a slip, or empty the cells where the detector was overdriven. Curves at several "
                "frequencies need a column 'frequency (MHz)'."
            )
        rows = rows[power[rows] > 0]
        saturated += list(rows[_dbm(power[rows]) > _saturated_from(power[rows], rising[rows]) + 1e-6][:1])
    return min(saturated, key=power.__getitem__, default=None)


def check_curves(curves: GivenCurves, lines: Array) -> None:
    """Refuse what cannot be a curve, and warn of a saturated top. `lines` (rows,) are the file's."""
    saturated = []
    for name, values in zip(("the output",) if curves.shared else DETECTORS, curves.values.T, strict=False):
        if (row := _check_curve(curves, name, values, lines)) is not None:
            saturated.append(f"{name} from {_dbm(curves.power[row]):.4g} dBm (line {lines[row]})")
    if saturated:
        warn(
            f"{curves.name}: the top of the curve is saturated: {', '.join(saturated)}. Readings there say little of "
            "the power. Empty those cells, and keep the level lower."
        )
