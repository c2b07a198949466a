"""What a tab may send, and what each command asks of the controller or the panel."""

import re
from contextlib import suppress
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from sixport_daq.calibration import Kit
from sixport_daq.control.state import SweepSettings
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.units import format_frequency, format_span, parse, parse_frequency
from sixport_daq.files.toml import Section, in_unit
from sixport_daq.loop.batch import Wanted
from sixport_daq.loop.plan import frequency_grid
from sixport_daq.records.serials import MOST_DEVICES
from sixport_daq.results.limits import all_of
from sixport_daq.sim import Antenna
from sixport_daq.web.panel import Panel
from sixport_daq.web.uploads import built_in_kits

Frequency = Annotated[float, BeforeValidator(parse_frequency)]
_LONGEST_DELAY = 1e-3
_RESERVED = re.compile(r"(con|prn|aux|nul|(com|lpt)[\d¹²³]) *(\..*)?", re.IGNORECASE)  # by Windows
_BY_ENDS = {"start": (1, 0), "stop": (0, 1), "centre": (0.5, 0.5), "span": (-1, 1)}  # as sums of start and stop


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


def _span(typed: str | float) -> float:
    if (hertz := parse(typed, "Hz")) < 0:
        raise InputError("it cannot be negative. Write it like '100 MHz', or 0 for one frequency.")
    return hertz


def _return_loss(typed: str | float) -> float:
    if (decibels := parse(typed, "dB")) < 0:
        raise InputError(f"it is positive here. For S11 below {decibels:g} dB, type {-decibels:g} dB.")
    return decibels


def _folder(typed: str) -> str:
    """One name in the server's working folder, and never a path."""
    if not re.fullmatch(r"\w([\w .-]{0,62}\w)?", name := str(typed).strip()) or _RESERVED.fullmatch(name):
        raise InputError(f"{name!r} cannot name a folder here. Use letters, digits and hyphens, like lot-42.")
    return name


def _count(most: int, least: int = 1) -> BeforeValidator:
    def whole(typed: str | float) -> int:
        with suppress(ValueError, TypeError):
            if (number := float(typed)).is_integer() and least <= number <= most:
                return int(number)
        raise InputError(f"type a whole number from {least} to {most:,}.")

    return BeforeValidator(whole)


class Simple(Section):
    """All but `clear` are methods of the controller."""

    do: Literal["stop", "reconnect", "dismiss", "resume", "close_batch", "clear"]


class Band(Section):
    """Any two of the four."""

    start: Frequency | None = None
    stop: Frequency | None = None
    centre: Frequency | None = None
    span: Annotated[float, BeforeValidator(_span)] | None = None

    def band(self) -> tuple[float, float]:
        if len(given := self.model_dump(include={*_BY_ENDS}, exclude_none=True)) != 2:
            raise InputError("give two of start, stop, centre and span.")
        ends = np.linalg.solve([_BY_ENDS[name] for name in given], [*given.values()])
        start, stop = (round(end, 3) for end in ends.tolist())
        if start <= 0:
            raise InputError(f"a span of {format_frequency(stop - start)} reaches below 0 Hz. Make it narrower.")
        if stop < start:
            raise InputError(f"the band would end below its start, {format_frequency(start)}. Correct start or stop.")
        return start, stop


class Settings(Band):
    do: Literal["start", "calibrate"]
    points: Annotated[int, _count(2001)]
    level: Annotated[float, in_unit("dBm")]
    averages: Annotated[int, _count(1000)] = 1
    dut: str | None = None  # behind a switch


class StartBatch(Settings):
    do: Literal["batch"]  # type: ignore[assignment]
    name: Annotated[str, BeforeValidator(_folder)]
    check: str = ""
    check_every: Annotated[int, _count(MOST_DEVICES, 0)] = 10

    def wanted(self, panel: Panel) -> Wanted:
        if not panel.limits:
            raise InputError("a batch is judged by limits. Add some under Limits first.")
        if self.check and self.check not in panel.check_standards():
            raise InputError(f"the calibration's kit has no check standard {self.check!r}. Choose another.")
        return Wanted(
            all_of([one.content for one in panel.limits]),
            frequency_grid(*self.band(), self.points),
            self.level,
            self.averages,
            self.dut or None,
            panel.serials.content if panel.serials else None,
            check=self.check or None,
            check_every=self.check_every if self.check else 0,
        )


class ResumeBatch(Section):
    """With the limits, the sweep and the list that it had."""

    do: Literal["resume_batch"]
    name: Annotated[str, BeforeValidator(_folder)]


class Typing(Section):
    """Two of a band's fields as they stand, so that the other two can follow."""

    do: Literal["band"]
    edit: int
    typed: dict[str, str]

    def reply(self) -> dict[str, Any]:
        with suppress(ValueError):  # it is not typed to the end
            return {"edit": self.edit, "band": Band.model_validate(self.typed).band()}
        return {"edit": self.edit}


