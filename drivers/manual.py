"""A source, a switch or a feed's phase shifter that the software cannot command: the operator is asked instead.

Protocol: none.
"""

import sys
from collections.abc import Callable
from typing import Annotated

from pydantic import Field

from sixport_daq.core.errors import InputError
from sixport_daq.core.units import format_frequency
from sixport_daq.drivers.interfaces import Generator, Switch
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.settings import GeneratorSettings, SwitchSettings
from sixport_daq.drivers.tap import Tap, session
from sixport_daq.files.toml import in_unit
from sixport_daq.files.trace import printable


class ManualSettings(GeneratorSettings):
    frequency: Annotated[float, in_unit("Hz"), Field(gt=0)] | None = None  # for a source that cannot be tuned
    fixed_level: bool | None = None  # left out, a source of one frequency has one level too


def at_terminal() -> bool:
    """In a replay, whether the traced run was."""
    return Tap("terminal").text(lambda: "yes" if sys.stdin and sys.stdin.isatty() else "no") == "yes"


def ask_on_console(question: str) -> str:
    print(question, end=" ", file=sys.stderr, flush=True)
    operator = Tap("operator")
    operator.say(question, lambda: None)
    answer = operator.text(lambda: sys.stdin.readline() if sys.stdin else "")
    if answer and session().replays:
        print(printable(answer.strip()), file=sys.stderr)
    if not answer:
        print(file=sys.stderr)
        raise InputError(f"nobody answered {question!r}. Run this in a terminal, where an operator can.")
    return answer.strip()


@driver("manual", ManualSettings)
class ManualGenerator(Generator):
    """It is taken to be on and at the bench file's level, until the operator is asked for something else."""

    identity = "manual source"
    switchable = False

    def __init__(self, settings: ManualSettings) -> None:
        self.ask: Callable[[str], object] = ask_on_console
        self.settling = settings.settling or 0.0
        if settings.frequency:
            self.frequency_range = (round(settings.frequency, 3),) * 2
        if settings.frequency if settings.fixed_level is None else settings.fixed_level:
            self.level_range = (settings.level, settings.level)
        self._frequency, self._level, self._on = self.frequency_range[0], settings.level, True

    def tune(self, frequency: float, level: float) -> None:
        changes = [format_frequency(frequency)] if frequency != self._frequency else []
        changes += [f"about {level:g} dBm"] if level != self._level else []
        if changes:
            self.ask(f"Set the source to {' and '.join(changes)}, then press Enter.")
        self._frequency, self._level = frequency, level

    def set_output(self, on: bool) -> None:
        if on != self._on:
            self.ask(f"Switch RF {'on' if on else 'off'}, then press Enter.")
        self._on = on


@driver("manual", SwitchSettings)
class ManualSwitch(Switch):
    """It is taken to stay where it was put, also when the other instruments are reconnected."""

    identity = "manual switch"

    def __init__(self, settings: SwitchSettings) -> None:
        self.ask: Callable[[str], object] = ask_on_console
        self.settling = settings.settling or 0.0
        self._position: str | None = None

    def select(self, position: str) -> None:
        self._position = None  # the question may be broken off with the knob half turned
        self.ask(f"Set the switch to {position!r}, then press Enter.")
        self._position = position

    def position(self) -> str | None:
        return self._position
