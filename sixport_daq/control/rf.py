"""What the views are told of RF, and how it goes off when an instrument holds up the thread that measures."""

import threading
import time
from collections import deque

from sixport_daq.control.state import Publisher, Rf
from sixport_daq.drivers.tap import session
from sixport_daq.loop.connection import RF_STILL_ON, RfStillOn
from sixport_daq.loop.rig import Rig

_CONFIRMING = 0.3  # seconds that a generator has to confirm a Stop, before the views are warned
_GRACE = 1.0  # seconds beyond the usual wait
_REMEMBERED = 8  # waits


def _is_warning(notice: str) -> bool:
    return isinstance(notice, RfStillOn)


class Waits:
    """Tells a hung instrument from a slow one. The rig says when it waits; any thread may ask if that is too long."""

    def __init__(self) -> None:
        self._since: float | None = None
        self._recent = deque([0.0, 0.0], maxlen=_REMEMBERED)
        self._usual = 0.0

    def note(self, waiting: bool) -> None:
        """A wait that ends in a fault goes on through the attempts that follow."""
        if waiting:
            self._since = self._since or time.monotonic()
        elif since := self._since:
            self._recent.append(time.monotonic() - since)
            self._usual, self._since = sorted(self._recent)[-2], None  # one long wait makes no habit

    def forget(self) -> None:
        self._since = None

    @property
    def waiting(self) -> bool:
        return self._since is not None

    def overdue(self, settling: float) -> bool:
        since = self._since
        return since is not None and time.monotonic() - since > max(self._usual, settling) + _GRACE


class RfWatch:
    def __init__(self, publisher: Publisher) -> None:
        self._publisher = publisher
        self.rig: Rig | None = None  # None until one has answered
        self.waits = Waits()

    def resting(self) -> Rf:
        if self.rig and not self.rig.generator.switchable:
            return "manual"
        return "unknown" if not self.rig or self.rig.rf_may_be_on else "off"

    def running(self) -> Rf:
        return "on" if self.rig and self.rig.generator.switchable else "manual"

    def stalled(self) -> bool:
        return self.rig is not None and self.waits.overdue(self.rig.generator.settling)

    def end_warning(self) -> None:
        """If the generator has confirmed by now that RF is off."""
        if self.resting() == "off":
            self._publisher.withdraw(_is_warning)

    def show_rest(self) -> None:
        self.end_warning()
        self._publisher.publish(activity="idle", rf=self.resting(), question=None, progress=None)

    def cut_short(self) -> bool:
        """While an instrument holds a cancelled job up, end it for the views and switch RF off from this thread.

        True once that has been tried.
        """
        if not (self.rig and self.waits.waiting) or self._publisher.state.get("connecting"):
            return False
        self.show_rest()
        alarm = threading.Timer(_CONFIRMING, self._warn)
        alarm.start()
        if tried := session().meanwhile(self.rig.switch_off_meanwhile):
            alarm.cancel()
        alarm.join()
        self.show_rest()
        return tried

    def _warn(self) -> None:
        if self.resting() == "unknown" and not any(map(_is_warning, self._publisher.state["notices"])):
            self._publisher.notice(RfStillOn(RF_STILL_ON, " The generator does not answer."))
