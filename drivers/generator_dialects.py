"""How each family of SCPI generators spells its commands. `scpi_generator.py` names the sources."""

import math
import re
from typing import Annotated

from pydantic import AfterValidator, Field

from sixport_daq.drivers.scpi_dialect import Command, Dialect, Dialects, template


def _with_value(command: str) -> str:
    if not re.fullmatch(r"[^ ?]+ [^?]+", command):
        raise ValueError('write a header and the value that its query must give, like "POW:OFFS 0".')
    return command


# A reference comes before the unit, which it overrides.
_LEVEL = ("POW:REF:STAT OFF", "UNIT:POW DBM", "POW:OFFS 0", "POW:MODE FIX", "CORR:STAT OFF")
_FREQUENCY = ("FREQ:REF:STAT OFF", "FREQ:OFFS 0", "FREQ:MULT 1", "FREQ:MODE CW")
_MODULATIONS = ("AM:STAT OFF", "FM:STAT OFF", "PM:STAT OFF", "PULM:STAT OFF")
_NO_SENSOR = "POW:SPC:STAT OFF"  # or a power sensor steers the level


class GeneratorDialect(Dialect):
    frequency: Annotated[str, template("hz")] = "SOUR:FREQ {hz}"
    frequency_query: Command = "SOUR:FREQ?"
    level: Annotated[str, template("dbm")] = "SOUR:POW {dbm}"
    level_query: Command = "SOUR:POW?"
    limit_query: Command = ""  # for a cap on the connector's level that `level_query` does not show
    output_on: Command = "OUTP:STAT ON"
    output_off: Command = "OUTP:STAT OFF"
    output_query: Command = "OUTP:STAT?"
    # All that changes what reaches the connector. Each is set and read back, unless the model reports that it lacks it.
    states: tuple[Annotated[Command, AfterValidator(_with_value)], ...] = (
        *(*_LEVEL, *_FREQUENCY, *_MODULATIONS),
        *("OUTP:MOD OFF", "MOD:STAT OFF", "SWE:STAT OFF", _NO_SENSOR),
    )
    setup: tuple[Command, ...] = ()  # sent after those, and not read back
    unlocked_query: Command = "STAT:QUES:FREQ:COND?"
    unlevelled_query: Command = "STAT:QUES:POW:COND?"
    unlevelled_bits: int = Field(default=0xFFFF, ge=1)  # those of its reply that count
    ask_limits: bool = True  # with MIN and MAX after the frequency and level queries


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
# Bit 1 of the power register is "unlevelled", and bit 0 the reverse-power protection, which cuts the output.
_KEYSIGHT = {"states": (*_LEVEL, *_FREQUENCY, "OUTP:MOD OFF", "POW:ALC:SOUR INT", "POW:ALC ON"), "unlevelled_bits": 3}
_ROHDE = {
    "states": (_NO_SENSOR, *_LEVEL[1:], *_FREQUENCY[1:], "MOD:STAT OFF", "PULM:STAT OFF", "IQ:STAT OFF"),
    "limit_query": "POW:LIM?",
}
# With no error queue, a query that a model lacks looks like a fault. So what only some models have is in `setup`.
_SIGLENT = {
    "states": ("POW:OFFS 0", "SWE:STAT OFF", "OUTP:MOD|MOD OFF"),  # an SSG3021X is reported to ignore the first
    "setup": ("UNIT:POW DBM", "FREQ:OFFS 0", "CORR:FLAT OFF", _NO_SENSOR),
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
GENERATORS: Dialects = {
    "hp-8648": (r",\s*8648", _HP),
    "n9310a": (r",\s*N9310A", _SHORT | _N9310A),
    "keysight": (r"^(agilent|keysight)", _KEYSIGHT),
    "rohde-schwarz": (r"^rohde", _ROHDE),
    "siglent": (r"^siglent", _SHORT | _SIGLENT),
    "rigol": (r"^rigol", _SHORT | _RIGOL),
    "generic": ("", {"join": False}),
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
