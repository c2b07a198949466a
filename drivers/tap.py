"""The one place through which a link's traffic passes: to be logged and traced, or answered from a trace."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sixport_daq.core.errors import InputError

Heard = tuple[str, bytes]  # the kind of event, and what arrived
PANEL = "panel"  # the link of what the views of `serve` ask for
_log = logging.getLogger("sixport_daq.wire")


class Session:
    """Real instruments, and no trace."""

    replays = False
    holds_calls = False  # of users' own drivers, and of the views; traces of version 1 have none
    within_action = False  # this thread is in an `action`, which a replay leaves out

    def say(self, link: str, kind: str, text: str, action: Callable[[], object]) -> None:
        action()

    def hear(self, link: str, kinds: tuple[str, ...], action: Callable[[], Heard]) -> Heard:
        """`kinds` are those that `action` can give."""
        return action()

    def wait(self, action: Callable[[], object]) -> None:
        action()

    def decide(self, condition: Callable[[], bool]) -> bool:
        """For a `condition` that another thread makes true."""
        return condition()

    def meanwhile(self, action: Callable[[], bool]) -> bool:
        """Another thread switches RF off, while the one that measures waits."""
        return action()

    def comment(self, text: str) -> None:
        """For whoever reads the trace."""


_sessions = [Session()]  # for the whole process, as RF may be switched off from any thread


def session() -> Session:
    return _sessions[-1]


def refuse_second_session() -> None:
    if len(_sessions) > 1:
        raise InputError("a trace is already being written or replayed. Do one at a time.")


@contextmanager
def in_session(new: Session) -> Iterator[None]:
    _sessions.append(new)
    try:
        yield
    finally:
        _sessions.remove(new)


class Tap:
    """In a replay no `action` is called, so all that touches a port must be inside one."""

    def __init__(self, role: str) -> None:
        self._name = re.sub(r'[\s"]+', "-", role) or "link"

    def open(self, address: str, action: Callable[[], object]) -> None:
        logging.getLogger(__package__).info("Opening the %s at %r", self._name, address)
        session().say(self._name, "open", address, action)

    def say(self, text: str, action: Callable[[], object], kind: str = ">") -> None:
        _log.debug("%s %s %r", self._name, kind, text)
        session().say(self._name, kind, text, action)

    def hear(self, action: Callable[[], Heard], kinds: tuple[str, ...] = ("<", "silence")) -> Heard:
        kind, data = session().hear(self._name, kinds, action)
        _log.debug("%s %s %r", self._name, kind, data)
        return kind, data

    def text(self, action: Callable[[], str]) -> str:
        """What comes from a person or a file."""
        data = self.hear(lambda: ("<", action().encode(errors="replace")), ("<",))[1]
        return data.decode(errors="replace")
