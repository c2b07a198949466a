"""Two calibrations, or two results: how far apart they are, whether their uncertainties allow that, and what moved."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.applying.change import change_between
from sixport_daq.calibration.judging.movement import two_digits
from sixport_daq.calibration.known.kit import identity_of, medium_words, on_each_port, own_s_matrix, same_medium
from sixport_daq.calibration.stored.calibration import measurand, record_of
from sixport_daq.calibration.stored.record import Record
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
from sixport_daq.core.units import LIGHT_SPEED, format_bands, format_frequency, format_span
from sixport_daq.files.kinds import is_calibration
from sixport_daq.files.storage import PathLike
from sixport_daq.records.causes import Cause, causes_between, length_cause
from sixport_daq.records.difference import unwrapped
from sixport_daq.results.inputs import SweepLike, points_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FALSE_ALARM = 0.01  # at most, for all points together
_STAYS = 0.1  # of the variance of an error that both share, as two fits weigh it a little differently
_OF_CALIBRATION = ("calibration", "standards", "interpolation")  # parts that two results of one calibration share
_EXPLAINED = 0.1  # of the χ² between two results, that a cable's length may leave
_PORTS = {1: "one port", 2: "two ports"}


@dataclass(frozen=True, eq=False)
class Comparison:
    """Made by `compare`. The arrays have a value for each frequency, or for each point of two results.

    `difference` is how far Γ or S moved, `allowed` how far it may by chance, and `uncertainty` the one that the older
    states. For calibrations each is an RMS over the Smith chart, or over a typical two-port's parameters. For a
    two-port's results it is that of the parameter that moved most against what is allowed.
    """

    frequency: Array
    difference: Array
    allowed: Array
    uncertainty: Array
    causes: tuple[Cause, ...]
    notes: tuple[str, ...]
    _measurand: str

    @property
    def changed(self) -> bool:
        return bool(self.causes or (self.difference > self.allowed).any())

    @property
    def verdict(self) -> str:
        beyond = self.difference > self.allowed
        worst = int(np.argmax(np.where(beyond | ~beyond.any(), self.difference, 0)))
        moved = f"{self._measurand} by up to {two_digits(self.difference[worst])}"
        moved += f" (at {format_frequency(self.frequency[worst])})" * (np.ptp(self.frequency) > 0)
        allowed = two_digits(self.allowed[worst])
        if not self.changed:
            return f"NO CHANGE: they differ in {moved}, within the {allowed} that their uncertainties allow."
        but = "where their uncertainties allow" if beyond.any() else "a clear pattern, though chance could give"
        what = "; ".join(map(str, self.causes)) or "no single cause stands out"
        return f"CHANGED: they differ in {moved}, {but} {allowed}.\nWhat moved: {what}."

    def __str__(self) -> str:
        return "\n".join([self.verdict, *self.notes])

    def summary(self) -> dict[str, Any]:
        """All of it, as `--json` prints it."""
        arrays = {name: getattr(self, name) for name in ("frequency", "difference", "allowed", "uncertainty")}
        causes = [vars(cause) for cause in self.causes]
        return {"changed": self.changed, "verdict": self.verdict, "causes": causes, "notes": self.notes} | arrays

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> "Figure":
        """Save the difference against what is allowed, or show it, or draw it on a Matplotlib Axes."""
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.history import plot_difference

        curves = self.frequency, self.difference, self.allowed, self.uncertainty
        return plot_difference(*curves, self._measurand, self.verdict, Sheet(path, ax))


def _coverage(count: int) -> float:
    """The standard deviations that any of so many errors in a plane exceeds with the chance FALSE_ALARM."""
    return float(np.sqrt(-2 * np.log(FALSE_ALARM / count)))


def _full(record: Record) -> Record:
    """A refresh hands on the standards' errors of the calibration that it began with."""
    return record.parent if record.parent and record.settings.get("refresh") else record


