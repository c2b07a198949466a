"""The scale K(f) of the power: from a sensor's readings, carried through a refresh, or else relative.

The sensor is solved as any device is. Its Γ gives the |b|² that went into it, and it reports that wave's power P, so
its mismatch and the source's drop out. A sample is one reading in each state of the feed, and has k = ln P - ln |b|².
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.expectation import matched_readings
from sixport_daq.calibration.applying.power import LASTING, NOISE, OWN, PowerScale, Sensing
from sixport_daq.calibration.known.kit import Kit, on_each_port
from sixport_daq.core.arrays import Array, abs2, group_sum, nearest
from sixport_daq.core.curve import to_powers, to_readings
from sixport_daq.core.flags import Flag
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.positions import number_groups
from sixport_daq.core.power import DB
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.units import format_bands

_UNSOUND = Flag.SATURATED | Flag.UNLOCKED | Flag.DISAGREE
_VAGUE = 0.5 / DB  # uncertainty of ln |b|², up to which a sample whose Γ is weak still gives a power
_STUDENT = 2.0  # over the spare samples: the allowance on a variance that comes from so few
_STANDS_OUT = 9.0  # one frequency's scatter over the usual, as variances, from which it has its own
_CONTRADICTS = 4.0  # standard deviations
_NONLINEAR = 0.02 / DB  # what a sound sensor's level steps may be off by
_COMMON_DRIFT = 0.01 / DB  # of all detectors' gains together, which a refresh always allows


class _Samples(NamedTuple):
    frequency: Array
    level: Array
    reported: Array  # ln P, with P in mW
    k: Array
    noise: Array  # the variance of ln |b|² that is new in each sample
    lasting: Array  # and that is not, without the calibration's
    slopes: Array  # m

    def taken(self, chosen: Array) -> "_Samples":
        return _Samples(*(column[chosen] for column in self))


def _samples(correction: Correction, readings: Readings, rows: Array, dbm: Array, port: int) -> _Samples:
    """Of those `rows` (a mask) that are sound. `dbm` is the incident power in each of the readings."""
    lit = readings[rows]
    setting = number_groups(number_names(lit.load)[1], lit.frequency, lit.level)[0]
    group = number_groups(setting, number_names(lit.state)[1])[0]
    order = np.argsort(group, kind="stable")
    repeat = (np.arange(len(lit)) - np.searchsorted(group[order], group[order]))[np.argsort(order)]
    sample, first = number_groups(setting, repeat)
    points, incident = correction.sensed(readings, rows, sample, first, Sensing(port))
    assert incident
    reported = np.log(np.bincount(sample, np.exp(dbm[rows] / DB)) / np.bincount(sample))
    noise, lasting = np.abs(incident.errors[:, [NOISE, LASTING], OWN].T)
    k = reported - incident.log
    samples = _Samples(points.frequency, lit.level[first], reported, k, noise, lasting, incident.slopes)
    sound = np.isfinite(k + noise + lasting) & (points.flag_bits & _UNSOUND == 0)
    strong = sound & (points.flag_bits & Flag.WEAK == 0)
    # A coarse bench flags even its highest level as weak, though it may know |b|² far better than Γ.
    no_better = ~np.isin(points.frequency, points.frequency[strong])
    return samples.taken(strong | (sound & no_better & (noise + lasting < _VAGUE**2)))


def _variance(correction: Correction, frequency: Array, slopes: Array) -> Array:
    """(n,) m C mᵀ, for the covariance C of the junction and the laws."""
    parts = correction.solver.covariance.through(nearest(correction.frequency, frequency), slopes[:, None])
    return np.asarray(np.abs(sum(part[:, 0, 0] for part in parts.values())))


def _scale(correction: Correction, samples: _Samples) -> tuple[PowerScale, float]:
    """ln K = Σ w k at each frequency, with w ∝ P as a sensor's noise and zero tell most at low power.

    The sensor's own scatter gives that mean the variance s², which the departures d = k - ln K show: the mean of
    Σ w d² is what the six-port explains, and (samples - 1) s². Also returns by how much ln K spreads over the levels,
    if that is more than all this explains.
    """
    frequency, at = np.unique(samples.frequency, return_inverse=True)
    w = np.exp(samples.reported - samples.reported.max())
    w /= np.bincount(at, w)[at]
    log, slopes = np.bincount(at, w * samples.k), group_sum(at, w[:, None] * samples.slopes, len(frequency))
    noise, lasting = np.bincount(at, w**2 * samples.noise), np.bincount(at, w * samples.lasting)
    d, of_laws = samples.k - log[at], _variance(correction, samples.frequency, samples.slopes - slopes[at])
    explained = samples.noise * (1 - 2 * w) + noise[at] + of_laws
    excess, spare = np.bincount(at, w * (d**2 - explained)), np.bincount(at) - 1
    pooled = max(excess.sum(), 0) / max(spare.sum(), 1) * (1 + _STUDENT / max(spare.sum(), 1))
    own = excess.clip(0) / np.maximum(spare, 1)  # as after one wild reading, which would not average down
    scatter = np.where(own > _STANDS_OUT * (np.median(own) + noise), np.maximum(own * spare, pooled), pooled)

    level = number_groups(samples.level.round(2))[0]
    count = np.bincount(level)
    step = np.bincount(level, d) / count
    chance = (
        np.bincount(level, (d - step[level]) ** 2) / np.maximum(count - 1, 1) + np.bincount(level, explained) / count
    )
    allowed = chance / count + np.bincount(level, of_laws + samples.lasting) / count
    spread = float(np.ptp(step)) * bool((np.abs(step) > _NONLINEAR + _CONTRADICTS * np.sqrt(np.abs(allowed))).any())
    return PowerScale(frequency, log, noise + lasting + scatter + spread**2, slopes), spread


def _sensors(kit: Kit, names: list[str], ports: int) -> dict[str, tuple[int, float]]:
    """The port and the uncertainty in dB of each fitted load that has a sensor. With one on each, port 1's is read."""
    found = {}
    for name in names:
        for port, part in reversed([*enumerate(on_each_port(kit, name)[:ports])]):
            if (stated := kit.standards[part].power_uncertainty) is not None:
                found[name] = port, stated
    return found


