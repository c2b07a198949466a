"""An instrument's fault for someone at the bench, who has no use for the commands in it."""

import re

from sixport_daq.core.errors import InstrumentError
from sixport_daq.core.messages import Message, Wire
from sixport_daq.loop.connection import RF_STILL_ON, RfStillOn


def _plain(part: object) -> str:
    """A message's own words put the bench file's keys in backticks."""
    if not isinstance(text := str(part), Message):
        return part.instead if isinstance(part, Wire) else text
    own = (re.sub(r"`(\w+)`", r"“\1” in the bench file", one) if type(one) is str else one for one in text.parts)
    return "".join(map(_plain, own))


def _causes(text: str) -> list[str]:
    """The earlier errors that it passes on."""
    return [_plain(part) for part in getattr(text, "parts", ()) if isinstance(part, InstrumentError)]


def without_commands(fault: str) -> str:
    """Attempts that failed alike are told once."""
    attempts = _causes(fault)
    return attempts[0] if len(attempts) > len(set(attempts)) else _plain(fault)


def notices_beside(fault: str | None, notices: list[str]) -> list[str]:
    """Each once, with a warning of RF first, and without what the fault says already."""
    told = {_plain(fault), *_causes(fault)} if fault else set()
    shown: list[str] = []
    for notice in notices:
        is_new = told.isdisjoint([text := _plain(notice), *_causes(notice)])
        if isinstance(notice, RfStillOn):
            shown.insert(0, text if is_new else RF_STILL_ON)
        elif is_new:
            shown.append(text)
    return [*dict.fromkeys(shown)]
