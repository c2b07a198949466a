"""The request/reply ADC, whose firmware is in the folder beside this file.

Protocol: our own, defined in docs/firmware.md. The ADS1115's ranges: Adafruit_ADS1X15.h in
github.com/adafruit/Adafruit_ADS1X15, whose tracker also tells of the ADS1015 sold in its place.
"""

import time
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sixport_daq.core.errors import warn
from sixport_daq.drivers.board_link import BoardLink, Request
from sixport_daq.drivers.board_thermometers import known_thermometer, read_celsius
from sixport_daq.drivers.interfaces import Detectors, in_detector_order
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.settings import SerialSettings, Volts

ADC_RANGES = {"ads1115": (256, 512, 1024, 2048, 4096, 6144), "internal": (1100, 2560, 5000)}  # mV
_INPUTS = 4
_CODES = {"ads1115": 32_768, "internal": 1024}  # at full scale
_CONVERSION = 0.003  # at most, with the I2C traffic
_COARSE_STEP = 16  # codes; an ADS1015 leaves the low four bits at zero
_COARSE_PROOF = 4  # different codes on that step; an ADS1115 gives as many by chance once in 65,536 times
_THERMOMETER_AGE = 0.5  # seconds for which a temperature serves


class AdcSettings(SerialSettings):
    adc: Literal["ads1115", "internal"] = "ads1115"
    range: Volts | None = None
    samples: int = Field(8, ge=1, le=1024)
    thermometer: Annotated[bool | str, BeforeValidator(known_thermometer)] = False
    thermometer_pin: Literal["A0", "A1", "A2", "A3", "A4", "A5", "A6", "A7"] | None = None
    thermistor_beta: float = Field(3950, ge=1000, le=10_000)  # in kelvin

    @property
    def thermometer_input(self) -> int:
        """By default the first that the detectors leave free."""
        return int(self.thermometer_pin[1]) if self.thermometer_pin else _INPUTS * (self.adc == "internal")

    @property
    def millivolts(self) -> int:
        ranges = ADC_RANGES[self.adc]
        return round(self.range * 1000) if self.range else 2048 if self.law == "log" and 2048 in ranges else ranges[0]

    @model_validator(mode="after")
    def _range_exists(self) -> Self:
        if self.millivolts not in ADC_RANGES[self.adc]:
            raise ValueError(
                f"the range of the {self.adc} ADC is one of {', '.join(map(str, ADC_RANGES[self.adc]))} mV."
            )
        return self

    @model_validator(mode="after")
    def _pin_is_free(self) -> Self:
        if self.thermometer_pin and isinstance(self.thermometer, bool):
            raise ValueError("thermometer_pin is for an analogue sensor. Name one as `thermometer`, or remove the pin.")
        if self.adc == "internal" and self.thermometer_input < _INPUTS:
            raise ValueError(f"a detector is on {self.thermometer_pin}. Put the thermometer on A4 or above.")
        return self


@driver("serial-adc", AdcSettings)
class SerialAdc(Detectors):
    def __init__(self, settings: AdcSettings) -> None:
        self._settings = settings
        self._link = BoardLink("reader", settings)
        self._reading: Request | None = None
        self._saturated = False
        self._coarse: set[int] | None = set() if settings.adc == "ads1115" else None  # None once the chip is known
        self._celsius: float | None = None
        self._celsius_due = 0.0
        self.law, self.full_scale = settings.law, settings.millivolts / 1000
        # A board does not say which of the two low references it has, but the one in use exists.
        lacking = 1100 if settings.millivolts == 2560 else 2560
        self.ranges = [millivolts / 1000 for millivolts in ADC_RANGES[settings.adc] if millivolts != lacking]
        self.settings = settings.model_dump(include={"channels", "adc", "samples"}) | {"range": self.full_scale}

    def open(self) -> None:
        self._link.open()
        self.identity, self._reading = self._link.identity, None

    def close(self) -> None:
        self._link.close()

    def trigger(self) -> None:
        self._reading = self._request_reading(self._settings.samples)

    def _request_reading(self, samples: int) -> Request:
        command = f"READ {self._settings.adc} {self._settings.millivolts} {samples}"
        return self._link.send(command, work=_INPUTS * samples * _CONVERSION)

    def read(self) -> Sequence[float]:
        reading, self._reading = self._reading or self._request_reading(self._settings.samples), None
        *sums, mask = self._link.numbers(reading, 5)
        # Firmware that knows only the ADS1115 misses the ADS1015's lower top.
        self._saturated = mask != 0 or max(sums) >= (_CODES["ads1115"] - _COARSE_STEP) * self._settings.samples
        self._tell_chips_apart(sums)
        if self._settings.thermometer and time.perf_counter() >= self._celsius_due:
            sensor, beta = self._settings.thermometer, self._settings.thermistor_beta
            self._celsius = read_celsius(self._link, sensor, self._settings.thermometer_input, beta)
            self._celsius_due = time.perf_counter() + _THERMOMETER_AGE
        volts = self.full_scale / _CODES[self._settings.adc] / self._settings.samples
        return in_detector_order([total * volts for total in sums], self._settings.channels)

    def _tell_chips_apart(self, sums: list[int]) -> None:
        """Many modules sold as an ADS1115 hold an ADS1015, which has no register that says so."""
        if self._coarse is None:
            return
        codes = sums
        if not any(total % _COARSE_STEP for total in sums):
            # A sum of equal codes may be on that step with either chip.
            codes = self._link.numbers(self._request_reading(1), 5)[:4]
        self._coarse |= set(codes) - {0, -_CODES["ads1115"]}
        if any(code % _COARSE_STEP for code in codes):
            self._coarse = None
        elif len(self._coarse) >= _COARSE_PROOF:
            self._coarse = None
            problem = "its converter gives 12 bits, so it is an ADS1015, whatever the module says."
            warn(str(self._link.error(f"{problem} Its steps are 16 times as large. Fit an ADS1115, or amplify.")))

    def temperature(self) -> float | None:
        return self._celsius

    def status(self) -> Sequence[str]:
        return ["saturated"] if self._saturated else []
