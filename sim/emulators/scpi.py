"""What all emulated SCPI instruments share: a strict reading of commands, and the common ones."""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import lru_cache

from sixport_daq.core.scpi_syntax import NO_ERROR, ScpiError, enqueue, header_pattern, split_at, with_paths
from sixport_daq.sim.emulators.wire import RequestReply

Handler = Callable[[str, int], str | None]  # given the parameters and the header's numeric suffix


class ScpiInstrument(RequestReply):
    terminator = "\n"

    def __init__(self, identity: str, commands: Mapping[str, Handler], joins: bool = True, lacks: str = "^$") -> None:
        """`lacks` is a pattern for the headers that this model does not know."""
        super().__init__()
        self.errors: list[str] = []
        self._joins = joins
        common: dict[str, Handler] = {
            "*IDN?": lambda *_: identity,
            "*OPC?": lambda *_: self._complete(),
            "*CLS": lambda *_: self.errors.clear(),
            "*RST": lambda *_: self._preset(),
            "SYSTem:ERRor[:NEXT]?": lambda *_: self.errors.pop(0) if self.errors else NO_ERROR,
        }
        known = {
            header: handler for header, handler in (common | dict(commands)).items() if not re.search(lacks, header)
        }
        self._handlers = [(header_pattern(header), handler) for header, handler in known.items()]
        self._find = lru_cache(maxsize=512)(self._look_up)

    @abstractmethod
    def _preset(self) -> None: ...

    def _complete(self) -> str:
        return "1"

    def _restart(self) -> str:
        self.errors.clear()
        self._preset()
        return ""

    def queue(self, error: ScpiError) -> None:
        enqueue(self.errors, error)

    def _look_up(self, header: str) -> tuple[Handler, int]:
        for pattern, handler in self._handlers:
            if match := pattern.fullmatch(header):
                return handler, int(next(filter(None, match.groups()), 1))
        raise ScpiError(-113, "Undefined header")

    def _answer(self, request: str, fail: bool) -> str:
        if fail:
            self.queue(ScpiError(-310, "System error"))
            return ""
        replies = []
        for header, parameters in with_paths(split_at(";" if self._joins else "\n", request)):
            try:
                handler, suffix = self._find(header)
                if (reply := handler(parameters, suffix)) is not None:
                    replies.append(reply)
            except ScpiError as error:
                self.queue(error)
                if error.ends_line:
                    break
        return ";".join(replies) + self.terminator if replies else ""
