"""The keys and kinds of value that drivers share in a bench file. A driver's own keys are in its file."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sixport_daq.core.laws import known_kind
from sixport_daq.core.readings import DETECTORS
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


class DetectorSettings(DriverSettings):
    channels: Annotated[tuple[str, ...], BeforeValidator(_each_detector_once)] = DETECTORS
    law: Annotated[str, AfterValidator(known_kind)] = "diode"
    timeout: Timeout = 2.0


class SerialSettings(DetectorSettings):
    port: Port
    baud: Baud = 115_200
    boot_time: Timeout = 5.0  # many boards restart when their port is opened
