"""What a user is told about a calibration: its notes, and the commands that they suggest."""

import re
from enum import StrEnum
from typing import Self


class NoteKind(StrEnum):
    """The notes that decide what is advised. These values are stored in a calibration's file.

    The note of a fitted effect has that effect's name as its kind.
    """

    DIODE_MATCH = "match"
    DRIFT = "drift"
    EXCESS_VARIANCE = "excess variance"
    HARMONICS = "harmonics"
    HUM = "hum"
    KIT_CONTRADICTED = "kit contradicted"
    LINES_DIFFER = "lines differ"
    MATCH_OR_HARMONICS = "match or harmonics"
    NEXT_STANDARD = "next standard"
    ONE_LEVEL = "one level"
    POOR_STANDARDS = "poor standards"
    POWER = "power"
    PROBABLE_DETECTOR = "probable detector"


class Note(str):
    """Its whole text, with what the verdict needs of it as data.

    `brief` is its line in the verdict, and by default its first sentence. With an empty one it waits for -v or `show`.
    """

    brief: str
    kind: str
    remedy: str

    def __new__(cls, text: str, brief: str | None = None, kind: str = "", remedy: str = "") -> Self:
        note, sentence = super().__new__(cls, text), re.split(r"(?<=\.) (?=[A-Z])", text)[0]
        note.brief = sentence[:1].upper() + sentence[1:] if brief is None else brief
        note.kind, note.remedy = kind, remedy
        return note

    @classmethod
    def of(cls, text: str) -> Self:
        """Plain text, as in the files of earlier releases, is a note of no special kind."""
        return text if isinstance(text, cls) else cls(text)

    def prefixed(self, words: str) -> Self:
        return type(self)(words + self, **vars(self))


def as_typed(*words: str) -> str:
    """For a command line. A word that needs quotes gets double ones, which every shell takes."""
    return " ".join(word if re.fullmatch(r"[\w@%+=:,./\\-]+", word) else f'"{word}"' for word in words)
