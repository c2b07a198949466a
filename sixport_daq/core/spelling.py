"""Symbols in plain letters, for a Windows pipe, whose code page has no Greek."""

import codecs
import sys

SPELL_OUT = "sixport"  # the name of the codecs' error handler
_SPELLED = {"Γ": "Gamma", "Ω": "ohm", "χ": "chi", "∠": "<", "∝": "~", "±": "+/-", "°": " deg", "²": "^2"}


def _spell_out(problem: UnicodeError) -> tuple[str, int]:
    assert isinstance(problem, UnicodeEncodeError)
    return "".join(_SPELLED.get(letter, "?") for letter in problem.object[problem.start : problem.end]), problem.end


def printable(text: str) -> str:
    """The same text, unless standard output would refuse it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


codecs.register_error(SPELL_OUT, _spell_out)