def _note(text: str) -> Note:
    return Note(text, kind=NoteKind.POWER)


def sensor_scale(
    correction: Correction, kit: Kit, readings: Readings, names: list[str]
) -> tuple[PowerScale | None, list[str]]:
    """And what the user must be told. `names` are the standards that were fitted."""
    sensors, notes = _sensors(kit, names, correction.ports), list[str]()
    stated = np.isfinite(readings.sensor) & ~readings.dark & np.isin(readings.load, names)
    if others := [name for name in number_names(readings.load[stated])[0] if name not in sensors]:
        notes.append(
            _note(
                f"the column `sensor` is not used for {', '.join(map(repr, others[:3]))}: in the kit, give the "
                'sensor\'s standard a `power_uncertainty`, like "0.05 dB".'
            )
        )
    parts, variances = [], []
    for name, (port, uncertainty) in sensors.items():
        if not (rows := stated & (readings.load == name)).any():
            notes.append(_note(f"the sensor {name!r} gives no power: its rows need a column `sensor (dBm)`."))
        elif (rows := rows & (readings.flags == 0) & np.isfinite(readings.values).all(axis=1)).any():
            parts.append(_samples(correction, readings, rows, readings.sensor, port))
            variances.append((uncertainty / DB) ** 2)
    if not sum(len(part.k) for part in parts):
        if stated.any() and sensors and not notes:
            cause = "all its readings are saturated, too weak or at odds with the calibration"
            notes.append(_note(f"the sensor gives no power, as {cause}. Check its connection and the levels."))
        return None, notes
    scale, spread = _scale(correction, _Samples(*map(np.concatenate, zip(*parts, strict=True))))
    if spread:
        notes.append(
            _note(
                f"the sensor and the detectors disagree by {DB * spread:.2g} dB on the steps between levels, which "
                "is added to the power's uncertainty. Zero the sensor, keep it within its range, let it settle, and "
                "check the unit of its column."
            )
        )
    if (outside := np.isnan(scale.at(correction.frequency)[0])).any():
        bands = format_bands(correction.frequency, outside)
        notes.append(_note(f"there is no power at {bands}, where the sensor has no sound reading."))
    return replace(scale, variance=scale.variance + max(variances)), notes


