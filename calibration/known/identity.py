"""Which kit or standard it is, who calibrated with it and how warm the room was, and when either is out of date."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date, datetime
from typing import Annotated, Any

from pydantic import BeforeValidator

from sixport_daq.core.errors import InputError
from sixport_daq.core.units import Quantity, parse
from sixport_daq.files.toml import Section, Text

_ROOMS = (-60.0, 100.0)  # °C


def _day(value: Any) -> Any:
    if value is None or isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text := str(value).strip()):
        with suppress(ValueError):
            return date.fromisoformat(text)
    raise ValueError(f"cannot read {value!r} as a date. Write the year, month and day, like 2027-06-30.")


class Identity(Section):
    """Keys of a kit's top and of each standard. No fit depends on them."""

    serial: Text = ""
    certificate: Text = ""  # the reference of the one that defines it
    due: Annotated[date | None, BeforeValidator(_day)] = None  # the last day on which that holds


def identity_words(identity: Identity) -> str:
    return ", ".join(f"{key} {value}" for key in Identity.model_fields if (value := getattr(identity, key)))


def overdue(kit: Identity, standards: Mapping[str, Identity], when: float) -> list[str]:
    """A sentence for each date that had passed at that unix time. A standard with no date has its kit's."""
    late: dict[date, list[str]] = {}
    for name, standard in standards.items():
        if (due := standard.due or kit.due) and due < date.fromtimestamp(when):
            late.setdefault(due, []).append(repr(name) if standard.due else "the kit")
    return [_was_due(dict.fromkeys(names), due) for due, names in late.items()]


def _was_due(names: Iterable[str], due: date) -> str:
    return f"overdue when used: {', '.join(names)}, due for recalibration on {due}."


def conditions(operator: str | None, temperature: Quantity | None) -> dict[str, Any]:
    """Those that are stated, as a calibration's settings keep them. The temperature is the room's, in °C."""
    if not isinstance(operator, str | None):
        raise InputError(f"the operator is a name, not {operator!r}.")
    stated: dict[str, Any] = {"operator": operator.strip()} if operator else {}
    if temperature is not None:
        stated["temperature"] = celsius = parse(temperature, "degC")
        if not _ROOMS[0] <= celsius <= _ROOMS[1]:
            raise InputError(f"no room has {celsius:g} °C. Give the temperature with its unit, like 23degC or 296K.")
    return stated
