"""What a tab may send, and what each command asks of the controller."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from sixport_daq.control.controller import Controller
from sixport_daq.control.state import SweepSettings
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import parse_frequency
from sixport_daq.files.toml import Section, in_unit
from sixport_daq.sim import Antenna

Frequency = Annotated[float, BeforeValidator(parse_frequency)]


class Simple(Section):
    do: Literal["stop", "reconnect", "dismiss"]


class Settings(Section):
    do: Literal["start", "calibrate"]
    start: Frequency
    stop: Frequency
    points: int = Field(ge=1, le=2001)
    level: Annotated[float, in_unit("dBm")]
    averages: int = Field(default=1, ge=1, le=1000)


class Answer(Section):
    do: Literal["answer"]
    number: int
    choice: str


class Exclude(Section):
    do: Literal["exclude"]
    name: str


class Dut(Section):
    do: Literal["dut"]
    resonance: float = Field(ge=1e8, le=1e11)
    resistance: float = Field(gt=0, le=1e4)
    q: float = Field(ge=0, le=1e4)
    delay: float = Field(ge=0, le=1e-7)


class Marker(Section):
    """Each tab has its own markers, and asks for the circles at the active one."""

    do: Literal["marker"]
    index: int = Field(ge=0)


class Seen(Section):
    """A tab's receipt for each message."""

    do: Literal["seen"]


Command = Simple | Settings | Answer | Exclude | Dut
_ANY: TypeAdapter[Command | Marker | Seen] = TypeAdapter(Annotated[Command | Marker | Seen, Field(discriminator="do")])


def parse_command(text: str) -> Command | Marker | Seen:
    try:
        return _ANY.validate_json(text)
    except ValidationError as problems:
        error = problems.errors()[0]
        cause = error.get("ctx", {}).get("error") or error["msg"]
        raise InputError(f"{error['loc'][-1] if error['loc'] else 'command'}: {cause}") from None


def carry_out(command: Command, controller: Controller) -> None:
    match command:
        case Settings():
            settings = SweepSettings(**command.model_dump(exclude={"do"}))
            (controller.start if command.do == "start" else controller.calibrate)(settings)
        case Answer():
            controller.answer(command.number, command.choice)
        case Exclude():
            controller.refit_without(command.name)
        case Dut():
            controller.simulate(Antenna(command.resonance, command.resistance, command.q, command.delay))
        case Simple():
            {"stop": controller.stop, "reconnect": controller.reconnect, "dismiss": controller.dismiss}[command.do]()
