"""The thermometers that a board with our firmware can read. Slopes and offsets are those of the data sheets."""

import math
from typing import Any

from sixport_daq.core.errors import suggest
from sixport_daq.drivers.board_link import BoardLink

_VOLTS_AT_ZERO = {"tmp36": 0.5, "lm35": 0.0}  # at 0 °C
_VOLTS_PER_KELVIN = 0.01
_SENSORS = ("thermistor", *_VOLTS_AT_ZERO)
_CODES_PER_KELVIN = 256  # of an LM75 or TMP102
_SAMPLES, _CODES = 64, 1024  # in the sum that the board gives; at full scale
_RAIL = 0.01  # of full scale; a sensor that reads closer to either end is open, shorted or out of range
_FREEZING, _RATED = 273.15, 298.15  # kelvin; a thermistor has its nominal resistance at the second
_ANALOG_TIME = 0.04  # seconds, with a change of reference


def known_thermometer(typed: Any) -> bool | str:
    if isinstance(typed, bool):
        return typed
    if (name := str(typed).lower()) not in _SENSORS:
        raise ValueError(f"{typed!r} is not known. {suggest(name, _SENSORS)} For an LM75 or TMP102 write true.")
    return name


def read_celsius(link: BoardLink, sensor: bool | str, pin: int, beta: float) -> float:
    """A thermistor below an equal resistor takes the share x of the supply: 1/T = 1/T₂₅ + ln(x / (1 - x)) / β."""
    if isinstance(sensor, bool):
        return link.ask("TEMP", 1)[0] / _CODES_PER_KELVIN
    # A divider follows the supply. A sensor's voltage does not, and USB power is too unsteady to compare it with.
    reference = "supply" if sensor == "thermistor" else "internal"
    total, millivolts = link.ask(f"ANALOG {pin} {reference}", 2, _ANALOG_TIME)
    share = (total / _SAMPLES + 0.5) / _CODES  # the converter rounds down
    if not _RAIL < share < 1 - _RAIL:
        raise link.error(
            f"the {sensor} on A{pin} reads {share:.0%} of the range. Check its wiring, or remove `thermometer`."
        )
    if sensor == "thermistor":
        return 1 / (1 / _RATED + math.log(share / (1 - share)) / beta) - _FREEZING
    return (share * millivolts / 1000 - _VOLTS_AT_ZERO[sensor]) / _VOLTS_PER_KELVIN
