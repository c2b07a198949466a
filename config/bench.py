"""The bench file: which instruments there are, and how to use them."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from sixport_daq.config.dialects import GeneratorDialect, MeterDialect
from sixport_daq.config.simulator import SimulatorSettings
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.readings import DETECTORS, LawKind
from sixport_daq.core.units import convert, parse
from sixport_daq.files.toml import Section, in_unit

DEFAULT_LEVEL = -10.0
Seconds = Annotated[float, in_unit("s"), Field(ge=0, le=3600)]
Timeout = Annotated[float, in_unit("s"), Field(gt=0, le=3600)]
Level = Annotated[float, in_unit("dBm"), Field(ge=-150, le=50)]
Volts = Annotated[float, in_unit("V"), Field(gt=0)]
Address = Annotated[str, Field(min_length=1)]
Baud = Annotated[int, Field(ge=50, le=20_000_000)]
ScannerInput = Annotated[int, Field(ge=101, le=399)]
ADC_RANGES = {"ads1115": (256, 512, 1024, 2048, 4096, 6144), "internal": (1100, 5000)}  # mV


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


class GeneratorSettings(Section):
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


class ScpiSettings(GeneratorSettings, VisaSettings):
    driver: Literal["scpi"]
    resource: Address
    dialect: Literal["keysight", "rohde-schwarz", "siglent", "rigol", "hp-8648", "n9310a", "generic"] | None = None
    commands: GeneratorDialect = GeneratorDialect()


class SynthHDSettings(GeneratorSettings):
    driver: Literal["synthhd"]
    port: Port
    output: Literal["A", "B"] = "A"
    timeout: Timeout = 2.0


class ManualSettings(GeneratorSettings):
    driver: Literal["manual"]
    frequency: Annotated[float, in_unit("Hz"), Field(gt=0)] | None = None  # for a source that cannot be tuned
    fixed_level: bool = False


class DetectorSettings(Section):
    channels: Annotated[tuple[str, ...], BeforeValidator(_each_detector_once)] = DETECTORS
    law: LawKind = "diode"
    timeout: Timeout = 2.0


class SerialSettings(DetectorSettings):
    port: Port
    baud: Baud = 115_200
    boot_time: Timeout = 5.0  # many boards restart when their port is opened


class AdcSettings(SerialSettings):
    driver: Literal["serial-adc"]
    adc: Literal["ads1115", "internal"] = "ads1115"
    range: Volts | None = None
    samples: int = Field(8, ge=1, le=1024)
    thermometer: bool = False  # an LM75 or TMP102 at I2C address 0x49

    @property
    def millivolts(self) -> int:
        ranges = ADC_RANGES[self.adc]
        return round(self.range * 1000) if self.range else 2048 if self.law == "log" and 2048 in ranges else ranges[0]

    @model_validator(mode="after")
    def _range_exists(self) -> Self:
        if self.millivolts not in ADC_RANGES[self.adc]:
            raise ValueError(
                f"the range of the {self.adc} ADC is one of {', '.join(map(str, ADC_RANGES[self.adc]))} mV."
            )
        return self


def stream_unit(unit: str) -> tuple[float, str, str]:
    """A streamed number's factor and unit, and the unit of readings, "V" or "W". "4.88 mV" suits ADC counts."""
    for target in ("V", "W"):
        try:
            if unit[:1].isdigit() and "db" not in unit.lower():
                return parse(unit, target, bare=False), target, target
            convert(1.0, unit, target)
            return 1.0, unit, target
        except InputError:
            continue
    raise ValueError(
        f'{unit!r} is no voltage or power. Write "mV", "V" or "dBm", or for counts one step, like "4.88 mV".'
    )


