"""`compare`, and its work for two calibrations."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.applying.change import change_between
from sixport_daq.calibration.judging.movement import two_digits
from sixport_daq.calibration.known.kit import identity_of, medium_words, on_each_port, own_s_matrix, same_medium
from sixport_daq.calibration.stored.calibration import measurand, record_of
from sixport_daq.calibration.stored.record import Record
from sixport_daq.calibration.stored.validity import unix_time
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import format_bands, format_span
from sixport_daq.files.kinds import is_calibration
from sixport_daq.records.causes import Cause, causes_between
from sixport_daq.records.comparison import PORT_WORDS, STAYS, Comparison, coverage
from sixport_daq.records.result_comparison import compare_results
from sixport_daq.results.inputs import SweepLike, points_of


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
        and np.allclose(own_s_matrix(old.kit, name, frequency), own_s_matrix(new.kit, name, frequency), equal_nan=True)
        for name in parts
    )


def _check_comparable(old: Record, new: Record) -> None:
    then, now = old.correction, new.correction
    if then.ports != now.ports:
        raise InputError(
            f"one is for {PORT_WORDS[then.ports]}, the other for {PORT_WORDS[now.ports]}. Compare those of one bench."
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
    counted = dict.fromkeys(cancelling, STAYS) | {"noise": 0, "readout": 0, "drift": 0}  # of one and the same reading
    variance = sum(counted.get(name, 1) * part**2 for name, part in change.parts.items())
    allowed = coverage(len(change.frequency)) * np.sqrt(variance / 2)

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
        notes.insert(0, f"The first no longer holds its uncertainty of {stated} at {bands}. Use the second.")
    if (unix_time(old.settings["measured"]) or 0) > (unix_time(new.settings["measured"]) or np.inf):
        notes.append("The first is the newer one, so all this is going back in time.")
    if (outside := (now.frequency < then.frequency[0]) | (now.frequency > then.frequency[-1])).any():
        notes.append(f"The first does not cover {format_bands(now.frequency, outside)}, which is left out.")
    arrays = change.frequency, change.error, allowed, change.old_uncertainty
    return Comparison(*arrays, tuple(causes), tuple(notes), f"a typical {measurand(after)}")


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
    is added to both results', as another analyser's file has none.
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
    return compare_results(results[0], results[1], same_kit, uncertainty or 0.0)
