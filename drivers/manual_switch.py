"""A switch, or a feed's phase shifter, that the software cannot command: the operator is asked instead.

Protocol: none.
"""

from collections.abc import Callable

from sixport_daq.drivers.interfaces import Switch
from sixport_daq.drivers.manual import ask_on_console
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.settings import SwitchSettings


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
