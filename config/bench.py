"""The bench file: which instruments there are. Each driver's file has the keys of its table."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from sixport_daq.config.simulator import SimulatorSettings
from sixport_daq.core.errors import InputError
from sixport_daq.core.readings import DETECTORS, check_name, state_name
from sixport_daq.drivers import Detectors, Generator, Sensor, Switch
from sixport_daq.drivers.registry import by_driver
from sixport_daq.drivers.settings import (
    DetectorSettings,
    DriverSettings,
    GeneratorSettings,
    SwitchSettings,
    position_name,
)
from sixport_daq.files.toml import Section, Text, in_unit

States = Mapping[str, str | int] | Iterable[str | int]
_FEWEST, _MOST = 3, 16  # S11, S22 and S12 S21 are three unknowns, and each state gives one equation


def named_states(states: States) -> dict[str, str]:
    """Each state's position, by its name. In a list, the positions are the names."""
    if isinstance(states, str) or not isinstance(states, Iterable):
        raise InputError("`states` lists the switch's positions, like [1, 2, 3, 4], or gives each by a name.")
    pairs = list(states.items()) if isinstance(states, Mapping) else [(position, position) for position in states]
    owners: dict[str, str] = {}
    for name, typed in pairs:
        position = position_name(typed)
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


def _as_feed(table: Any, info: ValidationInfo) -> Any:
    """[feed] has a switch's keys. To its driver the states are `duts`: named positions, which it checks itself."""
    if isinstance(table, dict):
        if "states" not in table or table.keys() & {"standards", "duts"}:
            raise ValueError("a feed's switch has `states`, like states = [1, 2, 3, 4], and no `standards` or `duts`.")
        own = {key: value for key, value in table.items() if key != "states"}
        table = own | {"duts": named_states(table["states"])}
    return by_driver(Switch).func(table, info)  # type: ignore[call-arg]


class EmulatorSettings(Section):
    control: int = Field(ge=1, le=65_535)  # the loopback port on which `sixport emulate` connects standards


class LabSettings(Section):
    """For the records. Readings and results keep these."""

    name: Text = ""
    operator: Text = ""
    max_calibration_age: Annotated[float, in_unit("s"), Field(gt=0)] | None = None


def _addresses(reader: DriverSettings | None) -> set[str]:
    keys = dict(reader or ())
    return {str(address) for address in (keys.get("port"), keys.get("resource"), *keys.get("resources", ())) if address}


class Bench(Section):
    generator: Annotated[GeneratorSettings, by_driver(Generator)] | None = None
    detectors: Annotated[DetectorSettings, by_driver(Detectors)] | None = None
    detectors2: Annotated[DetectorSettings, by_driver(Detectors)] | None = None  # of a dual six-port's port 2
    feed: Annotated[SwitchSettings, BeforeValidator(_as_feed)] | None = None
    switch: Annotated[SwitchSettings, by_driver(Switch)] | None = None
    sensor: Annotated[DriverSettings, by_driver(Sensor)] | None = None  # of power, as a standard
    lab: LabSettings | None = None
    emulator: EmulatorSettings | None = None
    simulator: SimulatorSettings | None = None

    @model_validator(mode="after")
    def _instruments_or_simulator(self) -> Self:
        if self.simulator and (self.generator or self.detectors or self.switch or self.sensor or self.emulator):
            raise ValueError("[simulator] takes the place of the instruments. Remove it, or the other tables.")
        if not (self.simulator or (self.generator and self.detectors)):
            raise ValueError("a bench file needs a [generator] and a [detectors] table. `sixport init` writes one.")
        if shared := _addresses(self.sensor) & (_addresses(self.detectors) | _addresses(self.detectors2)):
            raise ValueError(f"[sensor] and the detectors are both at {min(shared)}. The sensor needs its own meter.")
        return self

    @model_validator(mode="after")
    def _one_or_two_six_ports(self) -> Self:
        if self.simulator and (self.feed or self.detectors2):
            raise ValueError("[simulator] takes the place of the instruments. For a dual bench, give it dual = true.")
        ports = sum(len(table.channels) for table in (self.detectors, self.detectors2) if table) // len(DETECTORS)
        if ports > 2:
            raise ValueError("a reader with eight channels serves both six-ports. Remove [detectors2].")
        if ports == 2 and not self.feed:
            raise ValueError("two six-ports need a [feed] table: the switch that sets the feed's states.")
        if self.feed and ports == 1:
            raise ValueError("[feed] belongs to a dual six-port. Add [detectors2], the reader of port 2, or remove it.")
        if self.detectors and self.detectors2 and self.detectors.law != self.detectors2.law:
            raise ValueError("[detectors] and [detectors2] differ in `law`. Both six-ports need the same kind.")
        if shared := _addresses(self.detectors) & _addresses(self.detectors2):
            raise ValueError(
                f"[detectors] and [detectors2] are both at {min(shared)}. Give each six-port its own reader, or one "
                "scanner eight `channels`."
            )
        tables = dict(self.feed or ()), dict(self.switch or ())
        feed, switch = ({(keys.get("port"), pin) for pin in keys.get("pins", ())} for keys in tables)
        if both := feed & switch:
            raise ValueError(f"[feed] and [switch] both use pin {min(both)[1]} of one board. Give each its own `pins`.")
        return self
