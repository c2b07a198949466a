"""The sessions that write a trace and replay one. Both also serve as the program's clock.

What is sent depends on the time: how many dark readings fit, when a thermometer is due, which streamed lines are stale.
So a trace keeps each time that was looked up, and a replay hands the same ones back. Likewise it keeps how often
the program asked whether to cancel since the event before, and a replay cancels at the same question.
"""

import json
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn, TypeVar

from sixport_daq.core.errors import InputError, InstrumentError, SixportError
from sixport_daq.drivers.tap import PANEL, Heard, Session
from sixport_daq.drivers.waiting import check_cancelled
from sixport_daq.files.storage import PathLike
from sixport_daq.files.trace import Event, Start, TraceWriter, printable, read_trace

_FAILURES = {"failed": InstrumentError, "fault": InstrumentError, "refused": InputError}
_TICK = 1e-3  # seconds for each look at the clock that the trace lacks, so that every deadline comes
_MOST_LOOKS = 1000  # kept between two events; a simulated bench has no events
_NOES, _WAITING = "after {} checks", ", while waiting"
T = TypeVar("T")


class ReplayDeparted(SixportError):
    """The program did not do what the trace holds. No instrument is at fault, so nothing is tried again."""


class TraceClock:
    """Stands in for the module `time`."""

    start: Start

    def elapsed(self) -> float:
        raise NotImplementedError

    def perf_counter(self) -> float:
        return self.start.clock + self.elapsed()

    monotonic = perf_counter

    def __getattr__(self, name: str) -> object:
        return (lambda: self.start.wall + self.elapsed()) if name == "time" else getattr(time, name)


class _Doing(threading.local):
    action = False
    meanwhile = False  # and the trace does not say so yet


class Recorder(Session, TraceClock):
    holds_calls = True

    def __init__(self, path: PathLike, seed: int) -> None:
        self.start = Start(round(time.time(), 6), round(time.perf_counter(), 6), seed)
        self._writer = TraceWriter(path, self.start)
        self._looks: list[float] = []
        self._noes, self._doing = 0, _Doing()

    @property
    def within_action(self) -> bool:  # type: ignore[override]
        return self._doing.action

    def _now(self) -> float:
        return round(max(0.0, time.perf_counter() - self.start.clock), 6)

    def elapsed(self) -> float:
        now = self._now()
        if len(self._looks) < _MOST_LOOKS and not self._doing.action:
            self._looks.append(now)
        return now

    def _add(self, link: str, kind: str, text: str) -> None:
        if self._doing.action and kind != "cancelled":  # a user's driver talks through one of our links
            return self.comment(f"{link} {kind} {json.dumps(text)}")
        if self._doing.meanwhile:
            self._doing.meanwhile = False
            self._add(PANEL, "meanwhile", "RF off")
        looks, self._looks, self._noes = self._looks, [], 0
        return self._writer.add(Event(self._now(), link, kind, text, tuple(looks)))

    def _act(self, action: Callable[[], T]) -> T:
        before, self._doing.action = self._doing.action, True
        try:
            return action()
        finally:
            self._doing.action = before

    def wait(self, action: Callable[[], object]) -> None:
        self._act(action)

    def decide(self, condition: Callable[[], bool]) -> bool:
        if holds := condition():
            self._add(PANEL, "cancelled", _NOES.format(self._noes) + _WAITING * self._doing.action)
        elif not self._doing.action:
            self._noes += 1
        return holds

    def meanwhile(self, action: Callable[[], bool]) -> bool:
        self._doing.meanwhile = True
        try:
            return action()
        finally:
            self._doing.meanwhile = False

    @contextmanager
    def _noting_failure(self, link: str, kind: str) -> Iterator[None]:
        try:
            yield
        except (InstrumentError, InputError) as problem:
            self._add(link, "refused" if isinstance(problem, InputError) else kind, str(problem))
            raise

    def say(self, link: str, kind: str, text: str, action: Callable[[], object]) -> None:
        self._add(link, kind, text)  # first, in case it hangs
        with self._noting_failure(link, "failed"):
            self._act(action)

    def hear(self, link: str, kinds: tuple[str, ...], action: Callable[[], Heard]) -> Heard:
        with self._noting_failure(link, "fault"):
            kind, data = self._act(action)
        self._add(link, kind, data.decode("latin-1"))
        return kind, data

    def comment(self, text: str) -> None:
        self._writer.comment(text)

    def close(self) -> None:
        self._writer.close()


