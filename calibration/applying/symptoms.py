"""Warnings for readings that no longer agree with their calibration, with the likely cause."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from sixport_daq.calibration.applying.bursts import INTERFERENCE, warn_of_bursts
from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.drift import less_dark_drift
from sixport_daq.calibration.applying.duty import PULSED, duty_symptom
from sixport_daq.calibration.applying.hum import hum_warning
from sixport_daq.calibration.applying.outliers import OUTLIERS, warn_of_outliers
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.effect import Conditions
from sixport_daq.core.errors import warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.history import History
from sixport_daq.core.law import NEPERS_PER_DB
from sixport_daq.core.readings import Readings, detector_names
from sixport_daq.core.results import FAR_ABOVE_ONE, Points

_LOADS, _VALUES = 8, 12  # that exchanges are tried on; a two-port has four values at each point
_FITS = 3.0  # disagreement
_MENDED = 20.0  # or so many times less than before, as detectors that changed places take their laws along
_MOST = 0.8  # of a load's points, that an exchange must mend
_SEVERAL, _BEYOND_DRIFT = 3, 0.03  # values; and the uncertainty that their disagreement adds
_ROWS = 200  # in which a steady source's level is looked at
_MOVED = 0.2 * NEPERS_PER_DB  # a change of that level which is worth a warning
_PULSED = 2 * NEPERS_PER_DB  # and a fall which a duty cycle may explain
_ONE_WAY = 3.0  # |S21| over |S12|, from which a device may be an amplifier
_NOTABLE = 0.25  # drift is worth a warning if it has this share of the variance, in this share of the points


def _exchange(correction: Correction, readings: Readings, before: Array) -> tuple[int, int] | None:
    """Two detectors of a port whose exchange mends most of these readings of one load, which disagree by `before`."""
    best, least, detectors = None, np.inf, np.arange(len(correction.laws))
    for first, second in (pair for port in np.split(detectors, correction.ports) for pair in combinations(port, 2)):
        order = detectors.copy()
        order[[first, second]] = second, first
        after = correction.plain_points(replace(readings, values=readings.values[:, order]))
        passive = (np.abs(np.diagonal(after.s_matrix, axis1=1, axis2=2)) < FAR_ABOVE_ONE).all(axis=1)
        mended = (after.disagreement < max(_FITS, np.median(before) / _MENDED)) & passive
        if mended.mean() >= _MOST and np.median(after.disagreement) < least:
            best, least = (first, second), np.median(after.disagreement)
    return best


def _exchanges(correction: Correction, readings: Readings, points: Points) -> dict[tuple[int, int], list[str]]:
    """One of six exchanges often fits one point by chance. So it takes two of these three signs: it mends most of the
    loads that disagree, it mends several values, and no drift would do: they are too far off, or other loads fit."""
    mended: dict[tuple[int, int], dict[str, Array]] = {}
    disagree, tried = (points.flag_bits & Flag.DISAGREE) != 0, 0
    for load in list(dict.fromkeys(points.load[disagree]))[:_LOADS]:
        own = np.flatnonzero(points.load == load)
        if disagree[own].mean() > 0.5:
            some, tried = own[evenly(len(own), _VALUES // points.ports**2)], tried + 1
            rows = readings.dark | ((readings.load == load) & np.isin(readings.frequency, points.frequency[some]))
            if pair := _exchange(correction, readings[rows], points.disagreement[some]):
                mended.setdefault(pair, {})[load] = some

    def signs(loads: dict[str, Array]) -> int:
        some = np.concatenate(list(loads.values()))
        off = np.sqrt(np.median(np.trace(points.budget["drift"][some], axis1=1, axis2=2))) / points.ports
        others = points.disagreement[~np.isin(points.load, list(loads))]
        no_drift = not off < _BEYOND_DRIFT or (others < _FITS).sum() > _MOST * len(others)
        return sum([len(loads) > tried / 2, len(some) * points.ports**2 >= _SEVERAL, no_drift])

    return {pair: list(loads) for pair, loads in mended.items() if signs(loads) > 1}


def _source_symptom(correction: Correction, readings: Readings) -> str:
    """What has become of the steady source that the calibration relies on, or nothing."""
    if not correction.source:
        return ""
    lit = replace(readings, values=less_dark_drift(readings, correction.laws)[0])[~readings.dark]
    if (unknown := correction.source.setting(lit.level) < 0).any():
        known = ", ".join(f"{level:g}" for level in correction.source.levels)
        return (
            f"the calibration has no reference detector, and knows the source at {known} dBm but not at "
            f"{lit.level[unknown][0]:g} dBm. The uncertainty is larger there: measure at a calibrated level."
        )
    lit = lit[evenly(len(lit), _ROWS)]
    solved = correction.one_port.rows(lit.frequency, lit.values, lit.temperature, level=lit.level)
    change, variance = solved.level[:, 0], solved.level[:, 1:].sum(axis=1)
    # Where the prior was left out there is no variance. Where it was widened, that is in the variance too.
    widened = np.trace(solved.budget["drift"], axis1=1, axis2=2) > 0
    moved = (solved.flags & Flag.DISAGREE == 0) & (widened | np.isnan(variance)) & (np.abs(change) > _MOVED)
    if not moved.sum() > len(lit) / 2:
        return ""
    return (
        f"the source is about {np.median(change[moved]) / NEPERS_PER_DB:+.1f} dB from its level at calibration. With "
        "no reference detector, the uncertainty is larger for that. Restore the level, or refresh the "
        "calibration (`sixport calibrate --refresh`)."
    ) + f" {PULSED}" * bool(np.median(change[moved]) < -_PULSED)


def warn_of_symptoms(correction: Correction, readings: Readings, points: Points, standards: Readings) -> None:
    lit, law = ~readings.dark, correction.laws[0]
    history = History.of(readings)[lit] if law.needs_history else None
    for effect in law.effects:
        if caveat := effect.caveat(Conditions(readings.frequency[lit], readings.temperature[lit], history)):
            warn(caveat)
    if INTERFERENCE not in points.metadata and (warning := hum_warning(readings, correction.laws)):
        warn(warning)
    warn_of_outliers(points.metadata.get(OUTLIERS, {}))
    if counts := points.metadata.get(INTERFERENCE):
        warn_of_bursts(counts)
        # A hit point's misfit is explained, and a faint burst's must not be taken for drift.
        points = points[points.flag_bits & Flag.INTERFERENCE == 0]
        if not len(points) or not np.nanmedian(points.disagreement) > _FITS:
            return
    exchanges, names = _exchanges(correction, readings, points), detector_names(len(correction.laws))
    for (first, second), loads in exchanges.items():
        warn(
            f"the readings of {', '.join(map(repr, loads))} disagree, but would fit with {names[first]} and "
            f"{names[second]} exchanged. Check the cables, and the order of the channels or columns."
        )
    drift = np.trace(points.budget["drift"], axis1=1, axis2=2)
    widened = drift > _NOTABLE * np.trace(points.covariance, axis1=1, axis2=2)
    if correction.source:  # its own drift is in that part too, but makes no detector disagree
        widened &= np.sqrt(np.mean(np.nan_to_num(points.disagreement) ** 2)) > _FITS / 2
    if not exchanges and (
        symptom := _source_symptom(correction, readings) or duty_symptom(correction, readings, standards)
    ):
        warn(symptom)
    elif not exchanges and widened.sum() > _NOTABLE * len(points):
        added, measurand = np.sqrt(np.median(drift[widened])) / points.ports, "Γ" if points.ports == 1 else "S"
        other_cause = " Or the device is not reciprocal, as this calibration requires." * points.reciprocal
        forward, back = np.abs(points.s_matrix[widened, -1, 0]), np.abs(points.s_matrix[widened, 0, -1])
        if np.mean(forward > _ONE_WAY * back) > _MOST:
            other_cause = (
                " But an amplifier in compression does the same, as the feed's states drive it unequally. If this is "
                "one, first sweep a range of levels (`--level START:STOP:POINTS`), which allows for that."
            )
        warn(
            "the detectors disagree more than they did at calibration, as after a change of temperature or gain. "
            f"That adds about {added:.2g} to the uncertainty of {measurand}. Refresh the calibration (`sixport "
            f"calibrate --refresh`), or calibrate again.{other_cause}"
        )