class ChooseKit(Section):
    do: Literal["kit"]
    name: str


class Answer(Section):
    do: Literal["answer"]
    number: int
    choice: str
    text: str = ""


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


class SetVelocity(Section):
    do: Literal["cable"]
    velocity_factor: Annotated[float, BeforeValidator(_velocity_factor)]


class Limit(Section):
    """One that is typed, in the place of a file."""

    do: Literal["limit"]
    start: Frequency
    stop: Frequency
    return_loss: Annotated[float, BeforeValidator(_return_loss)]

    @property
    def name(self) -> str:
        return f"{self.return_loss:g} dB, {format_span(self.start, self.stop)}"

    def as_file(self) -> bytes:
        if self.stop < self.start:
            raise InputError("To is below From. Exchange them.")
        keys = f'start = "{self.start} Hz"\nstop = "{self.stop} Hz"\nmin_return_loss = "{self.return_loss} dB"'
        return f"[[limit]]\n{keys}".encode()


class Remove(Section):
    do: Literal["remove"]
    kind: Literal["reference", "limits", "serials"]
    name: str | None = None  # of one of the limits; else all


class Place(Section):
    """A marker's typed position, which the server reads so that it is spelled as everywhere else."""

    do: Literal["place"]
    marker: int
    text: str
    in_time: bool = False

    def reply(self) -> dict[str, Any]:
        try:
            return {"marker": self.marker, "at": parse(self.text, "s") if self.in_time else parse_frequency(self.text)}
        except InputError as problem:
            return {"marker": self.marker, "problem": str(problem)}


class Resonance(Section):
    """Asks for the strongest one in the part of the trace that is in view."""

    do: Literal["resonance"]
    low: float
    high: float
    parameter: Literal["S11", "S21", "S12", "S22"] = "S11"


class Faults(Section):
    """Distance to fault is worked out only for the tabs that show it."""

    do: Literal["faults"]
    wanted: bool


class RelativePower(Section):
    """It slows the sweep, so it too is worked out only while a tab shows it."""

    do: Literal["power"]
    wanted: bool


class Marker(Section):
    """Each tab has its own markers, and asks for the circles at the active one."""

    do: Literal["marker"]
    index: int = Field(ge=0)


class Seen(Section):
    """A tab's receipt for each message."""

    do: Literal["seen"]


OfBatch = StartBatch | ResumeBatch
Command = Simple | Settings | OfBatch | Answer | Exclude | Dut | Extend | SetVelocity | Limit | Remove | ChooseKit
OfTab = Place | Resonance | Faults | RelativePower | Marker | Seen | Typing
_ANY: TypeAdapter[Command | OfTab] = TypeAdapter(Annotated[Command | OfTab, Field(discriminator="do")])


def parse_command(text: str) -> Command | OfTab:
    try:
        return _ANY.validate_json(text)
    except ValidationError as problems:
        error = problems.errors()[0]
        cause = error.get("ctx", {}).get("error") or "the server cannot use this. Correct it, or reload the page."
        if error["input"] == "" and error["loc"][-1:] not in (("points",), ("averages",)):
            cause = "it is empty. Type a value."
        field = str(error["loc"][-1]).replace("_", " ") if error["loc"] else "command"
        raise InputError(f"{field}: {cause}") from None


def carry_out(command: Command, panel: Panel) -> None:
    controller = panel.controller
    match command:
        case StartBatch():
            controller.batch(command.name, command.wanted(panel))
        case ResumeBatch():
            controller.batch(command.name, Wanted(), resume=True)
        case Settings():
            settings = SweepSettings(*command.band(), command.points, command.level, command.averages)
            (controller.start if command.do == "start" else controller.calibrate)(settings, command.dut or None)
        case Answer():
            controller.answer(command.number, command.choice, command.text)
        case Exclude():
            controller.refit_without(command.name)
        case Dut():
            controller.simulate(Antenna(command.resonance, command.resistance, command.q, command.delay))
        case Extend():
            first, second = panel.delays
            panel.delays = (command.extension, second) if command.port == 1 else (first, command.extension)
        case SetVelocity():
            panel.velocity_factor = command.velocity_factor
        case Limit():
            panel.load("limits", command.name, command.as_file())
        case Remove(kind="reference"):
            panel.reference = None
        case Remove(kind="serials"):
            panel.serials = None
        case Remove():
            panel.limits = tuple(one for one in panel.limits if command.name not in (None, one.name))
        case ChooseKit():
            if command.name not in (kits := built_in_kits()):
                raise InputError(f"there is no built-in kit {command.name!r}. {suggest(command.name, kits)}")
            controller.use_kit(Kit.load(kits[command.name]), command.name)
            if not command.name.startswith("simulated"):
                controller.notice(
                    "A built-in kit has example values. Unless your standards are like them, write yours with "
                    "“sixport init --kit NAME”, and load that file."
                )
        case Simple(do="clear"):
            panel.history.clear()
        case Simple():
            getattr(controller, command.do)()
