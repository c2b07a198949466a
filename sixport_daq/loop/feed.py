"""A dual six-port's feed: its switch, and the state in which readings are now taken."""

from collections.abc import Iterator

from sixport_daq.config.feed import States, named_states
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.drivers import Switch
from sixport_daq.loop.switchboard import Switchboard


class Feed(Switchboard):
    """It connects no load, so its position follows `state` and not the name on a reading.

    Like any switch it moves with RF off: the arm may hold relays, and passes through unknown settings on its way.
    """

    def __init__(self, switch: Switch, states: States | None) -> None:
        if not isinstance(switch, Switch):
            raise InputError(f"`feed` must be a sixport_daq.drivers.Switch, not {switch!r}.")
        self.states = named_states(switch.positions if states is None else states)
        super().__init__(switch, {}, self.states)
        self.duts, self.port, self.state = {}, None, next(iter(self.states))

    @property
    def wiring(self) -> dict[str, list[str]]:
        """What is stored with readings. The order counts."""
        return {"states": [f"{name} at {position}" for name, position in self.states.items()]}

    def open(self) -> None:
        super().open()
        known = self.switch.positions
        for name, position in self.states.items():
            if known and position not in known:
                raise InputError(
                    f"the feed's switch {self.identity} has no position {position!r} for the state {name!r}. "
                    f"{suggest(position, known)}"
                )

    def each_state(self) -> Iterator[str]:
        """A whole sweep is taken in each. That spares the switch, and a slip of it is one error, not one a point.

        The order is always the same, so that each state is reached from the same one as at calibration.
        """
        for state in self.states:
            self.state = state
            yield state

    def check_dut(self, name: str) -> str:
        raise InputError(f"a dual six-port has no DUTs on a switch. Connect {name!r} by hand, and give it as the name.")

    def position_of(self, name: str) -> str:
        return self.states[self.state]

    def confirm(self, name: str) -> None:
        super().confirm(f"state {self.state}")