def _same_standards(old: Record, new: Record, frequency: Array) -> bool:
    """Whether both used the same ones, as far as definitions and serial numbers tell."""
    names, serials = set(new.findings.names), {identity_of(one.kit).serial for one in (old, new)} - {""}
    if not names or names != set(old.findings.names) or len(serials) > 1:
        return False
    parts = {part for name in names for part in (on_each_port(new.kit, name) if new.dual else [name])}
    return all(
        old.kit.standards[name].is_same(new.kit.standards[name])
        and np.allclose(*(own_s_matrix(one.kit, name, frequency) for one in (old, new)), equal_nan=True)
        for name in parts
    )


def _check_comparable(old: Record, new: Record) -> None:
    then, now = old.correction, new.correction
    if then.ports != now.ports:
        raise InputError(
            f"one is for {_PORTS[then.ports]}, the other for {_PORTS[now.ports]}. Compare those of one bench."
        )
    if old.readings.unit != new.readings.unit:
        raise InputError(
            f"one was made with readings in {old.readings.unit}, the other in {new.readings.unit}. Compare those of "
            "one bench."
        )
    if not same_medium(old.kit, new.kit):
        raise InputError(
            f"one is for {medium_words(old.kit)}, the other for {medium_words(new.kit)}, so their Γ differ by "
            "definition. Compare results instead, after `renormalize`."
        )
    if then.feed and now.feed and (extra := [one for one in now.feed.states if one not in then.feed.states]):
        raise InputError(f"the first calibration has no state {extra[0]!r} of the feed. Give them the other way round.")
    if not ((then.frequency[0] <= now.frequency) & (now.frequency <= then.frequency[-1])).any():
        spans = (format_span(*one.frequency[[0, -1]]) for one in (then, now))
        raise InputError("the second calibration has no frequency within the first: {}, and {}.".format(*spans))


def _of_calibrations(before: Calibration, after: Calibration, same_kit: bool | None) -> Comparison:
    old, new = record_of(before), record_of(after)
    _check_comparable(old, new)
    then, now = old.correction, new.correction
    change = change_between(then, now, new.findings.incident)
    shared = _same_standards(_full(old), _full(new), change.frequency) if same_kit is None else same_kit
    # What the model lacks, such as harmonics, is the same for the same standards. A source's wander is not.
    cancelling = ["standards", *["model"] * (not now.source)] * shared
    counted = dict.fromkeys(cancelling, _STAYS) | {"noise": 0, "readout": 0, "drift": 0}  # of one and the same reading
    variance = sum(counted.get(name, 1) * part**2 for name, part in change.parts.items())
    allowed = _coverage(len(change.frequency)) * np.sqrt(variance / 2)

    causes: list[Cause] = []
    notes = [
        "Both are taken to have the same standards, whose errors cancel."
        if shared
        else "Their standards are taken to differ, so the errors of both kits count."
    ]
    if np.isin(now.frequency, then.frequency).any():
        causes, offsets = causes_between(then, new, counted)
        if offsets:
            notes.insert(0, f"Dark readings take out what else moved: {'; '.join(map(str, offsets))}.")
    else:
        notes.append("They have no frequency in common, which it takes to tell what moved.")
    if (worse := change.error > np.maximum(allowed, change.old_uncertainty)).any():
        bands, stated = format_bands(change.frequency, worse), two_digits(float(np.median(change.old_uncertainty)))
        notes.insert(0, f"The first no longer holds its uncertainty of {stated} at {bands}. Measure with the second.")
    if (outside := (now.frequency < then.frequency[0]) | (now.frequency > then.frequency[-1])).any():
        notes.append(f"The first does not cover {format_bands(now.frequency, outside)}, which is left out.")
    arrays = change.frequency, change.error, allowed, change.old_uncertainty
    return Comparison(*arrays, tuple(causes), tuple(notes), f"a measured {measurand(after)}")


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
    _, then, now = np.intersect1d(*each, return_indices=True)
    if not len(then):
        raise InputError("they have no point in common. Measure both at the same frequencies, levels and load names.")
    return subset(old, then), subset(new, now)


def _longer(old: Points, new: Points, variance: Array) -> list[Cause]:
    """Cables, if their lengths L explain the change: S_ij turns by -β (L_i + L_j). `variance` is (points, parameters)."""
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


