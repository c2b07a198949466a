"""What all links to instruments share, and what all drivers share that have one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from sixport_daq.core.errors import InputError, InstrumentError, warn
from sixport_daq.core.messages import Message, Wire


class Link(ABC):
    """Its faults name the instrument, and quote commands in a part that a view may leave out."""

    name = identity = ""  # for messages; and as the instrument gives it
    in_step = False  # no reply is owed to an earlier question

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @contextmanager
    def exchange(self, reopen: Callable[[], None]) -> Iterator[None]:
        """After one that was cut short the reply may yet come, so the next starts with `reopen`."""
        if not self.in_step:
            reopen()
        self.in_step = False
        yield
        self.in_step = True

    def told(self, *parts: object) -> Message:
        return Message(f"{self.name}: ", *parts)

    def error(self, *parts: object) -> InstrumentError:
        return InstrumentError(self.told(*parts))

    def failed(self, how: str, command: str, remedy: str, word: str = "to") -> InstrumentError:
        return self.error(how, Wire(f" {word} {command!r}"), f". {remedy}".rstrip())

    def garbled(self, reply: str, command: str, remedy: str = "Check the cable.") -> InstrumentError:
        return self.error("garbled reply", Wire(f" {reply!r} to {command!r}"), f". {remedy}")

    def gives(self, query: str, reply: str) -> InstrumentError:
        return self.error(Wire(repr(query), "it"), f" gives {reply}")

    def refusal(self, problem: str) -> InputError:
        """For what no second try can mend."""
        return InputError(self.told(problem))

    def warn(self, problem: str) -> None:
        warn(self.told(problem))


L = TypeVar("L", bound=Link)


class Linked(Generic[L]):
    """A driver that talks through one link."""

    _link: L

    def open(self) -> None:
        self._link.open()
        self.identity = self._link.identity

    def close(self) -> None:
        self._link.close()
