"""A batch on disk, and any folder of results read as one.

Each measurement is one file of results, written whole and then renamed, that says whose it is and where it stands in
the order. There is no index that a kill could leave out of step with them.
"""

import json
import re
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, ValidationError

from sixport_daq.calibration.stored.validity import is_simulated
from sixport_daq.core.errors import InputError
from sixport_daq.core.results import Points, subset
from sixport_daq.files.metadata import metadata_entry
from sixport_daq.files.results import write_results
from sixport_daq.files.sources import entries_of, some_names
from sixport_daq.files.storage import MEGABYTE, PathLike, cannot_write, check_version, read_text, write_text
from sixport_daq.files.toml import Section
from sixport_daq.records.batch import SIMULATED, Batch
from sixport_daq.records.batch_entries import Check, Entry, Measurement, Rule, calibration_of, judged, rules_of
from sixport_daq.records.serials import checked_serial, in_file_name
from sixport_daq.results.limits import Limits, LimitsFile, Mask, mask_of
from sixport_daq.results.sweep import NPortSweep

PLAN, TABLE, OVERLAY = "batch.json", "batch-table.csv", "batch-overlay.png"
_FORMAT, _VERSION = "sixport-batch", 1
_KEY = "batch"  # of a result's metadata
_NUMBERED = re.compile(r"\d{4,}-.*\.csv", re.IGNORECASE)
_RESULTS = re.compile(r".*\.(csv|s\d+p|ts)", re.IGNORECASE)


class BatchPlan(Section):
    """What all devices of a batch are measured with, and judged by."""

    limits: LimitsFile
    frequencies: list[float] = Field(min_length=1)
    level: float
    averages: int = Field(1, ge=1)
    dut: str | None = None  # their place on a switch
    operations: list[Any] = Field(default_factory=list)  # port extension and the like, as results record them
    serials: list[str] = Field(default_factory=list)
    check: str | None = None
    check_uncertainty: float | None = None
    check_every: int = Field(10, ge=0)
    command: dict[str, Any] = Field(default_factory=dict)


class _Stamp(Section):
    number: int = Field(ge=1)
    serial: str | None = None
    check: Check | None = None


def read_plan(folder: PathLike) -> BatchPlan | None:
    if not (path := Path(folder) / PLAN).is_file():
        return None
    text = read_text(path, 10 * MEGABYTE)
    damaged = InputError(f"{path}: this is no batch's plan, or it is damaged. Restore it, or use another folder.")
    try:
        if not isinstance(table := json.loads(text), dict) or table.pop("format", None) != _FORMAT:
            raise damaged
        check_version(path, table.pop("version", None), _VERSION)
        return BatchPlan.model_validate(table)
    except (json.JSONDecodeError, ValidationError, RecursionError) as problem:
        raise damaged from problem


def _numbered(folder: PathLike) -> list[Path]:
    return [path for path in entries_of(folder) if _NUMBERED.fullmatch(path.name)] if Path(folder).is_dir() else []


def has_measurements(folder: PathLike) -> bool:
    return bool(_numbered(folder))


