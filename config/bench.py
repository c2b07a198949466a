"""The bench file: which instruments there are. Each driver's file has the keys of its table."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from sixport_daq.config.feed import AS_FEED
from sixport_daq.config.simulator import SimulatorSettings
from sixport_daq.core.readings import DETECTORS
from sixport_daq.drivers import Detectors, Generator, Switch
from sixport_daq.drivers.registry import by_driver
from sixport_daq.drivers.settings import DetectorSettings, GeneratorSettings, SwitchSettings
from sixport_daq.files.toml import Section


class EmulatorSettings(Section):
    control: int = Field(ge=1, le=65_535)  # the loopback port on which `sixport emulate` connects standards


def _addresses(reader: DetectorSettings | None) -> set[str]:
    keys = dict(reader or ())
    return {str(address) for address in (keys.get("port"), keys.get("resource"), *keys.get("resources", ())) if address}


class Bench(Section):
    generator: Annotated[GeneratorSettings, by_driver(Generator)] | None = None
    detectors: Annotated[DetectorSettings, by_driver(Detectors)] | None = None
    detectors2: Annotated[DetectorSettings, by_driver(Detectors)] | None = None  # of a dual six-port's port 2
    feed: Annotated[SwitchSettings, AS_FEED] | None = None
    switch: Annotated[SwitchSettings, by_driver(Switch)] | None = None
    emulator: EmulatorSettings | None = None
    simulator: SimulatorSettings | None = None

    @model_validator(mode="after")
    def _instruments_or_simulator(self) -> Self:
        if self.simulator and (self.generator or self.detectors or self.switch or self.emulator):
            raise ValueError("[simulator] takes the place of the instruments. Remove it, or the other tables.")
        if not (self.simulator or (self.generator and self.detectors)):
            raise ValueError("a bench file needs a [generator] and a [detectors] table. `sixport init` writes one.")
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
        return self
