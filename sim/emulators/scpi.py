"""A strict SCPI parser: short and long forms, suffixes, units, joined commands, an error queue."""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import lru_cache

from sixport_daq.sim.emulators.wire import RequestReply

Handler = Callable[[str, int], str | None]  # given the parameters and the header's numeric suffix
HERTZ = {"": 1.0, "HZ": 1.0, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9}
_QUEUE_LENGTH = 30
_COMMANDS = re.compile(r'(?:"[^"]*"|[^;])+')


class ScpiError(Exception):
    def __init__(self, code: int, text: str) -> None:
        super().__init__(f'{code},"{text}"')
        self.ends_line = code > -200  # after a syntax error the rest of the line is thrown away


def _pattern(header: str) -> re.Pattern[str]:
    """From the manuals' notation, in which capitals are the short form, brackets are optional and # is a suffix."""
    nodes = []
    for optional, short, rest, suffix in re.findall(r"(\[?):?([A-Z*]+\d?)([a-z]*)(#?)", header):
        node = f":{re.escape(short)}(?:{rest.upper()})?" + (r"(\d+)?" if suffix else "")
        nodes.append(f"(?:{node})?" if optional else node)
    return re.compile("".join(nodes) + (r"\?" if header.endswith("?") else ""))


def number(text: str, units: Mapping[str, float] | None = None) -> float:
    if not text:
        raise ScpiError(-109, "Missing parameter")
    if not (found := re.fullmatch(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)", text.upper())):
        raise ScpiError(-104, "Data type error")
    if found[2] not in (units := units or {"": 1.0}):
        raise ScpiError(-131, "Invalid suffix")
    return float(found[1]) * units[found[2]]


def choice(text: str, *options: str) -> str:
    """The short form of the option that `text` spells."""
    for option in options:
        if text.upper() in (short := re.sub("[a-z]", "", option), option.upper()):
            return short
    raise ScpiError(-224, "Illegal parameter value")


def boolean(text: str) -> bool:
    return choice(text, "ON", "OFF", "1", "0") in ("ON", "1")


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
            "SYSTem:ERRor[:NEXT]?": lambda *_: self.errors.pop(0) if self.errors else '+0,"No error"',
        }
        known = {
            header: handler for header, handler in (common | dict(commands)).items() if not re.search(lacks, header)
        }
        self._handlers = [(_pattern(header), handler) for header, handler in known.items()]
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
        self.errors[_QUEUE_LENGTH - 1 :] = [
            '-350,"Queue overflow"' if len(self.errors) >= _QUEUE_LENGTH else str(error)
        ]

    def _look_up(self, header: str) -> tuple[Handler, int]:
        for pattern, handler in self._handlers:
            if found := pattern.fullmatch(header):
                return handler, int(next(filter(None, found.groups()), 1))
        raise ScpiError(-113, "Undefined header")

    def _answer(self, request: str, fail: bool) -> str:
        if fail:
            self.queue(ScpiError(-310, "System error"))
            return ""
        replies, path = [], ""
        for command in filter(str.strip, _COMMANDS.findall(request) if self._joins else [request]):
            header, parameters = [*command.split(None, 1), ""][:2]
            # With no leading colon, a header continues in the branch of the one before.
            header = header if header[0] == ":" else f"{'' if header[0] == '*' else path}:{header}"
            path = path if header[1:2] == "*" else header.rpartition(":")[0]
            try:
                handler, suffix = self._find(header.upper())
                if (reply := handler(parameters.strip(), suffix)) is not None:
                    replies.append(reply)
            except ScpiError as error:
                self.queue(error)
                if error.ends_line:
                    break
        return ";".join(replies) + self.terminator if replies else ""
