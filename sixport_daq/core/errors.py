"""One error family for each exit status of the command line."""

import difflib
import warnings
from collections.abc import Iterable
from typing import Any


class SixportError(Exception):
    """Base of every error that this package raises on purpose. The message names the cause and the remedy."""

    exit_status = 1


class CalibrationRejected(SixportError):
    """The readings contradict the kit. `suspects` names the standards to blame, where the data can tell."""

    readings: Any = None  # all of them, to fit again with a standard left out

    def __init__(self, message: str, suspects: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.suspects = suspects


class InputError(SixportError, ValueError):
    """A file, argument or setting cannot be used."""

    exit_status = 2


class InstrumentError(SixportError):
    """An instrument failed. The measurement loop reopens it and tries again a few times before passing this on."""

    exit_status = 3


class SixportWarning(UserWarning):
    """Work goes on, but something deserves a look."""


def warn(message: str) -> None:
    warnings.warn(message, SixportWarning, stacklevel=3)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or else lists them all."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return f"Did you mean {by_folded[close[0]]!r}?" if close else f"Choose from: {', '.join(by_folded.values())}."
