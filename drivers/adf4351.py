"""An ADF4351 synthesiser on a board with our firmware, which may read the detectors too.

Protocol: our own, defined in docs/firmware.md. The chip's limits: its data sheet, and Linux's adf4350.h.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from sixport_daq.drivers.board_link import BoardLink
from sixport_daq.drivers.interfaces import Generator, Step
from sixport_daq.drivers.link import Linked
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.settings import GeneratorSettings, Level, SerialPortSettings
from sixport_daq.files.toml import in_decibels, in_unit

_CHIP_LEVELS = (-4.0, -1.0, 2.0, 5.0)  # dBm, by the register's code
_LOWEST_VCO, _MOST_HALVINGS, _LARGEST_MODULUS = 2.2e9, 6, 4095
# Half of what the chip allows. Rounding then stays below the part in a million within which frequencies count as one.
_HIGHEST_COMPARISON = 16e6
_LOCK_TIME = 0.03  # seconds for which the board may wait


class Adf4351Settings(GeneratorSettings, SerialPortSettings):
    level: Level = _CHIP_LEVELS[0]
    reference: Annotated[float, in_unit("Hz"), Field(ge=10e6, le=250e6)]  # no default: a wrong one would not show
    attenuation: Annotated[float, in_decibels(), Field(ge=0, le=100)] = 0.0

    @property
    def levels(self) -> list[float]:
        return [round(level - self.attenuation, 6) for level in _CHIP_LEVELS]

    @model_validator(mode="after")
    def _level_exists(self) -> Self:
        if self.level not in self.levels:
            choices = ", ".join(f"{level:g}" for level in self.levels)
            raise ValueError(f"behind {self.attenuation:g} dB, an ADF4351 gives {choices} dBm. Set `level` to one.")
        return self


class _Dividers(NamedTuple):
    """f = reference / r · (whole + fraction / modulus) / 2^halvings"""

    r: int
    whole: int
    fraction: int
    modulus: int
    halvings: int


def _dividers(frequency: float, reference: float) -> _Dividers:
    r = math.ceil(reference / _HIGHEST_COMPARISON)
    halvings = next((count for count in range(_MOST_HALVINGS) if frequency * 2**count >= _LOWEST_VCO), _MOST_HALVINGS)
    ratio = (Fraction(frequency) * 2**halvings * r / Fraction(reference)).limit_denominator(_LARGEST_MODULUS)
    whole, fraction = divmod(ratio.numerator, ratio.denominator)
    return _Dividers(r, whole, fraction, max(ratio.denominator, 2), halvings)


@driver("adf4351", Adf4351Settings)
class Adf4351(Linked[BoardLink], Generator):
    frequency_range = (35e6, 4.4e9)

    def __init__(self, settings: Adf4351Settings) -> None:
        self._link, self._reference = BoardLink("source", settings), settings.reference
        self._command, self._on = "", False
        self.only_levels = settings.levels
        self.level_range = (settings.levels[0], settings.levels[-1])
        self.settling = Generator.settling if settings.settling is None else settings.settling
        self.settings = {"settling": self.settling} | settings.model_dump(include={"reference", "attenuation"})

    def open(self) -> None:
        self._link.open()
        self.identity = f"ADF4351 on {self._link.identity}"
        self.set_output(False)

    def nearest_frequency(self, frequency: float) -> float:
        r, whole, fraction, modulus, halvings = _dividers(frequency, self._reference)
        return round(self._reference * (whole * modulus + fraction) / (r * modulus << halvings), 3)

    def is_on_board(self, link: BoardLink) -> bool:
        return self._link.shares_board(link)

    def spelled(self, step: Step) -> str:
        """As the firmware takes it."""
        return " ".join(map(str, (*_dividers(step[0], self._reference), self.only_levels.index(step[1]))))

    def tune(self, frequency: float, level: float) -> None:
        self._command = f"SYNTH {self.spelled((frequency, level))}"
        if self._on:  # the chip is powered down while RF is off, and gets its setting when it starts
            self.set_output(True)

    def set_output(self, on: bool) -> None:
        self._on = on
        if on:
            self._link.ask(self._command, 2, _LOCK_TIME)
        elif any(self._link.ask("SYNTH OFF", 2)):
            raise self._link.error("the ADF4351 still shows lock after a power-down. Check LE, DATA, CLK and LD.")

    def status(self) -> Sequence[str]:
        on, locked = self._link.ask("SYNTH", 2)
        if not on:
            raise self._link.error("the ADF4351 is off, so the board has restarted. Check its power supply.")
        return [] if locked else ["unlocked"]