class Player(Session, TraceClock):
    replays = True

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.start, events = read_trace(path)
        self._events = deque(events)
        self._seconds, self._looked, self._line = 0.0, 0, 1
        self._departure: ReplayDeparted | None = None
        self.holds_calls = self.start.version > 1
        self.switch_off: Callable[[], object] = lambda: None  # what another thread did `meanwhile`
        self._noes, self._waiting = 0, False

    def elapsed(self) -> float:
        looks = self._events[0].clock if self._events else ()
        self._seconds = looks[self._looked] if self._looked < len(looks) else self._seconds + _TICK
        self._looked += 1
        return self._seconds

    def sleep(self, seconds: float) -> None:
        self._seconds += seconds

    def next_is(self, link: str, kinds: tuple[str, ...]) -> bool:
        return bool(self._events) and self._events[0].link == link and self._events[0].kind in kinds

    def _take(self) -> Event:
        event = self._events.popleft()
        self._seconds, self._looked, self._noes, self._line = event.seconds, 0, 0, event.line
        if event.kind in _FAILURES:
            raise _FAILURES[event.kind](printable(event.text))
        return event

    def _depart(self, deed: str) -> NoReturn:
        """Only the first departure counts: what follows it is the program tidying up."""
        if not self._departure:
            line, held = self._line, "ends here"
            if self._events:
                event = self._events.popleft()
                line, held = event.line, f"has  {event.link} {event.kind} {json.dumps(event.text)}"
            self._departure = ReplayDeparted(
                f"{self.path}, line {line}: the replay departs from the trace.\n"
                f"  The trace {held}\n  The replay {deed}\n"
                "Use the command, options, kit, calibration and version that the trace was made with: see its top."
            )
            self._events.clear()
        raise self._departure

    def say(self, link: str, kind: str, text: str, action: Callable[[], object]) -> None:
        self._catch_up()
        if not (self.next_is(link, (kind,)) and self._events[0].text == text):
            self._depart(f"has {link} {kind} {json.dumps(text)}")
        self._take()
        if self.next_is(link, ("failed", "refused")):
            self._take()

    def hear(self, link: str, kinds: tuple[str, ...], action: Callable[[], Heard]) -> Heard:
        self.wait(action)
        if not self.next_is(link, (*kinds, "fault", "refused")):
            self._depart(f"listens to the {link}")
        event = self._take()
        return event.kind, event.text.encode("latin-1")

    def _catch_up(self) -> None:
        if self.next_is(PANEL, ("meanwhile",)):
            self._take()
            self.switch_off()

    def _cancelled_here(self) -> bool:
        text = _NOES.format(self._noes) + _WAITING * self._waiting
        return self.next_is(PANEL, ("cancelled",)) and self._events[0].text == text

    def wait(self, action: Callable[[], object]) -> None:
        self._catch_up()
        self._waiting = True
        try:
            if self._cancelled_here():
                check_cancelled()
        finally:
            self._waiting = False

    def decide(self, condition: Callable[[], bool]) -> bool:
        if not self.holds_calls:
            return condition()
        if holds := self._cancelled_here():
            self._take()
        else:
            self._noes += 1
        return holds

    def cut_short(self) -> None:
        """Whatever comes next departs, so that the program ends."""
        self._departure = self._departure or ReplayDeparted(
            f"{self.path}: the replay was stopped at line {self._line}."
        )
        self._events = deque()

    def finish(self) -> None:
        if self._events or self._departure:
            self._depart("has finished")
