"""The bench file: which instruments there are. Each driver's file has the keys of its table."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from sixport_daq.config.simulator import SimulatorSettings
from sixport_daq.drivers import Detectors, Generator, Switch
from sixport_daq.drivers.registry import by_driver
from sixport_daq.drivers.settings import DetectorSettings, GeneratorSettings, SwitchSettings
from sixport_daq.files.toml import Section


class EmulatorSettings(Section):
    control: int = Field(ge=1, le=65_535)  # the loopback port on which `sixport emulate` connects standards


class Bench(Section):
    generator: Annotated[GeneratorSettings, by_driver(Generator)] | None = None
    detectors: Annotated[DetectorSettings, by_driver(Detectors)] | None = None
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