class StreamSettings(SerialSettings):
    driver: Literal["text-stream"]
    baud: Baud = 9600
    unit: str
    full_scale: Volts | None = None
    lines: int = Field(3, ge=1, le=1000)
    latency: Seconds = 0.02  # from the board's pin to this program

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str) -> str:
        stream_unit(unit)
        return unit

    @model_validator(mode="after")
    def _law_suits_unit(self) -> Self:
        if stream_unit(self.unit)[2] == "W" and (self.law != "power" or self.full_scale):
            raise ValueError(f'readings in {self.unit} are powers. Set law = "power", and no full_scale.')
        return self


class MeterSettings(DetectorSettings, VisaSettings):
    driver: Literal["power-meters"]
    resources: tuple[Address, ...]
    law: Literal["power"] = "power"
    averages: int = Field(4, ge=1, le=65_536)
    zero: bool = True
    zero_time: Timeout = 45.0  # at most, for one channel
    dialect: Literal["keysight", "nrp", "nrp-base"] | None = None
    commands: MeterDialect = MeterDialect()

    @field_validator("resources")
    @classmethod
    def _four_channels(cls, resources: tuple[str, ...]) -> tuple[str, ...]:
        if len(resources) not in (1, 2, 4) or len({name.upper() for name in resources}) < len(resources):
            raise ValueError("list four different sensors, two dual meters or one four-channel meter.")
        return resources


class ScannerSettings(DetectorSettings, VisaSettings):
    driver: Literal["scanner"]
    resource: Address
    inputs: tuple[ScannerInput, ...] = (101, 102, 103, 104)
    range: Volts = 1.0
    nplc: float = Field(1.0, ge=0.02, le=200)
    thermometer: ScannerInput | None = None  # the input with a 10 kΩ thermistor

    @field_validator("inputs")
    @classmethod
    def _four_inputs(cls, inputs: tuple[int, ...]) -> tuple[int, ...]:
        if not len(inputs) == len(set(inputs)) == 4:
            raise ValueError("list four different channels, like [101, 102, 103, 104].")
        return inputs

    @model_validator(mode="after")
    def _thermometer_apart(self) -> Self:
        if self.thermometer in self.inputs:
            raise ValueError(f"`thermometer` is {self.thermometer}, which is a detector's input. Give it its own.")
        return self


def _by_driver(*drivers: str) -> tuple[Discriminator, BeforeValidator]:
    def known(table: Any) -> Any:
        if not isinstance(table, dict) or "driver" not in table:
            raise ValueError(f"this table needs the key `driver`: one of {', '.join(drivers)}.")
        if table["driver"] not in drivers:
            raise ValueError(f"there is no driver {table['driver']!r}. {suggest(str(table['driver']), drivers)}")
        return table

    return Discriminator(lambda table: f"<{table['driver']}>"), BeforeValidator(known)


AnyGenerator = Annotated[
    Annotated[ScpiSettings, Tag("<scpi>")]
    | Annotated[SynthHDSettings, Tag("<synthhd>")]
    | Annotated[ManualSettings, Tag("<manual>")],
    *_by_driver("scpi", "synthhd", "manual"),
]
AnyDetectors = Annotated[
    Annotated[AdcSettings, Tag("<serial-adc>")]
    | Annotated[StreamSettings, Tag("<text-stream>")]
    | Annotated[MeterSettings, Tag("<power-meters>")]
    | Annotated[ScannerSettings, Tag("<scanner>")],
    *_by_driver("serial-adc", "text-stream", "power-meters", "scanner"),
]


class EmulatorSettings(Section):
    control: int = Field(ge=1, le=65_535)  # the loopback port on which `sixport emulate` connects standards


class Bench(Section):
    generator: AnyGenerator | None = None
    detectors: AnyDetectors | None = None
    emulator: EmulatorSettings | None = None
    simulator: SimulatorSettings | None = None

    @model_validator(mode="after")
    def _instruments_or_simulator(self) -> Self:
        if self.simulator and (self.generator or self.detectors or self.emulator):
            raise ValueError("[simulator] takes the place of the instruments. Remove it, or the other tables.")
        if not (self.simulator or (self.generator and self.detectors)):
            raise ValueError("a bench file needs a [generator] and a [detectors] table. `sixport init` writes one.")
        return self
