"""What a kit's standards are built in: a line of some impedance, or a waveguide."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pydantic import BeforeValidator, ValidationInfo

from sixport_daq.core.media import parse_cutoff
from sixport_daq.core.units import parse


class Medium(NamedTuple):
    z0: float = 50.0  # ohms; in a guide they only stand for its wave impedance
    cutoff: float = 0.0  # Hz


def _or_the_kits(member: str, read: Callable[[Any, ValidationInfo], float]) -> BeforeValidator:
    """For a field whose default is None and is validated, after that table's field `medium`."""
    return BeforeValidator(
        lambda value, info: getattr(info.data.get("medium", Medium()), member) if value is None else read(value, info)
    )


OHMS_OR_THE_KITS = _or_the_kits("z0", lambda value, info: parse(value, "ohm", bare=not info.context))
CUTOFF_OR_THE_KITS = _or_the_kits("cutoff", lambda value, _: parse_cutoff(value))


def in_kits_medium(table: Any, info: ValidationInfo) -> Any:
    """A standard's or a length's table, with the `medium` that the top of its file has stated."""
    if not isinstance(table, dict):
        return table
    for key in table.keys() & {"z0", "medium"}:
        raise ValueError(
            f"`{key}` is no key of this table. The kit's z0 and cutoff go at the top of the file, above the first "
            "[table]. An offset's own impedance is offset_z0."
        )
    return table | {"medium": Medium(**{key: info.data[key] for key in Medium._fields if key in info.data})}
