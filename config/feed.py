"""The [feed] table of a dual six-port's bench file: a switch's own keys, and the position of each state."""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import BeforeValidator, ValidationInfo

from sixport_daq.core.errors import InputError
from sixport_daq.core.readings import check_name, state_name
from sixport_daq.drivers import Switch
from sixport_daq.drivers.registry import by_driver

States = Mapping[str, str | int] | Iterable[str | int]
_FEWEST, _MOST = 3, 16  # S11, S22 and S12 S21 are three unknowns, and each state gives one equation


def named_states(states: States) -> dict[str, str]:
    """Each state's position, by its name. In a list, the positions are the names."""
    if isinstance(states, str) or not isinstance(states, Iterable):
        raise InputError("`states` lists the switch's positions, like [1, 2, 3, 4], or gives each by a name.")
    pairs = list(states.items()) if isinstance(states, Mapping) else [(position, position) for position in states]
    owners: dict[str, str] = {}
    for name, typed in pairs:
        if isinstance(typed, bool) or not isinstance(typed, int | str) or not (position := str(typed).strip()):
            raise InputError(f"{typed!r} is no position. Give a whole number, or the position's name in quotes.")
        check_name(name := state_name(str(name)))
        if name in owners.values() and position not in owners:
            raise InputError(f"two states are called {name!r}. Rename one.")
        if position in owners:
            raise InputError(f"two states have the position {position!r}. Correct one.")
        owners[position] = name
    if not _FEWEST <= len(owners) <= _MOST:
        raise InputError(
            f"a feed needs {_FEWEST} to {_MOST} states, and this one has {len(owners)}. Four, 90° apart, are usual."
        )
    return {name: position for position, name in owners.items()}


def _read(table: Any, info: ValidationInfo) -> Any:
    """To the driver the states are `duts`: named positions, which it checks in its own way."""
    if isinstance(table, dict):
        if "states" not in table or table.keys() & {"standards", "duts"}:
            raise ValueError("a feed's switch has `states`, like states = [1, 2, 3, 4], and no `standards` or `duts`.")
        own = {key: value for key, value in table.items() if key != "states"}
        table = own | {"duts": named_states(table["states"])}
    return by_driver(Switch).func(table, info)  # type: ignore[call-arg]


AS_FEED = BeforeValidator(_read)
