"""The keys and kinds of value that drivers share in a bench file. A driver's own keys are in its file."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sixport_daq.core.errors import InputError
from sixport_daq.core.laws import known_kind
from sixport_daq.core.readings import DETECTORS, DUAL_DETECTORS, check_name
from sixport_daq.files.toml import Section, in_unit

DEFAULT_LEVEL = -10.0
Seconds = Annotated[float, in_unit("s"), Field(ge=0, le=3600)]
Timeout = Annotated[float, in_unit("s"), Field(gt=0, le=3600)]
Level = Annotated[float, in_unit("dBm"), Field(ge=-150, le=50)]
Volts = Annotated[float, in_unit("V"), Field(gt=0)]
Address = Annotated[str, Field(min_length=1)]
Baud = Annotated[int, Field(ge=50, le=20_000_000)]


def _each_detector_once(names: Any) -> Any:
    spelled = (
        [re.sub("^[PV]", "D", str(name).strip().upper()) for name in names] if isinstance(names, list | tuple) else []
    )
    if sorted(spelled) != list(DETECTORS):
        raise ValueError('name each detector once, in the order of the inputs, like ["D4", "D3", "D5", "D6"].')
    return spelled


def _four_or_eight(names: Any) -> Any:
    if not isinstance(names, list | tuple) or len(names) <= len(DETECTORS):
        return _each_detector_once(names)
    spelled = [re.sub(r"^port ?(\d) ?[dpv]", r"port\1 D", str(name).strip().lower()) for name in names]
    if sorted(spelled) != list(DUAL_DETECTORS):
        raise ValueError('name four detectors, or each of a dual six-port\'s once, from "port1 D3" to "port2 D6".')
    return spelled


ManyChannels = Annotated[tuple[str, ...], BeforeValidator(_four_or_eight)]  # for a reader that can serve two six-ports


def _serial_port(port: str) -> str:
    if "://" in port and not port.startswith(("socket://", "rfc2217://")):
        raise ValueError("give a device such as COM3 or /dev/ttyACM0, or socket://HOST:PORT, or rfc2217://HOST:PORT.")
    return port


Port = Annotated[Address, AfterValidator(_serial_port)]


class DriverSettings(Section):
    driver: str


class GeneratorSettings(DriverSettings):
    level: Level = DEFAULT_LEVEL
    max_level: Level | None = None  # the same as `level` if left out
    settling: Seconds | None = None

    @model_validator(mode="after")
    def _level_allowed(self) -> Self:
        if self.max_level is not None and self.level > self.max_level:
            raise ValueError(f"level ({self.level:g} dBm) is above max_level ({self.max_level:g} dBm). Lower it.")
        return self


class VisaSettings(Section):
    timeout: Timeout = 2.0
    visa_library: str = ""  # "@py" for pyvisa-py; by default an installed vendor's library comes first
    baud: Baud = 9600  # for ASRL resources


_INSTEAD = {
    "mains": "Let the instrument itself average over whole periods; a class of your own takes that in `options`.",
    "dummy_read": "Only serial-adc has it. Against crosstalk, put a buffer amplifier before each input.",
    "settling": "Put it in [generator]: that time is waited after every change, so it serves the detectors too.",
}
_INSTEAD["mains_periods"] = _INSTEAD["mains"]


class DetectorSettings(DriverSettings):
    channels: Annotated[tuple[str, ...], BeforeValidator(_each_detector_once)] = DETECTORS
    law: Annotated[str, AfterValidator(known_kind)] = "diode"
    timeout: Timeout = 2.0

    @model_validator(mode="before")
    @classmethod
    def _no_keys_of_others(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key in _INSTEAD and key not in cls.model_fields:
                raise ValueError(f"the driver {table.get('driver')} has no `{key}`. {_INSTEAD[key]}")
        return table


def _mains_frequency(hertz: float) -> float:
    if hertz not in (50, 60):
        raise ValueError('write "50 Hz" or "60 Hz". `sixport check` tells which hum there is.')
    return hertz


class MainsSettings(Section):
    """For a reader that can average over whole mains periods, in which hum cancels."""

    mains: Annotated[float, in_unit("Hz"), AfterValidator(_mains_frequency)] | None = None
    mains_periods: int = Field(1, ge=1, le=100)  # the fewest

    @model_validator(mode="after")
    def _periods_of_something(self) -> Self:
        if "mains_periods" in self.model_fields_set and not self.mains:
            raise ValueError('`mains_periods` needs `mains`. Add mains = "50 Hz" or "60 Hz".')
        return self

    @property
    def mains_keys(self) -> dict[str, float]:
        """As they are stored with readings. Unused they are left out, so that earlier calibrations still agree."""
        return {"mains": self.mains, "mains_periods": self.mains_periods} if self.mains else {}


class SerialPortSettings(Section):
    port: Port
    baud: Baud = 115_200
    boot_time: Timeout = 5.0  # many boards restart when their port is opened
    timeout: Timeout = 2.0


def position_name(typed: Any) -> str:
    if isinstance(typed, bool) or not isinstance(typed, int | str) or not str(typed).strip():
        raise InputError(f"{typed!r} is no position. Give a whole number, or the position's name in quotes.")
    return str(typed).strip()


Position = Annotated[str, BeforeValidator(position_name)]


class SwitchSettings(DriverSettings):
    """`standards` and `duts` give the position of each, by its name."""

    standards: dict[str, Position] = Field({}, max_length=64)
    duts: dict[str, Position] = Field({}, max_length=64)
    settling: Seconds | None = None
    timeout: Timeout = 2.0

    @model_validator(mode="after")
    def _each_in_its_own_place(self) -> Self:
        check_wiring(self.standards, self.duts)
        return self


def check_wiring(standards: Mapping[str, str], duts: Mapping[str, str]) -> None:
    if not (standards or duts):
        raise InputError("nothing is wired to the switch. Give the positions of its `standards`, its `duts`, or both.")
    if both := standards.keys() & duts.keys():
        raise InputError(f"{min(both)!r} is among both the standards and the DUTs. Rename one.")
    owners: dict[str, str] = {}
    for name, position in {**standards, **duts}.items():
        check_name(name)
        if (first := owners.setdefault(position, name)) != name:
            raise InputError(f"{first!r} and {name!r} both have the position {position!r}. Correct one.")
