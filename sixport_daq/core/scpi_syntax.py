"""SCPI as an instrument reads it: short and long forms, suffixes, units, joined commands, and the error queue."""

import re
from collections.abc import Iterator, Mapping

HERTZ = {"": 1.0, "HZ": 1.0, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9}
NO_ERROR = '+0,"No error"'
_QUEUE_LENGTH = 30
_QUOTED = r""""[^"]*"|'[^']*'"""


class ScpiError(Exception):
    def __init__(self, code: int, text: str) -> None:
        super().__init__(f"{code},{quoted(text)}")
        self.code, self.text = code, text
        self.ends_line = code > -200  # after a syntax error the rest of the line is thrown away


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def enqueue(errors: list[str], error: ScpiError) -> None:
    errors[_QUEUE_LENGTH - 1 :] = ['-350,"Queue overflow"' if len(errors) >= _QUEUE_LENGTH else str(error)]


def header_pattern(header: str) -> re.Pattern[str]:
    """From the manuals' notation, in which capitals are the short form, brackets are optional and # is a suffix."""
    nodes = []
    for optional, short, rest, suffix in re.findall(r"(\[?):?([A-Z*]+\d?)([a-z]*)(#?)", header):
        node = f":{re.escape(short)}(?:{rest.upper()})?" + (r"(\d{1,9})?" if suffix else "")
        nodes.append(f"(?:{node})?" if optional else node)
    return re.compile("".join(nodes) + (r"\?" if header.endswith("?") else ""))


def split_at(separator: str, text: str) -> list[str]:
    """The parts that are not blank. A separator inside quotes is text."""
    plain = '"' not in text and "'" not in text
    parts = text.split(separator) if plain else re.findall(f"(?:{_QUOTED}|[^{separator}])+", text)
    return [*filter(None, map(str.strip, parts))]


def with_paths(commands: list[str]) -> Iterator[tuple[str, str]]:
    """Each header from the root and in capitals, and its parameters.

    With no leading colon, a header continues in the branch of the one before.
    """
    path = ""
    for command in commands:
        header, parameters = [*command.split(None, 1), ""][:2]
        header = header if header[0] == ":" else f"{'' if header[0] == '*' else path}:{header}"
        path = path if header[1:2] == "*" else header.rpartition(":")[0]
        yield header.upper(), parameters.strip()


def number(text: str, units: Mapping[str, float] | None = None) -> float:
    if not text:
        raise ScpiError(-109, "Missing parameter")
    if not (found := re.fullmatch(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)", text.upper())):
        raise ScpiError(-104, "Data type error")
    if found[2] not in (units := units or {"": 1.0}):
        raise ScpiError(-131, "Invalid suffix")
    return float(found[1]) * units[found[2]]


def short_form(option: str) -> str:
    return re.sub("[a-z]", "", option)


def spelled(text: str, *options: str) -> str | None:
    """The short form of the option that `text` spells, if it spells one."""
    return next((short_form(one) for one in options if text.upper() in (short_form(one), one.upper())), None)


def choice(text: str, *options: str) -> str:
    if not text:
        raise ScpiError(-109, "Missing parameter")
    if (chosen := spelled(text, *options)) is None:
        raise ScpiError(-224, f"Illegal parameter value;choose from {' '.join(map(short_form, options))}")
    return chosen


def boolean(text: str) -> bool:
    return choice(text, "ON", "OFF", "1", "0") in ("ON", "1")
