"""What a command is given to work with."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

from sixport_daq.core.arrays import Array
from sixport_daq.core.results import PARAMETERS
from sixport_daq.core.scpi_syntax import ScpiError, choice, number, quoted, short_form, spelled, split_at
from sixport_daq.scpi.analyser import Analyser, Range, conflict
from sixport_daq.scpi.traces import AnalyserTrace

Reply = str | float | tuple[Array, ...] | None  # arrays are the columns of a sweep's data
ENA, ZVA = "ENA", "ZVA"  # families that spell some replies in their own way. Copper Mountain follows the ENA


@dataclass(frozen=True)
class Call:
    """One command."""

    analyser: Analyser
    client: object
    pause: Callable[[], None]  # lets the other clients act for a moment, and raises if this one has gone
    text: str  # the parameters
    suffixes: dict[str, int]  # of the nodes that number a trace

    @property
    def trace(self) -> AnalyserTrace:
        """The one that the header numbers, or else the selected one."""
        traces = self.analyser.traces
        for node, suffix in self.suffixes.items():
            return traces.measurement(suffix) if node == "MEASure" else traces.numbered(suffix)
        return traces.selected

    @property
    def family(self) -> str:
        """The kind of analyser that this client takes us for, if it has shown that."""
        return self.analyser.families.get(self.client, "")

    def quoted(self, text: str) -> str:
        return "'" + text.replace("'", "''") + "'" if self.family == ZVA else quoted(text)

    def parameter(self, word: str) -> str:
        if (parameter := choice(word, *PARAMETERS)) != "S11" and self.analyser.ports == 1:
            raise conflict(f"{parameter} takes a dual six-port, and this bench measures S11")
        return parameter

    def between_ports(self) -> list[str]:
        """The parameters between the ports that are listed, row by row of the matrix."""
        ports = [choice(port, "1", "2") for port in split_at(",", ",".join(self.words)) or [""]]
        if len(set(ports)) < len(ports):
            raise ScpiError(-224, "Illegal parameter value;name each port once")
        return [self.parameter(f"S{to}{source}") for to in ports for source in ports]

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


Handler = Callable[[Call], Reply]


def setting(header: str, path: str, read: Callable[[Call], object]) -> dict[str, Handler]:
    """A command that sets the analyser's attribute at `path`, and the query that gives it."""
    owner, _, name = f"analyser.{path}".rpartition(".")
    return {
        f"{header} <>": lambda call: setattr(attrgetter(owner)(call), name, read(call)),
        f"{header}?": attrgetter(f"analyser.{path}"),
    }


def fixed(header: str, *only: str) -> dict[str, Handler]:
    """A setting that has one value here. Scripts set it all the same."""

    def check(call: Call) -> None:
        choice(call.text, *only)

    return {f"{header} <>": check, f"{header}?": lambda _: short_form(only[0])}


def fixed_number(header: str, only: float, units: dict[str, float] | None = None) -> dict[str, Handler]:
    def check(call: Call) -> None:
        if number(call.text, units) != only:
            raise ScpiError(-224, f"Illegal parameter value;this can only be {only:g} here")

    return {f"{header} <>": check, f"{header}?": lambda _: only}
