"""What a command is given to work with."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

from sixport_daq.core.scpi_syntax import ScpiError, number, spelled, split_at
from sixport_daq.scpi.analyser import Analyser
from sixport_daq.scpi.stimulus import Range

Reply = str | bytes | float | None


@dataclass(frozen=True)
class Call:
    """One command."""

    analyser: Analyser
    client: object
    pause: Callable[[], None]  # lets the other clients act for a moment, and raises if this one has gone
    text: str  # the parameters
    trace: int  # the suffix of PARameter

    def wait_while(self, condition: Callable[[], bool]) -> None:
        while condition():
            self.pause()
        self.analyser.settle()

    def wait_for(self, job: Callable[[Callable[[], None]], None]) -> None:
        """`job` is a command of the controller that says when it is done."""
        job((done := threading.Event()).set)
        self.wait_while(lambda: not done.is_set())

    @property
    def words(self) -> list[str]:
        return [word[1:-1] if word[0] == word[-1] and word[0] in "'\"" else word for word in split_at(",", self.text)]

    def end_of(self, allowed: Range) -> float | None:
        """If the parameter is MINimum or MAXimum."""
        end = spelled(self.text, "MINimum", "MAXimum")
        return None if end is None else allowed[end == "MAX"]

    def within(self, allowed: Range, units: dict[str, float] | None = None) -> float:
        if (end := self.end_of(allowed)) is not None:
            return end
        if not allowed[0] <= (value := round(number(self.text, units), 3)) <= allowed[1]:
            raise ScpiError(-222, f"Data out of range;{self.text} is not from {allowed[0]:.12g} to {allowed[1]:.12g}")
        return value

    def whole(self, least: int, most: int) -> int:
        return round(self.within((least, most)))
