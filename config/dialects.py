"""How each family of SCPI instruments spells its commands. A bench file's `commands` table overrides any entry."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, Field

from sixport_daq.files.toml import Section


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
    done_query: Annotated[Command, Field(min_length=1)] = "*OPC?"  # ends each exchange; or any other with a 0 or 1


def _with_value(command: str) -> str:
    if not re.fullmatch(r"[^ ?]+ [^?]+", command):
        raise ValueError('write a header and the value that its query must give, like "POW:OFFS 0".')
    return command


# A reference comes before the unit, which it overrides.
_LEVEL = ("POW:REF:STAT OFF", "UNIT:POW DBM", "POW:OFFS 0", "POW:MODE FIX", "CORR:STAT OFF")
_FREQUENCY = ("FREQ:REF:STAT OFF", "FREQ:OFFS 0", "FREQ:MULT 1", "FREQ:MODE CW")
_MODULATIONS = ("AM:STAT OFF", "FM:STAT OFF", "PM:STAT OFF", "PULM:STAT OFF")


class GeneratorDialect(Dialect):
    frequency: Annotated[str, _template("hz")] = "SOUR:FREQ {hz}"
    frequency_query: Command = "SOUR:FREQ?"
    level: Annotated[str, _template("dbm")] = "SOUR:POW {dbm}"
    level_query: Command = "SOUR:POW?"
    output_on: Command = "OUTP:STAT ON"
    output_off: Command = "OUTP:STAT OFF"
    output_query: Command = "OUTP:STAT?"
    # All that changes what reaches the connector. Each is set and read back, unless the model reports that it lacks it.
    states: tuple[Annotated[Command, AfterValidator(_with_value)], ...] = (
        *(*_LEVEL, *_FREQUENCY, *_MODULATIONS),
        *("OUTP:MOD OFF", "MOD:STAT OFF", "SWE:STAT OFF"),
    )
    setup: tuple[Command, ...] = ()  # sent after those, and not read back
    unlocked_query: Command = "STAT:QUES:FREQ:COND?"
    unlevelled_query: Command = "STAT:QUES:POW:COND?"
    unlevelled_bits: int = Field(default=0xFFFF, ge=1)  # those of its reply that count
    ask_limits: bool = True  # with MIN and MAX after the frequency and level queries


class MeterDialect(Dialect):
    """{n} is the channel's suffix, which is left out on a meter with one channel; {channel} is always a number."""

    # What would scale, delay or recode a reading. Each is sent, unless the model reports that it lacks it.
    states: tuple[ChannelCommand, ...] = (
        *("FORM ASC", "SENS{n}:MRAT NORM", "SENS{n}:SPE 20", "SENS{n}:AVER:STAT ON"),
        *("SENS{n}:CORR:GAIN2:STAT OFF", "SENS{n}:CORR:DCYC:STAT OFF", "CALC{n}:GAIN:STAT OFF", "CALC{n}:REL:STAT OFF"),
    )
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
    "level": "POW {dbm} dBm",
    "level_query": "POW?",
    "output_on": "OUTP ON",
    "output_off": "OUTP OFF",
    "output_query": "OUTP?",
    "unlocked_query": "",
    "unlevelled_query": "",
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
_NRP_STATES = (
    *("FORM ASC", "UNIT{n}:POW W", "TRIG{n}:SOUR IMM", "TRIG{n}:COUN 1", "SENS{n}:AVER:STAT ON"),
    *("SENS{n}:CORR:OFFS:STAT OFF", "SENS{n}:CORR:DCYC:STAT OFF"),
)
# Bit 1 of the power register is "unlevelled", and bit 0 the reverse-power protection, which cuts the output.
_KEYSIGHT = {"states": (*_LEVEL, *_FREQUENCY, "OUTP:MOD OFF", "POW:ALC:SOUR INT", "POW:ALC ON"), "unlevelled_bits": 3}
_ROHDE = {"states": (*_LEVEL[1:], *_FREQUENCY[1:], "MOD:STAT OFF", "PULM:STAT OFF", "IQ:STAT OFF")}
# With no error queue, a query that a model lacks looks like a fault. So what only some models have is in `setup`.
_SIGLENT = {
    "states": ("POW:OFFS 0", "SWE:STAT OFF", "MOD OFF"),
    "setup": ("UNIT:POW DBM", "FREQ:OFFS 0", "CORR:FLAT OFF"),
}
_RIGOL = {
    "level": "LEV {dbm}dBm",
    "level_query": "LEV?",
    "done_query": "OUTP?",  # the guides of the DSG800 and DSG3000B list no *OPC?
    "states": ("SWE:STAT OFF", "MOD:STAT OFF"),
    "setup": ("LEV:OFFS 0", "FREQ:OFFS 0", "CORR:FLAT OFF"),
    "unlevelled_query": "STAT:QUES:POW:COND?",
    "unlevelled_bits": 3,  # bit 2 only says that it is warming up
}
_N9310A = {
    "frequency": "FREQ:CW {hz} Hz",
    "frequency_query": "FREQ:CW?",
    "level": "AMPL:CW {dbm} dBm",
    "level_query": "AMPL:CW?",
    "output_on": "RFO:STAT ON",
    "output_off": "RFO:STAT OFF",
    "output_query": "RFO:STAT?",
    "states": ("SWE:RF:STAT OFF", "SWE:AMPL:STAT OFF", "MOD:STAT OFF"),
}
_HP = {
    "frequency": "FREQ:CW {hz} HZ",
    "frequency_query": "FREQ:CW?",
    "level": "POW:AMPL {dbm} DBM",
    "level_query": "POW:AMPL?",
    "states": ("POW:REF:STAT OFF", "FREQ:REF:STAT OFF", *_MODULATIONS),
    "unlocked_query": "",
    "unlevelled_bits": 1,  # bit 1 only says that the level is above the specified one
    "ask_limits": False,
}

