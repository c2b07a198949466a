"""The sessions that write a trace and replay one. Both also serve as the program's clock.

What is sent depends on the time: how many dark readings fit, when a thermometer is due, which streamed lines are stale.
So a trace keeps each time that was looked up, and a replay hands the same ones back.
"""

import json
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from sixport_daq.core.errors import InputError, InstrumentError, SixportError
from sixport_daq.drivers.tap import Heard, Session
from sixport_daq.files.storage import PathLike
from sixport_daq.files.trace import Event, Start, TraceWriter, printable, read_trace

_FAILURES = {"failed": InstrumentError, "fault": InstrumentError, "refused": InputError}
_TICK = 1e-3  # seconds for each look at the clock that the trace lacks, so that every deadline comes
_MOST_LOOKS = 1000  # kept between two events; a simulated bench has no events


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


class Recorder(Session, TraceClock):
    def __init__(self, path: PathLike, seed: int) -> None:
        self.start = Start(round(time.time(), 6), round(time.perf_counter(), 6), seed)
        self._writer = TraceWriter(path, self.start)
        self._looks: list[float] = []

    def _now(self) -> float:
        return round(max(0.0, time.perf_counter() - self.start.clock), 6)

    def elapsed(self) -> float:
        now = self._now()
        if len(self._looks) < _MOST_LOOKS:
            self._looks.append(now)
        return now

    def _add(self, link: str, kind: str, text: str) -> None:
        looks, self._looks = self._looks, []
        self._writer.add(Event(self._now(), link, kind, text, tuple(looks)))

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
            action()

    def hear(self, link: str, kinds: tuple[str, ...], action: Callable[[], Heard]) -> Heard:
        with self._noting_failure(link, "fault"):
            kind, data = action()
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
        self._seconds, self._looked, self._line = event.seconds, 0, event.line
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
        if not (self.next_is(link, (kind,)) and self._events[0].text == text):
            self._depart(f"has {link} {kind} {json.dumps(text)}")
        self._take()
        if self.next_is(link, ("failed", "refused")):
            self._take()

    def hear(self, link: str, kinds: tuple[str, ...], action: Callable[[], Heard]) -> Heard:
        if not self.next_is(link, (*kinds, "fault", "refused")):
            self._depart(f"listens to the {link}")
        event = self._take()
        return event.kind, event.text.encode("latin-1")

    def finish(self) -> None:
        if self._events or self._departure:
            self._depart("has finished")
