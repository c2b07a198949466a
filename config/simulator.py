"""The [simulator] table of a bench file."""

from pydantic import Field

from sixport_daq.core.readings import LawKind
from sixport_daq.core.schema import Section


class Effects(Section):
    """What hardware does and an ideal bench does not. Each is off unless it is given."""

    thermometer: bool = False


class SimulatorSettings(Section):
    junction: str = "ring"
    detector: LawKind = "diode"
    dut: str = "antenna"
    seed: int = Field(default=0, ge=0)
    effects: Effects = Effects()
