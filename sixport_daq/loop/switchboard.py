"""The rig's switches, and where each has to stand for a reading: one on the test ports, and a dual six-port's feed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.config.bench import States, named_states
from sixport_daq.core.errors import InputError, InstrumentError, suggest
from sixport_daq.drivers import Switch
from sixport_daq.drivers.settings import check_wiring
from sixport_daq.drivers.waiting import pause


class Selector(ABC):
    """A switch whose positions have names. The reading decides the position, so no caller can forget to move it."""

    _ARGUMENT, _TITLE, _NAMED = "switch", "the switch", "{!r}"  # for messages
    wired: dict[str, str]  # the positions, by name
    wiring: dict[str, object]  # what is stored with readings

    def __init__(self, switch: Switch) -> None:
        if not isinstance(switch, Switch):
            raise InputError(f"`{self._ARGUMENT}` must be a sixport_daq.drivers.Switch, not {switch!r}.")
        self.switch = switch
        self._at: str | None = None  # as confirmed since opening

    @property
    def identity(self) -> str:
        return self.switch.identity or type(self.switch).__name__

    @abstractmethod
    def position_of(self, load: str) -> str | None:
        """For a reading of this load. None if it does not matter: the switch has been taken off the port."""

    def open(self) -> None:
        self._at = None
        self.switch.open()
        known = self.switch.positions
        for name, position in self.wired.items():
            if known and position not in known:
                raise InputError(
                    f"{self._TITLE} {self.identity} has no position {position!r} for {self._NAMED.format(name)}. "
                    f"{suggest(position, known)}"
                )

    def place(self, load: str, go_dark: Callable[[], None]) -> None:
        if (position := self.position_of(load)) is None or position == self._at:
            return
        self._at = None
        if self.switch.position() != position:
            go_dark()
            self.switch.select(position)
        pause(self.switch.settling)  # even if it is there: a fault may have cut the last wait short
        self.confirm(load)

    def confirm(self, load: str) -> None:
        """After each reading too, as a switch that loses power moves by itself."""
        if (position := self.position_of(load)) is None:
            return
        self._at = None
        if (reported := self.switch.position()) != position:
            where = "in no position" if reported is None else f"at {reported!r}"
            raise InstrumentError(
                f"the switch {self.identity} is {where}, and {load!r} is at {position!r}. "
                "Check its power supply, and that nothing else controls it."
            )
        self._at = position


class Feed(Selector):
    """It connects no load, so its position follows `state` and not the name on a reading.

    Like any switch it moves with RF off: the arm may hold relays, and passes through unknown settings on its way.
    """

    _ARGUMENT, _TITLE, _NAMED = "feed", "the feed's switch", "the state {!r}"

    def __init__(self, switch: Switch, states: States | None = None) -> None:
        super().__init__(switch)
        self.wired = self.states = named_states(switch.positions if states is None else states)
        self.wiring = {"states": [f"{name} at {position}" for name, position in self.states.items()]}  # order counts
        self.state = next(iter(self.states))

    def position_of(self, load: str) -> str:
        return self.states[self.state]

    def confirm(self, load: str) -> None:
        super().confirm(f"state {self.state}")


class Switchboard(Selector):
    """The switch on the test ports. On a dual six-port each of its positions connects both.

    Each DUT has its own path, and so its own reference plane, kit and calibration. Whatever has no position of its own
    is connected by hand, in the place of the DUT named by `port`.
    """

    def __init__(
        self, switch: Switch, standards: Mapping[str, object], duts: Mapping[str, object], dual: bool = False
    ) -> None:
        super().__init__(switch)
        self.standards = {name: str(position) for name, position in standards.items()}
        self.duts = {name: str(position) for name, position in duts.items()}
        check_wiring(self.standards, self.duts)
        self.wired, self.wiring = self.standards | self.duts, {"standards": self.standards}
        self.port, self.dual = next(iter(self.duts), None), dual
        self._by_hand: frozenset[str] = frozenset()

    def connects(self, name: str) -> bool:
        return name in self.wired and name not in self._by_hand

    def position_of(self, load: str) -> str | None:
        return self.wired[load] if self.connects(load) else self.duts.get(self.port or "")

    @contextmanager
    def by_hand(self, names: Iterable[str]) -> Iterator[None]:
        """Meanwhile these are not the switch's own loads of the same names."""
        before, self._by_hand = self._by_hand, self._by_hand | frozenset(names)
        try:
            yield
        finally:
            self._by_hand = before

    def check_dut(self, name: str) -> str:
        if name not in self.duts:
            advice = suggest(name, self.duts) if self.duts else "Give its position under [switch.duts]."
            raise InputError(f"the switch has no DUT {name!r}. {advice}")
        return name

    def dut_of_kit(self, kit: Kit) -> str | None:
        return next((dut for dut in self.duts if kit.name == kit_name(dut)), None)

    def dut_of(self, calibration: Calibration) -> str | None:
        """None if it was made for none of them."""
        stated = calibration.readings.metadata.get("settings")
        dut = stated.get("dut") if isinstance(stated, dict) else None
        return self.dut_of_kit(calibration.kit) or (dut if isinstance(dut, str) and dut in self.duts else None)


def kit_name(dut: str | None) -> str:
    """Of a kit that defines the switch's standards as they look from this DUT's connector."""
    return f"switch, seen from {dut}" if dut else "switch"


def hand_standards(board: Switchboard | None, kit: Kit) -> list[str]:
    """Those of the kit that the switch does not connect.

    Where a DUT has a position, a kit with standards that the switch lacks is another kit. Its "short" is not the
    switch's "short", which lies behind a path.
    """
    if board is None:
        return list(kit.standards)
    lacking = [name for name in kit.standards if name not in board.standards]
    another = board.duts and not board.dut_of_kit(kit) and set(lacking) & set(names_to_fit(kit, dual=board.dual))
    return list(kit.standards) if another else lacking


def choose_port(board: Switchboard, wanted: str | None, made_for: str | None = None, what: str = "") -> str | None:
    """Sets the DUT whose place is measured at. Returns it, unless it is the first for want of any choice."""
    if wanted and made_for and board.check_dut(wanted) != made_for:
        raise InputError(
            f"{what} is for the DUT {made_for!r}, and {wanted!r} lies behind another path of the switch. "
            f"Make one for it: start with `sixport characterise --dut {wanted}`."
        )
    chosen = board.check_dut(wanted) if wanted else made_for
    board.port = chosen or next(iter(board.duts), None)
    return chosen
