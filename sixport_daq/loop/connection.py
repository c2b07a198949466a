"""A rig's connection: opening its instruments, retrying after a fault, cancelling, and never leaving RF on.

A caller takes no lock, and only says, with `cancel_when`, what should cancel.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, TypeVar

from sixport_daq.core.errors import InputError, InstrumentError, warn
from sixport_daq.core.messages import Message
from sixport_daq.core.readings import DETECTORS, DUAL_DETECTORS, Row
from sixport_daq.drivers import Detectors, Generator, Sensor
from sixport_daq.drivers.interfaces import Step
from sixport_daq.drivers.waiting import cancellable, check_cancelled, pause
from sixport_daq.loop import exits
from sixport_daq.loop.sensor import SensorReader
from sixport_daq.loop.stepping import Course, LoadedList
from sixport_daq.loop.switchboard import Feed, Switchboard

_PAUSES = (0.0, 0.0, 0.1, 0.5)  # before each attempt, in seconds
RF_STILL_ON = "RF MAY STILL BE ON: switch it off by hand."
T = TypeVar("T")
_log = logging.getLogger(__name__)


class Cancelled(BaseException):
    """Work was cut short on request. It passes through drivers, which must not take it for a fault."""


class RfStillOn(Message):
    """The warning that RF could not be switched off: RF_STILL_ON, and the cause."""


class Connection:
    """The base of `Rig`, which switches RF on only while it holds `_commanding`."""

    def __init__(
        self,
        generator: Generator,
        detectors: Detectors,
        max_level: float,
        board: Switchboard | None = None,
        feed: Feed | None = None,
        sensor: Sensor | None = None,
    ) -> None:
        if not (isinstance(generator, Generator) and isinstance(detectors, Detectors)):
            raise InputError("give a sixport_daq.drivers.Generator, then a Detectors. For a bench file use `open`.")
        self.generator, self.detectors, self.max_level = generator, detectors, max_level
        self.board, self.feed, self.sensor = board, feed, None if sensor is None else SensorReader(sensor)
        self.states = tuple(feed.states) if feed else ("",)  # one six-port has one state, which needs no name
        self.channels = len(DUAL_DETECTORS if feed else DETECTORS)
        self._selectors = [one for one in (feed, board) if one]
        self.on_wait: Callable[[bool], object] = lambda _: None  # True as instruments are asked, False on their answer
        self._opened = self._connected = self._zeroed = False
        self._identities: list[str] = []
        self._tuned: Step | None = None
        self._list: LoadedList | None = None  # while the generator may be in list mode
        self._ahead: dict[Course, deque[Row]] = {}  # what is left of the last run, since when RF has stayed on
        self._settled = 0.0
        self._on = False  # as confirmed since connecting
        self._switched_on = False  # by us, perhaps, and not confirmed off since
        self._confirmed_off = False
        self._cancel_conditions: list[Callable[[], bool]] = []
        # When the program ends, another thread switches RF off. It waits for the generator, but not for a reading.
        self._in_use, self._commanding = threading.RLock(), threading.RLock()

    @property
    def rf_may_be_on(self) -> bool:
        """False only when the generator has confirmed that RF is off."""
        return not (self._confirmed_off and self.generator.switchable)

    @contextmanager
    def cancel_when(self, unwanted: Callable[[], bool]) -> Iterator[None]:
        """Once `unwanted()` holds, the rig raises Cancelled: in the middle of any wait, and between any two readings.

        Switching RF off is never cancelled.
        """
        self._cancel_conditions.append(unwanted)
        try:
            yield
        finally:
            self._cancel_conditions.remove(unwanted)

    def _raise_if_unwanted(self) -> None:
        if any(unwanted() for unwanted in self._cancel_conditions):
            raise Cancelled

    def _cancellable(self) -> AbstractContextManager[None]:
        """Only if anything could cancel, as a long wait that can be cut short costs a thread."""
        return cancellable(self._raise_if_unwanted) if self._cancel_conditions else nullcontext()

    def rest(self, seconds: float) -> None:
        """A pause that can be cancelled."""
        with self._cancellable():
            pause(seconds)

    def open(self) -> None:
        if not self._connected:
            self.retried(lambda: None)

    def _connect(self) -> None:
        if self._opened:
            self._disconnect()
        exits.guard(self._shut_down)
        with self._commanding:
            self._tuned, self._on, self._opened, self._confirmed_off = None, False, True, False
            self.generator.open()
            if self.generator.switchable:
                self._output_off()
        self.detectors.open()
        for selector in self._selectors:  # only now, with RF off: opening its port may restart it
            selector.open()
        exits.guard(self._shut_down)  # again, now that the drivers have loaded their libraries
        identities = [part.identity or type(part).__name__ for part in (self.generator, self.detectors)]
        identities += [selector.identity for selector in self._selectors]
        if self._identities not in ([], identities):
            raise InstrumentError(f"after reconnecting, {identities} answer in place of {self._identities}.")
        if self._zeroed and type(self.detectors).zero is not Detectors.zero:  # the fault may have been a restart
            self._go_dark()
            self.detectors.zero()
        self._identities, self._connected = identities, True
        _log.info("Connected to %r", identities)

    def _reconnect(self) -> None:
        try:
            self._connect()
        except InputError as problem:  # the settings suited these instruments before, so a reply was spoilt
            raise InstrumentError(str(problem)) from problem

    def _output_off(self) -> None:
        with self._commanding:
            self._on, self._ahead = False, {}
            self.generator.set_output(False)
            self._switched_on, self._confirmed_off = False, True
            if self._list:
                self._list = LoadedList()
                self.generator.leave_list()
                self._list = None
        _log.info("RF is off")

    def _go_dark(self) -> None:
        self._tuned = None
        self._output_off()
        pause(self.generator.settling)

    def _disconnect(self) -> None:
        self._opened = self._connected = False
        if self.sensor:
            self.sensor.close()
        for part in (*(selector.switch for selector in self._selectors), self.detectors):
            with suppress(InstrumentError, OSError):
                part.close()
        with self._commanding, suppress(InstrumentError, OSError):
            self.generator.close()

    def retried(self, action: Callable[[], T]) -> T:
        """After a fault all instruments are opened afresh, which restores their settings and drops late replies."""
        faults: list[InstrumentError] = []
        for seconds in _PAUSES:
            with self._in_use, self._cancellable(), cancellable(exits.refuse_if_ending):
                try:
                    check_cancelled()
                    self.on_wait(True)
                    if not self._connected:
                        pause(seconds)
                        self._reconnect() if self._identities else self._connect()
                    result = action()
                except (InstrumentError, OSError) as problem:
                    last = problem
                    faults.append(
                        last if isinstance(last, InstrumentError) else InstrumentError(f"a driver failed: {last!r}")
                    )
                    _log.info("Fault: %s", faults[-1])
                    check_cancelled()
                    self._disconnect()
                    if not self._identities and [*map(str, faults[-2:])] == [str(faults[-1])] * 2:
                        break  # it has never answered
                    continue
                self.on_wait(False)
                check_cancelled()  # RF may have gone off in the middle of the reading
            if faults:
                warn(Message("recovered from a fault, and read again: ", faults[0]))
            return result
        later = () if str(faults[0]) == str(faults[-1]) else ("\nThen: ", faults[-1])
        raise InstrumentError(Message(faults[0], *later)) from last

    def describe(self) -> dict[str, Any]:
        """What is stored with readings."""
        self.open()
        described = {
            "generator": self._identities[0],
            "detectors": self._identities[1],
            "law": self.detectors.law,
            "generator_settings": dict(self.generator.settings),
            "detector_settings": dict(self.detectors.settings),
        }
        for key, selector in zip(("switch", "port_switch"), self._selectors, strict=False):  # a feed comes first
            described |= {key: selector.identity, f"{key}_settings": dict(selector.switch.settings) | selector.wiring}
        return described

    @contextmanager
    def switching_off(self) -> Iterator[None]:
        try:
            yield
        finally:
            try:
                self.switch_off()
            except InstrumentError as problem:  # it must not hide the first error or the result; `close` tries again
                warn(str(problem))

    @property
    def _left_on(self) -> bool:
        """RF, or list mode."""
        return self._switched_on or self._list is not None

    def switch_off(self) -> None:
        if not (self._left_on and self.generator.switchable):
            return
        with exits.uninterrupted(), cancellable(None), self._commanding:
            if not self._left_on:  # another thread came first
                return
            self.on_wait(True)
            for attempt, seconds in enumerate(_PAUSES[1:]):
                try:
                    if attempt or not self._connected:
                        self._connected = False
                        with suppress(InstrumentError, OSError):
                            self.generator.close()
                        pause(seconds)
                        self.generator.open()
                    self._output_off()
                    self.on_wait(False)
                    return
                except (InstrumentError, OSError) as problem:
                    cause = problem
        if not self._switched_on:
            raise InstrumentError(Message("RF is off, but the generator may still be in list mode. ", cause))
        raise InstrumentError(RfStillOn(RF_STILL_ON, " ", cause))

    def switch_off_meanwhile(self) -> bool:
        """From another thread than the one that measures. False if that one is busy with the generator."""
        if not self._commanding.acquire(blocking=False):
            return False
        try:
            with suppress(InstrumentError):  # the thread that measures tries again, and reports it
                self.switch_off()
        finally:
            self._commanding.release()
        return True

    def _shut_down(self) -> None:
        if self._in_use.acquire(blocking=False):
            try:
                self.close()
            finally:
                self._in_use.release()
        elif self.generator.switchable:
            with self._commanding:
                self.switch_off()

    def close(self) -> None:
        with self._in_use:
            try:
                self.switch_off()
                if self._switched_on:
                    warn(
                        "this source cannot be switched from here, so RF is still on. Switch it off when you are done."
                    )
            finally:
                self._switched_on &= self.generator.switchable  # a failure to switch off stays known
                self._zeroed = False
                self._identities = []
                self._disconnect()
                exits.release(self._shut_down)
