"""A switch, what is wired to it, and where it has to stand for a reading under a given name."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

from sixport_daq.core.errors import InputError, InstrumentError, suggest
from sixport_daq.drivers import Switch
from sixport_daq.drivers.settings import check_wiring
from sixport_daq.drivers.waiting import pause


class Switchboard:
    """The name on a reading decides the position, so no caller can forget to move the switch.

    Whatever has no position of its own is connected by hand, in the place of the DUT named by `port`.
    """

    def __init__(self, switch: Switch, standards: Mapping[str, object], duts: Mapping[str, object]) -> None:
        if not isinstance(switch, Switch):
            raise InputError(f"`switch` must be a sixport_daq.drivers.Switch, not {switch!r}.")
        self.switch = switch
        self.standards = {name: str(position) for name, position in standards.items()}
        self.duts = {name: str(position) for name, position in duts.items()}
        check_wiring(self.standards, self.duts)
        self.port = next(iter(self.duts), None)
        self._by_hand: frozenset[str] = frozenset()
        self._at: str | None = None  # as confirmed since opening

    @property
    def identity(self) -> str:
        return self.switch.identity or type(self.switch).__name__

    def open(self) -> None:
        self._at = None
        self.switch.open()
        known = self.switch.positions
        for name, position in (self.standards | self.duts).items():
            if known and position not in known:
                raise InputError(
                    f"the switch {self.identity} has no position {position!r} for {name!r}. {suggest(position, known)}"
                )

    def check_dut(self, name: str) -> str:
        if name not in self.duts:
            advice = suggest(name, self.duts) if self.duts else "Give its position under [switch.duts]."
            raise InputError(f"the switch has no DUT {name!r}. {advice}")
        return name

    @contextmanager
    def by_hand(self, names: Iterable[str]) -> Iterator[None]:
        """Meanwhile these are not the switch's own loads of the same names."""
        before, self._by_hand = self._by_hand, self._by_hand | frozenset(names)
        try:
            yield
        finally:
            self._by_hand = before

    def connects(self, name: str) -> bool:
        return name not in self._by_hand and (name in self.standards or name in self.duts)

    def position_of(self, name: str) -> str | None:
        """None if it does not matter: the switch has been taken off the port."""
        return (self.standards | self.duts)[name] if self.connects(name) else self.duts.get(self.port or "")

    def place(self, name: str, go_dark: Callable[[], None]) -> None:
        position = self.position_of(name)
        if position in (None, self._at):
            return
        assert position
        self._at = None
        if self.switch.position() != position:
            go_dark()
            self.switch.select(position)
        pause(self.switch.settling)  # even if it is there: a fault may have cut the last wait short
        self.confirm(name)

    def confirm(self, name: str) -> None:
        """After each reading too, as a switch that loses power moves by itself."""
        if (position := self.position_of(name)) is None:
            return
        self._at = None
        if (found := self.switch.position()) != position:
            where = "in no position" if found is None else f"at {found!r}"
            raise InstrumentError(
                f"the switch {self.identity} is {where}, and {name!r} is at {position!r}. "
                "Check its power supply, and that nothing else controls it."
            )
        self._at = position