def _holds_other(path: Path) -> bool:
    """Whether it is one of our tables of something else, such as raw readings."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        stated = str(metadata_entry(file.readline(200).rstrip()).get("format", "results"))
    return not stated.endswith("results")


class BatchFolder:
    def __init__(self, folder: PathLike, mask: Mask, listed: list[str]) -> None:
        self.path, self._mask, self._listed = Path(folder), mask, listed
        self.entries: list[Entry] = []
        self._last, self._ports = 0, 0  # the highest number so far
        self._rules: tuple[Rule, ...] = ()
        self._problems: list[str] = []
        self._remarks: dict[str, None] = {}

    @property
    def batch(self) -> Batch:
        return Batch(tuple(self.entries), self._mask, self._rules, self._listed, self._problems, [*self._remarks])

    def _judged(self, serial: str, points: Points, path: Path) -> Measurement:
        if self._ports not in (0, points.ports):
            raise InputError(f"it has {points.ports} ports, and those before it {self._ports}. Keep them apart.")
        measurement = judged(serial, points, self._mask, path)
        self._rules, self._ports = self._rules or rules_of(self._mask, points), points.ports
        self._remarks |= dict.fromkeys([SIMULATED] * is_simulated(points.metadata))
        return measurement

    def _read_entry(self, path: Path) -> tuple[int, Entry]:
        points = NPortSweep.read(path)
        try:
            stamp = _Stamp.model_validate(points.metadata.get(_KEY))
        except ValidationError:
            raise InputError(f"{path}: its '# {_KEY}:' line is missing or damaged.") from None
        return stamp.number, stamp.check or self._judged(checked_serial(stamp.serial), points, path)

    def take_up(self) -> None:
        """Read what has been measured. A lost file may have been a failure, so it must show."""
        found: dict[int, Entry] = {}
        for path in sorted(_numbered(self.path), key=lambda path: len(path.name)):
            try:
                number, entry = self._read_entry(path)
            except InputError as problem:
                raise InputError(f"{_named(path, problem)} Or move that file out of the folder.") from problem
            if found.setdefault(number, entry) is not entry:
                self._remarks[f"{path.name} is left out, as a copy of measurement {number}."] = None
        names = [path.name for path in entries_of(self.path)] if self.path.is_dir() else []
        if others := [
            one for one in names if _RESULTS.fullmatch(one) and not (_NUMBERED.fullmatch(one) or one == TABLE)
        ]:
            self._remarks[f"In the folder, but no part of the batch: {some_names(others)}."] = None
        self.entries, self._last = [found[number] for number in sorted(found)], max(found, default=0)
        if lost := [str(number) for number in range(1, self._last) if number not in found]:
            self._problems.append(
                f"Measurements are gone from the folder, so the yield may be wrong: {some_names(lost)}."
            )

    def take_results(self) -> None:
        """Any results. A file's name is the serial number, or in a table of several loads theirs."""
        found: list[Measurement] = []
        for path in entries_of(self.path):
            try:
                if path.is_file() and _RESULTS.fullmatch(path.name) and not _holds_other(path):
                    found += self._devices_in(path)
            except (InputError, OSError) as problem:
                self._problems.append(f"Left out: {_named(path, problem)}")
        if not found:
            cause = self._problems[0] if self._problems else "Give a folder of .s1p, .s2p or .csv files."
            raise InputError(f"{self.path}: there are no results to judge. {cause}")
        last: dict[str, Measurement] = {}
        for one in sorted(found, key=lambda one: (one.measured, one.file.stat().st_mtime)):
            if not _same(last.get(one.serial), one):  # one sweep may be saved in two formats
                self.entries.append(one)
            last[one.serial] = one
        self.entries.sort(key=lambda one: one.serial if isinstance(one, Measurement) else "")

    def _devices_in(self, path: Path) -> list[Measurement]:
        points = NPortSweep.read(path)
        if len(loads := dict.fromkeys(points.load)) > 1:
            return [self._judged(checked_serial(load), subset(points, points.load == load), path) for load in loads]
        stamp = stated if isinstance(stated := points.metadata.get(_KEY), dict) else {}
        if stamp.get("check"):
            raise InputError(f"it is a batch's check standard, which is heeded only beside that batch's {PLAN}.")
        return [self._judged(checked_serial(stamp.get("serial", path.stem)), points, path)]

    def begin(self, plan: BatchPlan) -> None:
        _make(self.path)
        table = {"format": _FORMAT, "version": _VERSION} | plan.model_dump(exclude_none=True)
        write_text(self.path / PLAN, json.dumps(table, indent=1) + "\n")

    def _add(self, points: Points, name: str, **stamp: Any) -> Entry:
        """It is judged as it reads back, so that the verdict is the one that a later reading gives."""
        number = self._last + 1
        if any(self.path.glob(f"{number:04}-*.csv")):
            raise InputError(f"{self.path}: another program is adding to this batch. End that one, and resume.")
        path = self.path / f"{number:04}-{name}.csv"
        write_results(path, replace(points, metadata=points.metadata | {_KEY: {"number": number} | stamp}))
        self._last = number
        for outdated in (TABLE, OVERLAY):
            with suppress(OSError):
                (self.path / outdated).unlink()
        self.entries.append(entry := self._read_entry(path)[1])
        return entry

    def add_device(self, serial: str, points: Points) -> Entry:
        named = replace(points, load=np.full(len(points), serial, dtype=object))
        return self._add(named, in_file_name(serial), serial=serial)

    def add_check(self, points: Points, standard: str, uncertainty: float, passed: bool, words: str) -> Entry:
        check = Check(standard, uncertainty, passed, words, calibration_of(points))
        return self._add(points, "check-standard", check=asdict(check))


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as problem:
        raise cannot_write(folder, problem) from problem


def _named(path: Path, problem: Exception) -> str:
    return str(problem) if str(problem).startswith(str(path)) else f"{path}: {problem}"


def _same(first: Measurement | None, second: Measurement) -> bool:
    if first is None or first.s_matrix.shape != second.s_matrix.shape:
        return False
    return np.allclose(first.s_matrix, second.s_matrix, rtol=0, atol=1e-8, equal_nan=True)


def as_mask(limits: Limits | PathLike) -> Mask:
    return mask_of(limits if isinstance(limits, Limits) else Limits.load(limits))


def read_batch(folder: PathLike, limits: Limits | PathLike | None = None) -> Batch:
    """A batch's folder, judged by its own limits or by others; or any folder of results, one file for each device."""
    entries_of(folder)
    plan = read_plan(folder)
    if limits is not None:
        mask = as_mask(limits)
    elif plan:
        mask = Mask(plan.limits, "the batch's limits")
    else:
        raise InputError(f"{folder} has no {PLAN}, and so no limits of its own. Give some with --limits.")
    stored = BatchFolder(folder, mask, plan.serials if plan else [])
    (stored.take_up if plan else stored.take_results)()
    return stored.batch


def save_table_and_overlay(batch: Batch, folder: PathLike) -> list[Path]:
    if not batch.devices:
        return []
    _make(Path(folder))
    batch.save(table := Path(folder) / TABLE)
    batch.plot(overlay := Path(folder) / OVERLAY)
    return [table, overlay]
