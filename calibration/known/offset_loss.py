"""An offset's loss as Rohde & Schwarz's data sheets state it."""

import math
import re
from typing import Any

from pydantic import ValidationInfo

from sixport_daq.core.errors import InputError
from sixport_daq.core.units import LIGHT_SPEED, parse

_DB_PER_NEPER = 20 / math.log(10)
_IN_DB = re.compile(r"(.*?)db(.*)", re.IGNORECASE)
_PER_ROOT_GHZ = re.compile(r"/(?:(?:sqrt|√)ghz|ghz(?:\^|\*\*)(?:0?[.,]5|1/2)|ghz½)", re.IGNORECASE)


def loss_from_decibels(value: Any, info: ValidationInfo) -> Any:
    """dB/√GHz is the loss there and back at 1 GHz, so that  loss (Ω/s) = loss (Np) Z0 / delay.

    Any other value passes. The offset's other keys must have been validated before this one.
    """
    if not (isinstance(value, str) and (typed := _IN_DB.fullmatch(value))):
        return value
    if not _PER_ROOT_GHZ.fullmatch(re.sub(r"[\s()]", "", typed[2])):
        raise InputError(f"cannot use {value!r}. Write it like '0.004 dB/sqrt(GHz)' or '2.2 Gohm/s'.")
    decibels = parse(f"{typed[1]} dB", "dB")
    delay = abs(info.data.get("offset_delay", 0) + info.data.get("offset_length", 0) / LIGHT_SPEED)
    if decibels and not delay:
        raise InputError("a loss in dB needs the offset that has it. Give offset_length or offset_delay.")
    ohms_per_second = decibels and decibels / _DB_PER_NEPER * info.data.get("offset_z0", 0) / delay
    return f"{ohms_per_second!r} ohm/s"
