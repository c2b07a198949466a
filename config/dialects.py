"""How each family of SCPI instruments spells its commands. A bench file's `commands` table overrides any entry."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator

from sixport_daq.core.schema import Section


def _template(*fields: str) -> AfterValidator:
    def check(command: str) -> str:
        rest = re.sub("|".join(rf"\{{{field}\}}" for field in fields), "", command)
        if not (command.isascii() and command.isprintable()) or re.search("[;{}]", rest):
            allowed = " and ".join(f"{{{field}}}" for field in fields) or "nothing"
            raise ValueError(f"write one command in plain ASCII, with no ';'. In braces it may have {allowed}.")
        return command

    return AfterValidator(check)


Command = Annotated[str, _template()]
ChannelCommand = Annotated[str, _template("n", "channel", "count")]


class Dialect(Section):
    """An empty query is not sent."""

    join: bool = True  # several commands on one line, which saves round trips
    error_query: Command = "SYST:ERR?"


class GeneratorDialect(Dialect):
    frequency: Annotated[str, _template("hz")] = "SOUR:FREQ {hz}"
    frequency_query: Command = "SOUR:FREQ?"
    level: Annotated[str, _template("dbm")] = "SOUR:POW {dbm}"
    level_query: Command = "SOUR:POW?"
    output_on: Command = "OUTP:STAT ON"
    output_off: Command = "OUTP:STAT OFF"
    output_query: Command = "OUTP:STAT?"
    setup: tuple[Command, ...] = ("FREQ:MODE CW", "OUTP:MOD OFF")
    unlocked_query: Command = "STAT:QUES:FREQ:COND?"
    unlevelled_query: Command = "STAT:QUES:POW:COND?"
    ask_limits: bool = True  # with MIN and MAX after the frequency and level queries


class MeterDialect(Dialect):
    """{n} is the channel's suffix, which is left out on a meter with one channel; {channel} is always a number."""

    setup: tuple[ChannelCommand, ...] = (
        "INIT{n}:CONT OFF",
        "CONF{n} DEF,DEF,(@{channel})",  # ties the display window to the channel, and turns auto-averaging on
        "UNIT{n}:POW W",
        "TRIG{n}:SOUR IMM",
        "TRIG{n}:DEL:AUTO ON",
        "SENS{n}:AVER:COUN {count}",
    )
    frequency: Annotated[str, _template("n", "hz")] = "SENS{n}:FREQ {hz}"
    trigger: ChannelCommand = "INIT{n}"
    busy_query: Command = ""  # bit 4 is set while measuring
    fetch: ChannelCommand = "FETC{n}?"
    unit_query: ChannelCommand = "UNIT{n}:POW?"
    zero: ChannelCommand = "CAL{n}:ZERO:AUTO ONCE"


_SHORT = {
    "frequency": "FREQ {hz}",
    "frequency_query": "FREQ?",
    "level": "POW {dbm}",
    "level_query": "POW?",
    "output_on": "OUTP ON",
    "output_off": "OUTP OFF",
    "output_query": "OUTP?",
    "setup": (),
    "unlocked_query": "",
    "error_query": "",  # not known to exist on these; reading back does its job
    "join": False,
    "ask_limits": False,
}
_NRP = (
    "INIT{n}:CONT OFF",
    'SENS{n}:FUNC "POW:AVG"',
    "SENS{n}:AVER:COUN:AUTO OFF",
    "SENS{n}:AVER:COUN {count}",
    "SENS{n}:AVER:TCON REP",
)
_RIGOL = {"level": "LEV {dbm}", "level_query": "LEV?"}
_HP = {"frequency": "FREQ:CW {hz} HZ", "frequency_query": "FREQ:CW?", "level": "POW:AMPL {dbm} DBM"}
_HP_MORE = {"level_query": "POW:AMPL?", "setup": (), "unlocked_query": "", "ask_limits": False}

# By name: a pattern for the reply to *IDN?, and what differs from the defaults. The first match wins.
Dialects = Mapping[str, tuple[str, Mapping[str, Any]]]
GENERATORS: Dialects = {
    "hp-8648": (r",\s*8648", _HP | _HP_MORE),
    "keysight": (r"^(agilent|keysight)", {}),
    "rohde-schwarz": (r"^rohde", {"setup": ("FREQ:MODE CW",)}),
    "siglent": (r"^siglent", _SHORT | {"unlevelled_query": ""}),
    "rigol": (r"^rigol", _SHORT | _RIGOL),
    "generic": ("", {"join": False}),
}
METERS: Dialects = {
    "nrp-base": (r"^rohde.*,\s*nr[px]2?\s*,", {"setup": (*_NRP, "UNIT{n}:POW W")}),
    "nrp": (r"^rohde", {"setup": _NRP, "busy_query": "STAT:OPER:COND?", "unit_query": ""}),
    "keysight": ("", {}),
}
# For models that are not asked: part of the identity, the range in Hz and the range in dBm.
RANGES = (
    ("SSG3021X", (9e3, 2.1e9), (-110.0, 20.0)),
    ("SSG3032X", (9e3, 3.2e9), (-110.0, 20.0)),
    ("DSG830", (9e3, 3e9), (-110.0, 20.0)),
    *(
        (f"8648{letter}", (9e3, top), (-math.inf, math.inf))
        for letter, top in zip("ABCD", (1e9, 2e9, 3.2e9, 4e9), strict=True)
    ),
)
SLOW_TO_SETTLE = {"hp-8648": 0.1}  # seconds

D = TypeVar("D", bound=Dialect)


def pick_dialect(dialects: Dialects, identity: str, named: str | None, overrides: D) -> tuple[str, D]:
    name = named or next(name for name, (pattern, _) in dialects.items() if re.search(pattern, identity, re.I))
    return name, type(overrides).model_validate({**dialects[name][1], **overrides.model_dump(exclude_unset=True)})
