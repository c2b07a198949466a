"""An RF switch on the digital pins of a board with our firmware. A position is the pins' levels, like "010".

Protocol: our own, defined in docs/firmware.md.
"""

import re
from typing import Annotated, Self

from pydantic import Field, model_validator

from sixport_daq.drivers.board_link import BoardLink
from sixport_daq.drivers.interfaces import Switch
from sixport_daq.drivers.link import Linked
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.settings import SerialPortSettings, SwitchSettings


class PinSettings(SwitchSettings, SerialPortSettings):
    pins: tuple[Annotated[int, Field(ge=2, le=9)], ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _a_level_for_each_pin(self) -> Self:
        if len(set(self.pins)) < len(self.pins):
            raise ValueError("a pin is listed twice. Correct `pins`.")
        for name, position in (self.standards | self.duts).items():
            if not re.fullmatch(f"[01]{{{len(self.pins)}}}", position):
                example = "1".zfill(len(self.pins))
                raise ValueError(f'{name!r} is at {position!r}. Write a 0 or 1 for each of `pins`, like "{example}".')
        return self


@driver("board-pins", PinSettings)
class BoardPins(Linked[BoardLink], Switch):
    def __init__(self, settings: PinSettings) -> None:
        # A feed and a switch may share a board, each on its own pins.
        self._link, self._pins = BoardLink(f"switch on {sorted(settings.pins)}", settings), settings.pins
        self._mask = sum(1 << pin for pin in self._pins)
        self.positions = [f"{number:0{len(self._pins)}b}" for number in range(2 ** len(self._pins))]
        self.settling = Switch.settling if settings.settling is None else settings.settling
        self.settings = {"settling": self.settling, "pins": list(self._pins)}

    def open(self) -> None:
        self._link.open()
        self.identity = f"pins of {self._link.identity}"
        self.position()  # firmware that lacks the command is refused now

    def select(self, position: str) -> None:
        levels = sum(int(level) << pin for pin, level in zip(self._pins, position, strict=True))
        if (levels_now := self._spelled(*self._link.ask(f"PINS {self._mask} {levels}", 2))) != position:
            raise self._link.error(
                f"its pins {list(self._pins)} are at {levels_now}, not {position}. Check for a short."
            )

    def position(self) -> str | None:
        return self._spelled(*self._link.ask("PINS", 2))

    def _spelled(self, driven: int, levels: int) -> str | None:
        """After a restart the pins float."""
        return "".join(str(levels >> pin & 1) for pin in self._pins) if driven & self._mask == self._mask else None
