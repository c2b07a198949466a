"""How a family of SCPI instruments spells its commands. A bench file's `commands` table overrides any entry."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, Field

from sixport_daq.files.toml import Section


def template(*fields: str) -> AfterValidator:
    """One command, in which only these fields may stand in braces."""

    def check(command: str) -> str:
        rest = re.sub("|".join(rf"\{{{field}\}}" for field in fields), "", command)
        if not (command.isascii() and command.isprintable()) or re.search("[;{}]", rest):
            allowed = " and ".join(f"{{{field}}}" for field in fields) or "nothing"
            raise ValueError(f"write one command in plain ASCII, with no ';'. In braces it may have {allowed}.")
        return command

    return AfterValidator(check)


Command = Annotated[str, template()]


class Dialect(Section):
    """An empty query is not sent."""

    join: bool = True  # several commands on one line, which saves round trips
    error_query: Command = "SYST:ERR?"
    done_query: Annotated[Command, Field(min_length=1)] = "*OPC?"  # ends each exchange; or any other with a 0 or 1


# By name: a pattern for the reply to *IDN?, and what differs from the defaults. The first match wins.
Dialects = Mapping[str, tuple[str, Mapping[str, Any]]]
D = TypeVar("D", bound=Dialect)


def pick_dialect(dialects: Dialects, identity: str, named: str | None, overrides: D) -> tuple[str, D]:
    name = named or next(name for name, (pattern, _) in dialects.items() if re.search(pattern, identity, re.I))
    own, theirs = dict(dialects[name][1]), overrides.model_dump(exclude_unset=True)
    if "unlevelled_query" in theirs:  # the family's bits belong to the family's register
        own.pop("unlevelled_bits", None)
    return name, type(overrides).model_validate(own | theirs)