# By name: a pattern for the reply to *IDN?, and what differs from the defaults. The first match wins.
Dialects = Mapping[str, tuple[str, Mapping[str, Any]]]
GENERATORS: Dialects = {
    "hp-8648": (r",\s*8648", _HP),
    "n9310a": (r",\s*N9310A", _SHORT | _N9310A),
    "keysight": (r"^(agilent|keysight)", _KEYSIGHT),
    "rohde-schwarz": (r"^rohde", _ROHDE),
    "siglent": (r"^siglent", _SHORT | _SIGLENT),
    "rigol": (r"^rigol", _SHORT | _RIGOL),
    "generic": ("", {"join": False}),
}
METERS: Dialects = {
    "nrp-base": (r"^rohde.*,\s*nr[px]2?\s*,", {"states": _NRP_STATES, "setup": _NRP}),
    "nrp": (r"^rohde", {"states": _NRP_STATES, "setup": _NRP, "busy_query": "STAT:OPER:COND?"}),
    "keysight": ("", {}),
}
# For models that are not asked: part of the identity, the range in Hz and the range in dBm.
_ANY_LEVEL = (-math.inf, math.inf)
RANGES = (
    ("SSG3021X", (9e3, 2.1e9), (-110.0, 20.0)),
    ("SSG3032X", (9e3, 3.2e9), (-110.0, 20.0)),
    ("SSG5040X", (9e3, 4e9), _ANY_LEVEL),
    ("SSG5060X", (9e3, 6e9), _ANY_LEVEL),
    ("DSG815", (9e3, 1.5e9), (-110.0, 20.0)),
    ("DSG821", (9e3, 2.1e9), (-110.0, 20.0)),
    ("DSG830", (9e3, 3e9), (-110.0, 20.0)),
    ("DSG836", (9e3, 3.6e9), (-110.0, 20.0)),
    ("N9310A", (9e3, 3e9), (-127.0, 20.0)),
    ("8648A", (100e3, 1e9), _ANY_LEVEL),
    ("8648B", (9e3, 2e9), _ANY_LEVEL),
    ("8648C", (9e3, 3.2e9), _ANY_LEVEL),
    ("8648D", (9e3, 4e9), _ANY_LEVEL),
)
SLOW_TO_SETTLE = {"hp-8648": 0.1}  # seconds

D = TypeVar("D", bound=Dialect)


def pick_dialect(dialects: Dialects, identity: str, named: str | None, overrides: D) -> tuple[str, D]:
    name = named or next(name for name, (pattern, _) in dialects.items() if re.search(pattern, identity, re.I))
    own, theirs = dict(dialects[name][1]), overrides.model_dump(exclude_unset=True)
    if "unlevelled_query" in theirs:  # the family's bits belong to the family's register
        own.pop("unlevelled_bits", None)
    return name, type(overrides).model_validate(own | theirs)
