"""What a batch is made of: measurements of devices with their verdicts, and those of the check standard between."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.results import Points
from sixport_daq.core.units import format_bands
from sixport_daq.files.results import one_trace
from sixport_daq.results.limits import Mask

Verdict = Literal["PASS", "FAIL", "UNDECIDED"]
Standing = Literal["confirmed", "unchecked", "void"]


class Rule(NamedTuple):
    """One bound of the limits."""

    words: str
    unit: str
    limit: float


@dataclass(frozen=True, eq=False)
class Measurement:
    """Of one device. `worst` has its value nearest to each bound, or furthest beyond it."""

    serial: str
    verdict: Verdict
    reasons: tuple[str, ...]
    worst: tuple[float, ...]
    file: Path
    measured: str
    calibration: str  # its identifier
    has_uncertainty: bool
    frequency: Array = field(repr=False)
    s_matrix: Array = field(repr=False)  # (points, ports, ports); the covariance stays in the file
    standing: Standing = "unchecked"

    def __str__(self) -> str:
        return f"{self.verdict}  {self.serial}" + "".join(f"\n  {reason}" for reason in self.reasons)


@dataclass(frozen=True)
class Check:
    standard: str
    uncertainty: float  # that was allowed for the standard
    passed: bool
    words: str
    calibration: str

    def __str__(self) -> str:
        return f"Check standard: {self.words}"


Entry = Measurement | Check


def calibration_of(points: Points) -> str:
    stated = points.metadata.get("calibration")
    return str(stated.get("identifier", "")) if isinstance(stated, dict) else ""


def rules_of(mask: Mask, points: Points) -> tuple[Rule, ...]:
    return tuple(Rule(f"{one.words}, {one.span}", one.unit, one.limit) for one in mask.bounds(points))


def judged(serial: str, points: Points, mask: Mask, file: Path) -> Measurement:
    """PASS if every point's 95 % interval keeps the limits, FAIL if a sound point's lies wholly beyond, else neither.

    A flagged point is the bench's trouble, so it never fails a device.
    """
    trace = one_trace(points, "a device's result")
    result, bounds = replace(mask, in_words=True).check(trace), mask.bounds(trace)
    failed, near = [], []
    for bound in bounds:
        beyond, worst = bound.beyond(bound.value), f"(worst {bound.extreme:.4g}{bound.unit})"
        if bound.beyond(np.where(np.isnan(bound.best), bound.value, bound.best)).any():
            failed.append(f"{bound.words} fails at {format_bands(trace.frequency, beyond)} {worst}")
        elif (close := beyond | bound.beyond(bound.worst)).any():
            near.append(f"{bound.words} is within the uncertainty at {format_bands(trace.frequency, close)} {worst}")
    others = [text for text in dict.fromkeys(result.failures) if not text.startswith(tuple(b.words for b in bounds))]
    verdict: Verdict = "FAIL" if failed else "UNDECIDED" if near or not result else "PASS"
    return Measurement(
        serial,
        verdict,
        (*failed, *near, *others),
        tuple(bound.extreme for bound in bounds),
        file,
        str(trace.metadata.get("measured", "")),
        calibration_of(trace),
        bool((np.trace(trace.covariance, axis1=1, axis2=2) > 0).any()),
        trace.frequency,
        trace.s_matrix,
    )


def is_repeat(failed: Check, then: Entry | None) -> bool:
    """The same check once more, with nothing else changed."""
    return isinstance(then, Check) and replace(then, passed=False, words=failed.words) == failed


def with_standing(entries: Sequence[Entry]) -> list[Measurement]:
    """The next check with its calibration confirms a measurement, or makes it void.

    A check fails by chance once in a hundred, and more often by a poor connection. So one repeat may make up for it.
    """
    measurements: list[Measurement] = []
    standing: Standing = "unchecked"
    later: Entry | None = None
    for entry in reversed(entries):
        if later and later.calibration != entry.calibration:
            standing = "unchecked"
        if isinstance(entry, Check):
            made_up = isinstance(later, Check) and later.passed and is_repeat(entry, later)
            standing = "confirmed" if entry.passed or made_up else "void"
        else:
            measurements.append(entry if entry.standing == standing else replace(entry, standing=standing))
        later = entry
    return measurements[::-1]
