"""Messages in parts, so that each view can pick those that serve its reader."""

from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Wire:
    """A part that quotes the exchange with an instrument. The live page shows it only among a fault's details."""

    text: str
    instead: str = ""  # what keeps the sentence whole without it

    def __str__(self) -> str:
        return self.text


class Message(str):
    """Words, `Wire` and earlier errors, as one text. `str` of an error or a warning gives it back with its parts."""

    parts: tuple[object, ...]

    def __new__(cls, *parts: object) -> Self:
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message

    def __str__(self) -> Self:
        return self