def relative_scale(
    correction: Correction, kit: Kit, readings: Readings, names: list[str], typical: Array
) -> PowerScale:
    """The best-matched standard is taken to have received the generator's highest setting, or 0 dBm if none is stated.

    Without such readings, 0 dBm is the `typical` |b|² (frequencies,).
    """
    sound = ~readings.dark & (readings.flags == 0) & np.isfinite(readings.values).all(axis=1)

    def mismatch(name: str) -> float:
        on_port_1 = on_each_port(kit, name)[0]
        size = abs(kit.gamma(on_port_1, correction.frequency[:1])[0])
        return float(np.nan_to_num(size, nan=2.0) + kit.standards[on_port_1].is_sensor)

    for name in sorted(names, key=mismatch):
        if (rows := sound & (readings.load == name)).any():
            level, at = np.nan_to_num(readings.level, neginf=0), nearest(correction.frequency, readings.frequency)
            top = np.full(len(correction.frequency), -np.inf)
            np.maximum.at(top, at[rows], level[rows])
            samples = _samples(correction, readings, rows & (level == top[at]), level, 0)
            if len(np.unique(samples.frequency)) == len(correction.frequency):
                break
    else:
        made_up = matched_readings(correction, typical)
        samples = _samples(correction, made_up, ~made_up.dark, np.zeros(len(made_up)), 0)
    if not len(samples.k):
        nothing = np.full(1, np.nan)
        return PowerScale(correction.frequency[:1], nothing, nothing, np.zeros((1, samples.slopes.shape[1])), False)
    scale = _scale(correction, samples)[0]
    return replace(scale, variance=0 * scale.variance, absolute=False)


def carried_scale(
    old: Correction, new: Correction, then: PowerScale, now: PowerScale, typical: Array
) -> PowerScale | None:
    """The `old` scale after a refresh. `then` and `now` are the two relative scales, and `typical` the old |b|².

    A reciprocal change of the cables keeps |A_i B_j - A_j B_i| / K of any two detectors, once their powers are put in
    the old laws' units. The pairs differ by the detectors' drift. What these have in common cannot be told from a
    change of the source, so the whole change of the power on the match counts as uncertainty.
    """
    assert old.scale
    log, variance = old.scale.at(now.frequency)
    before, after = (nearest(one.frequency, now.frequency) for one in (old, new))
    mean_power = abs2(old.pairs[before]).sum(axis=-1) * typical[before, None] / 2
    values = to_readings(old.laws, mean_power, now.frequency)
    offsets = np.array([one.offset - other.offset for one, other in zip(new.laws, old.laws, strict=True)])
    ratio = to_powers(new.laws, values + offsets * old.laws[0].has_offset, now.frequency)[1] / mean_power
    two = np.column_stack(np.triu_indices(4, 1))  # of port 1's detectors
    was, has = (
        np.abs(np.linalg.det(p[:, two])) for p in (old.pairs[before], new.pairs[after] / ratio[..., None] ** 0.5)
    )
    w = was**2 / abs2(old.pairs[before]).sum(axis=-1)[:, two].prod(axis=-1)
    w /= w.sum(axis=1, keepdims=True)
    shift = (w * (each := np.log(has / was))).sum(axis=1)
    on_match = np.nan_to_num(shift - now.log + then.at(now.frequency)[0])
    of_old = _variance(
        old, now.frequency, old.scale.referred(now.frequency, then.slopes[nearest(then.frequency, now.frequency)])[0]
    )
    moved = 2 * (w * (each - shift[:, None]) ** 2).sum(axis=1) + on_match**2 + _COMMON_DRIFT**2
    if not (known := np.isfinite(log + shift + of_old)).any():
        return None
    return PowerScale(*(one[known] for one in (now.frequency, log + shift, variance + of_old + moved, now.slopes)))
