"""What a tab may send, and what each command asks of the controller or the panel."""

from contextlib import suppress
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from sixport_daq.control.state import SweepSettings
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import format_frequency, parse, parse_frequency
from sixport_daq.files.toml import Section, in_unit
from sixport_daq.sim import Antenna
from sixport_daq.web.panel import Panel

Frequency = Annotated[float, BeforeValidator(parse_frequency)]
_LONGEST_DELAY = 1e-3


def _delay(typed: str | float) -> float:
    """An empty field means none."""
    if abs(seconds := parse(typed or 0, "s")) > _LONGEST_DELAY:
        raise InputError(f"{typed!r} is longer than 1 ms. Write it with its unit, like '60 ps'.")
    return seconds


def _velocity_factor(typed: str | float) -> float:
    with suppress(ValueError):
        if 0 < (factor := float(str(typed).replace(",", "."))) <= 1:
            return factor
    raise InputError(f"it must be above 0 and at most 1, like 0.66, not {typed!r}.")


class Simple(Section):
    do: Literal["stop", "reconnect", "dismiss"]


class Settings(Section):
    do: Literal["start", "calibrate"]
    start: Frequency | None = None
    stop: Frequency | None = None
    centre: Frequency | None = None
    span: Annotated[float, in_unit("Hz"), Field(ge=0)] | None = None
    points: int = Field(ge=1, le=2001)
    level: Annotated[float, in_unit("dBm")]
    averages: int = Field(default=1, ge=1, le=1000)
    dut: str | None = None  # behind a switch

    def band(self) -> tuple[float, float]:
        match self.start, self.stop, self.centre, self.span:
            case float(start), float(stop), None, None:
                return start, stop
            case None, None, float(centre), float(span):
                if span >= 2 * centre:
                    raise InputError(f"a span of {format_frequency(span)} reaches below 0 Hz. Make it narrower.")
                return round(centre - span / 2, 3), round(centre + span / 2, 3)
        raise InputError("give start and stop, or centre and span.")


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


class Extend(Section):
    do: Literal["extend"]
    port: Literal[1, 2]
    extension: Annotated[float, BeforeValidator(_delay)]


class Cable(Section):
    do: Literal["cable"]
    velocity_factor: Annotated[float, BeforeValidator(_velocity_factor)]


class Limit(Section):
    """One that is typed, in the place of a file."""

    do: Literal["limit"]
    start: Frequency
    stop: Frequency
    return_loss: Annotated[float, in_unit("dB")]

    def as_file(self) -> bytes:
        keys = f'start = "{self.start} Hz"\nstop = "{self.stop} Hz"\nmin_return_loss = "{self.return_loss} dB"'
        return f"[[limit]]\n{keys}".encode()


class Remove(Section):
    do: Literal["remove"]
    kind: Literal["reference", "limits"]


class Place(Section):
    """A marker's typed position, which the server reads so that it is spelled as everywhere else."""

    do: Literal["place"]
    marker: int
    text: str
    in_time: bool = False


class Faults(Section):
    """Distance to fault is worked out only for the tabs that show it."""

    do: Literal["faults"]
    wanted: bool


class Marker(Section):
    """Each tab has its own markers, and asks for the circles at the active one."""

    do: Literal["marker"]
    index: int = Field(ge=0)


class Seen(Section):
    """A tab's receipt for each message."""

    do: Literal["seen"]


Command = Simple | Settings | Answer | Exclude | Dut | Extend | Cable | Limit | Remove
OfTab = Place | Faults | Marker | Seen
_ANY: TypeAdapter[Command | OfTab] = TypeAdapter(Annotated[Command | OfTab, Field(discriminator="do")])


def parse_command(text: str) -> Command | OfTab:
    try:
        return _ANY.validate_json(text)
    except ValidationError as problems:
        error = problems.errors()[0]
        cause = error.get("ctx", {}).get("error") or error["msg"]
        field = str(error["loc"][-1]).replace("_", " ") if error["loc"] else "command"
        raise InputError(f"{field}: {cause}") from None


def carry_out(command: Command, panel: Panel) -> None:
    controller = panel.controller
    match command:
        case Settings():
            settings = SweepSettings(*command.band(), command.points, command.level, command.averages)
            (controller.start if command.do == "start" else controller.calibrate)(settings, command.dut or None)
        case Answer():
            controller.answer(command.number, command.choice)
        case Exclude():
            controller.refit_without(command.name)
        case Dut():
            controller.simulate(Antenna(command.resonance, command.resistance, command.q, command.delay))
        case Extend():
            first, second = panel.delays
            panel.delays = (command.extension, second) if command.port == 1 else (first, command.extension)
        case Cable():
            panel.velocity_factor = command.velocity_factor
        case Limit():
            panel.load("limits", "Typed limit", command.as_file())
        case Remove():
            setattr(panel, command.kind, None)
        case Simple():
            {"stop": controller.stop, "reconnect": controller.reconnect, "dismiss": controller.dismiss}[command.do]()
