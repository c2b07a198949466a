"""Two results of one device, point by point."""

import numpy as np

from sixport_daq.core.arrays import Array, abs2, nearest
from sixport_daq.core.errors import InputError
from sixport_daq.core.interpolate import SAME_FREQUENCY
from sixport_daq.core.intervals import distance_squared
from sixport_daq.core.media import guide_frequency
from sixport_daq.core.positions import number_groups
from sixport_daq.core.readings import number_names
from sixport_daq.core.results import (
    Points,
    as_columns,
    is_by_level,
    parameter,
    parameter_names,
    provisos,
    refuse_empty,
    subset,
)
from sixport_daq.core.units import LIGHT_SPEED, format_bands
from sixport_daq.records.batch_entries import calibration_of
from sixport_daq.records.causes import Cause, length_cause
from sixport_daq.records.comparison import PORT_WORDS, STAYS, Comparison, coverage
from sixport_daq.records.difference import unwrapped

_OF_CALIBRATION = ("calibration", "standards", "interpolation")  # parts that two results of one calibration share
_EXPLAINED = 0.1  # of the χ² between two results, that a cable's length may leave


def _paired(old: Points, new: Points) -> tuple[Points, Points]:
    """The points that both have. Names count only among several loads, and levels only where there are several."""
    grid = np.unique(new.frequency)
    near = grid[nearest(grid, old.frequency)]  # as another format may have rounded them
    keys = [
        np.append(np.where(np.abs(near - old.frequency) <= SAME_FREQUENCY * near, near, old.frequency), new.frequency)
    ]
    if max(len(set(one.load)) for one in (old, new)) > 1:
        keys.append(number_names(np.append(old.load, new.load))[1])
    if is_by_level(old) or is_by_level(new):
        keys.append(
            np.concatenate([np.full(len(one), np.inf) if one.level is None else one.level for one in (old, new)])
        )
    if old.position is not None and new.position is not None:
        keys += [*np.vstack([old.position, new.position]).round(9).T]
    each = np.split(number_groups(*keys)[0], [len(old)])
    if any(len(set(own)) < len(own) for own in each):
        raise InputError(
            "one of them has a load more than once at a frequency, as a log or a map has. Select one sweep."
        )
    _, then, now = np.intersect1d(each[0], each[1], return_indices=True)
    if not len(then):
        raise InputError("they have no point in common. Measure both at the same frequencies, levels and load names.")
    return subset(old, then), subset(new, now)


def _longer(old: Points, new: Points, variance: Array) -> list[Cause]:
    """Cables, if lengths L explain the change: S_ij turns by -β (L_i + L_j). `variance` is (points, parameters)."""
    then, now, order = as_columns(old.s_matrix), as_columns(new.s_matrix), np.argsort(new.frequency)
    beta = 2 * np.pi * guide_frequency(new.frequency, new.cutoff) / LIGHT_SPEED
    passes = np.array([[2]] if new.ports == 1 else [[2, 0], [1, 1], [1, 1], [0, 2]])
    design, angle = -beta[:, None, None] * passes, np.angle(now * then.conj())
    weight = np.abs(then) / np.sqrt(variance / 2)
    for own, sure in zip(angle.T, weight.T, strict=True):
        if len(set(new.frequency)) == len(new) and sure.min() > 5:  # else noise may add a turn
            own[order] = unwrapped(own[order], beta[order])
    lengths = np.linalg.lstsq((design * weight[..., None]).reshape(-1, new.ports), (angle * weight).ravel())[0]
    left, whole = (np.mean(abs2(now - then * turn) / variance) for turn in (np.exp(1j * design @ lengths), 1))
    named = np.flatnonzero(np.abs(lengths) > np.sqrt(_EXPLAINED) * np.abs(lengths).max())
    if left > _EXPLAINED * whole:
        return []
    return [length_cause(float(lengths[port]), f"port {port + 1}" * (new.ports > 1)) for port in named]


def compare_results(old: Points, new: Points, same_kit: bool | None, uncertainty: float) -> Comparison:
    if old.ports != new.ports:
        raise InputError(
            f"one is of {PORT_WORDS[old.ports]}, the other of {PORT_WORDS[new.ports]}. Compare like with like."
        )
    if old.z0 != new.z0:
        raise InputError(
            f"one refers to {old.z0:g} Ω, the other to {new.z0:g} Ω. Bring both to one with `renormalize`."
        )
    for one in (old, new):
        refuse_empty(one)
    counts, (old, new) = len(old) + len(new), _paired(old, new)
    alone = counts - 2 * len(new)
    notes = [f"Points that only one has are left out: {alone}."] * bool(alone)
    first, second = (calibration_of(one) for one in (old, new))
    if same_kit is False and first and first == second:
        raise InputError("both results have the same calibration, and so the same kit. Leave that option out.")
    shared = _OF_CALIBRATION if first and first == second else ("standards",) * bool(same_kit)
    shared = shared if all("standards" in one.budget for one in (old, new)) else ()
    notes.append(
        f"The errors of their common {'calibration' if len(shared) > 1 else 'kit'} cancel."
        if shared
        else "Their whole uncertainties count, as if they shared no error."
    )
    if not (valued := np.isfinite(old.s_matrix + new.s_matrix).all(axis=(1, 2))).any():
        raise InputError("no point has a value in both. Look at their flags, and measure again.")
    for what, which in (("flagged", valued & (old.flag_bits | new.flag_bits != 0)), ("without a value", ~valued)):
        notes += [f"Points are {what} at {format_bands(new.frequency, which)}."] * bool(which.any())
    old, new = subset(old, valued), subset(new, valued)

    def covariance(points: Points, name: str) -> Array:
        parts = parameter(points, name).budget
        total = sum((part * (STAYS if key in shared else 1) for key, part in parts.items()), np.zeros((len(new), 2, 2)))
        if not uncertainty and not (np.trace(total, axis1=1, axis2=2) > 0).all():
            raise InputError(
                f"the {'first' if points is old else 'second'} states no uncertainty, so no change can be judged. "
                "Give `uncertainty` (--uncertainty), that of Re Γ and Im Γ, like 0.005."
            )
        return np.asarray(np.nan_to_num(total) + uncertainty**2 * np.eye(2))

    both = np.stack([covariance(old, name) + covariance(new, name) for name in parameter_names(new)], axis=1)
    moved = as_columns(new.s_matrix - old.s_matrix)
    # How far it may move in the direction in which it did.
    way = np.where(moved == 0, 1, moved)
    allowed = coverage(moved.size) * np.abs(way) / np.sqrt(distance_squared(way, both))
    stated = np.column_stack([parameter(old, name).uncertainty for name in parameter_names(old)])
    worst = np.arange(len(moved)), (np.abs(moved) / allowed).argmax(axis=1)
    causes = _longer(old, new, np.einsum("npii->np", both)) if (np.abs(moved) > allowed).any() else []
    names = np.array(parameter_names(new))[np.unique(worst[1][(np.abs(moved) > allowed)[worst]])]
    what = "Γ" if new.ports == 1 else ", ".join(names) or "S"
    notes += dict.fromkeys(provisos(old) + provisos(new))
    return Comparison(new.frequency, np.abs(moved)[worst], allowed[worst], stated[worst], (*causes,), (*notes,), what)
