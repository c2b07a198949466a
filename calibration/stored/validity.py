"""What a calibration rests on that may be out of date, or not real."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

from sixport_daq.calibration.known.identity import overdue
from sixport_daq.calibration.known.kit import Kit, identity_of, on_each_port
from sixport_daq.calibration.known.standard import Standard
from sixport_daq.calibration.stored.record import Record
from sixport_daq.core.errors import warn

_ROLES = ("generator", "detectors", "switch", "port_switch", "sensor")
_SPANS = (("days", 86_400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0))


def table_of(metadata: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Metadata comes from files that people edit, so it may hold anything."""
    return table if isinstance(table := metadata.get(key), dict) else {}


def unix_time(stamp: object) -> float | None:
    with suppress(ValueError):
        return datetime.fromisoformat(str(stamp)).timestamp()
    return None


def is_simulated(metadata: Mapping[str, Any]) -> bool:
    """Of readings or results. Emulated instruments give the names of real ones, so their bench says it."""
    generator = str(table_of(metadata, "bench").get("generator"))
    said = (table_of(metadata, key).get("simulated") for key in ("lab", "calibration"))
    return any(said) or generator.startswith("simulated")


def instruments_of(metadata: Mapping[str, Any]) -> dict[str, str]:
    """Their identities, by their roles."""
    bench = table_of(metadata, "bench") | table_of(metadata, "settings")
    return {role: str(bench[role]) for role in _ROLES if bench.get(role)}


def standards_used(kit: Kit, loads: Iterable[str]) -> dict[str, Standard]:
    names = (name for load in loads for name in on_each_port(kit, load))
    return {name: kit.standards[name] for name in names}


def overdue_standards(kit: Kit, loads: Iterable[str], when: float) -> list[str]:
    return overdue(identity_of(kit), standards_used(kit, loads), when)


def warn_of_overdue(kit: Kit, loads: Iterable[str], when: float) -> None:
    for finding in overdue_standards(kit, loads, when):
        warn(f"{finding} Have that done, and enter the new `due` in the kit.")


def overdue_in(record: Record) -> list[str]:
    when = unix_time(record.settings["measured"])
    return overdue_standards(record.kit, record.findings.names, when) if when else []


def _span(seconds: float) -> str:
    unit, size = next((one for one in _SPANS if seconds >= 2 * one[1]), _SPANS[-1])
    return f"{seconds / size:.3g} {unit}"


def too_old(measured: object, lab: Mapping[str, Any], when: float | None) -> str:
    """A sentence if a calibration that was `measured` then is older at that unix time than the `lab` allows."""
    made, most = unix_time(measured), lab.get("max_calibration_age")
    if made is None or when is None or not isinstance(most, int | float) or when - made <= most:
        return ""
    return f"the calibration was {_span(when - made)} old when used, and the bench allows {_span(most)}."