def _of_results(old: Points, new: Points, same_kit: bool | None, uncertainty: float) -> Comparison:
    if old.ports != new.ports:
        raise InputError(f"one is of {_PORTS[old.ports]}, the other of {_PORTS[new.ports]}. Compare like with like.")
    if old.z0 != new.z0:
        raise InputError(
            f"one refers to {old.z0:g} Ω, the other to {new.z0:g} Ω. Bring both to one with `renormalize`."
        )
    for one in (old, new):
        refuse_empty(one)
    counts, (old, new) = len(old) + len(new), _paired(old, new)
    notes = [f"{alone} points that only one has are left out."] * bool(alone := counts - 2 * len(new))
    first, second = (_calibration_of(one) for one in (old, new))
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
        total = sum(
            (part * (_STAYS if key in shared else 1) for key, part in parts.items()), np.zeros((len(new), 2, 2))
        )
        if not uncertainty and not (np.trace(total, axis1=1, axis2=2) > 0).all():
            raise InputError(
                f"the {'first' if points is old else 'second'} states no uncertainty, so no change can be judged. "
                "Compare the results' .csv files, or give `uncertainty`, that of Re Γ and Im Γ, like 0.005."
            )
        return np.asarray(np.nan_to_num(total) + uncertainty**2 * np.eye(2))

    both = np.stack([covariance(old, name) + covariance(new, name) for name in parameter_names(new)], axis=1)
    moved = as_columns(new.s_matrix - old.s_matrix)
    # How far it may move in the direction in which it did.
    way = np.where(moved == 0, 1, moved)
    allowed = _coverage(moved.size) * np.abs(way) / np.sqrt(distance_squared(way, both))
    stated = np.column_stack([parameter(old, name).uncertainty for name in parameter_names(old)])
    worst = np.arange(len(moved)), (np.abs(moved) / allowed).argmax(axis=1)
    causes = _longer(old, new, np.einsum("npii->np", both)) if (np.abs(moved) > allowed).any() else []
    names = np.array(parameter_names(new))[np.unique(worst[1][(np.abs(moved) > allowed)[worst]])]
    what = "Γ" if new.ports == 1 else ", ".join(names) or "S"
    notes += dict.fromkeys(provisos(old) + provisos(new))
    return Comparison(new.frequency, np.abs(moved)[worst], allowed[worst], stated[worst], (*causes,), (*notes,), what)


def _calibration_of(points: Points) -> str:
    used = points.metadata.get("calibration")
    return str(used.get("identifier", "")) if isinstance(used, dict) else ""


def _is_calibration(source: object) -> bool:
    if isinstance(source, str | os.PathLike):
        return is_calibration(source) or Path(source).suffix.lower() == ".cal"
    return isinstance(source, Calibration)


def compare(
    old: Calibration | SweepLike,
    new: Calibration | SweepLike,
    *,
    same_kit: bool | None = None,
    uncertainty: float | None = None,
) -> Comparison:
    """Two calibrations of one bench, or two results of one device; either as objects or as files.

    The errors of a kit that both share cancel. Calibrations show that by their standards' definitions and serial
    numbers, and results by having one calibration; `same_kit` overrules this. `uncertainty`, of each of Re Γ and Im Γ,
    is added to both results', as a Touchstone file has none.
    """
    sources: tuple[Any, Any] = old, new
    if all(kinds := [*map(_is_calibration, sources)]):
        if uncertainty is not None:
            raise InputError("calibrations have their own uncertainty. Leave `uncertainty` out.")
        return _of_calibrations(Calibration.load(sources[0]), Calibration.load(sources[1]), same_kit)
    if uncertainty is not None and not 0 <= uncertainty <= 1:
        raise InputError(f"the uncertainty must be from 0 to 1, not {uncertainty!r}.")
    results = [
        points_of(one, name)[0] for one, name, kind in zip(sources, ("old", "new"), kinds, strict=True) if not kind
    ]
    if len(results) == 1:
        raise InputError("one is a calibration and the other a result. Give two of a kind.")
    return _of_results(results[0], results[1], same_kit, uncertainty or 0.0)
