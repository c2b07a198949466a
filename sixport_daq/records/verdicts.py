"""What a certificate concludes from its parts, what it warns of, and the rules by which it decides."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sixport_daq.calibration.known.identity import Identity, overdue
from sixport_daq.calibration.stored.validity import too_old, unix_time
from sixport_daq.core.units import format_bands
from sixport_daq.records.contents import Calibrated, Check, Conditions, Item, Measurement, Results
from sixport_daq.results.verification import FALSE_ALARM

_VERIFYING = (
    "A point's normalised error is its difference from the known value, over the 95 % ellipse of the two uncertainties "
    "together. A verification passes if no point is flagged and none exceeds the limit, which grows with the number of "
    f"points so that a sound calibration fails at most once in {1 / FALSE_ALARM:.0f} runs."
)
_NONE = "No limits were applied, so no conformity is stated."
_SIMPLE = (
    "Simple acceptance: the device passes if every measured value meets its limit, and no point in a limit's band is "
    "flagged. A value whose 95 % interval crosses the limit is marginal: the true one may lie beyond it. Nothing is "
    "known between the points."
)
_GUARDED = (
    "Guarded acceptance: the device passes only if the whole 95 % interval of every value meets its limit, and no "
    "point in a limit's band is flagged. Nothing is known between the points."
)


def decision_rules(checks: Sequence[Check], device: Results | None) -> list[str]:
    if not device:
        return [_VERIFYING if checks else _NONE]
    rule = _GUARDED if device.guard_band else _SIMPLE
    return [rule if device.requirements else _NONE, *[_VERIFYING] * bool(checks)]


def _of_device(device: Results) -> tuple[bool | None, str]:
    name = repr(device.device.serial or device.device.name)
    if not device.requirements:
        return None, f"MEASURED: {name}, with no limits to judge it by"
    if device.failures:
        more = f", and {len(device.failures) - 1} more" * (len(device.failures) > 1)
        return False, f"FAIL: {name}: {device.failures[0]}{more}"
    if count := device.marginal:
        points = f"{count} point{'s' * (count > 1)}"
        return True, f"MARGINAL PASS: {name} meets its limits, but at {points} by less than the uncertainty"
    return True, f"PASS: {name} meets its limits"


def verdict(calibration: Calibrated | None, checks: Sequence[Check], device: Results | None) -> tuple[bool | None, str]:
    """Whether it passed, and that in words."""
    failed = next((one for one in checks if not one.passed), None)
    if device and failed:
        return False, f"NOT VALID: the calibration of these results failed its verification by {failed.device.name!r}"
    if device:
        return _of_device(device)
    if failed or len(checks) == 1:
        return not failed, (failed or checks[0]).verdict
    if checks:
        names = ", ".join(dict.fromkeys(repr(one.device.name) for one in checks))
        return True, f"PASS: all {len(checks)} verifications, by {names}, agree with the known values"
    assert calibration
    return None, f"NOT VERIFIED: {calibration.verdict[0]}"


def _overdue(items: Sequence[Item], used: Conditions, issued: float) -> list[str]:
    """What was read at no stated time may have been read today."""
    when = used.measured.timestamp() if used.measured else issued
    return overdue(Identity(), {one.name: Identity(due=one.due) for one in items}, when)


def _of_measurement(one: Measurement, calibrated: object, lab: Mapping[str, Any], issued: float) -> Iterator[str]:
    yield from _overdue([one.device], one.conditions, issued)
    yield too_old(calibrated, lab, unix_time(one.conditions.measured))
    if flags := dict.fromkeys(name for names in one.flags for name in names):
        bands = format_bands(one.frequency, map(bool, one.flags))
        yield f"the readings of {one.device.name!r} are flagged ({', '.join(flags)}) at {bands}."
    if not one.budget:
        yield f"the results of {one.device.name!r} state no uncertainty."


def cautions(
    calibration: Calibrated | None,
    checks: Sequence[Check],
    device: Results | None,
    calibrated: object,
    lab: Mapping[str, Any],
    issued: float,
) -> Iterator[str]:
    """Some are empty. `calibrated` is when that was, and `lab` the bench's table."""
    if calibration:
        yield from _overdue(calibration.standards, calibration.conditions, issued)
    for one in [*checks, *filter(None, [device])]:
        yield from _of_measurement(one, calibrated, lab, issued)
        before = calibration.conditions.instruments if calibration else {}
        if others := [role for role, name in one.conditions.instruments.items() if before.get(role, name) != name]:
            yield f"{one.device.name!r} was not measured with the calibration's {' and '.join(others)}."
    if device and not checks:
        yield "no verification of the calibration is on this certificate."
    if device and checks:
        seen, frequency = np.concatenate([one.frequency for one in checks]), np.array(device.frequency)
        if (outside := (frequency < seen.min()) | (frequency > seen.max())).any():
            yield f"the calibration was not verified at {format_bands(frequency, outside)}."
