"""The request/reply ADC, whose firmware is in the folder beside this file.

Protocol: our own, defined in docs/firmware.md. The ADS1115's ranges: Adafruit_ADS1X15.h in
github.com/adafruit/Adafruit_ADS1X15, whose tracker also tells of the ADS1015 sold in its place.
"""

import random
import re
import time
from binascii import crc_hqx
from collections.abc import Sequence
from typing import Literal, Self

from pydantic import Field, model_validator

from sixport_daq.core.errors import warn
from sixport_daq.drivers.interfaces import Detectors, in_detector_order
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.serial_link import SerialLink
from sixport_daq.drivers.settings import SerialSettings, Volts

ADC_RANGES = {"ads1115": (256, 512, 1024, 2048, 4096, 6144), "internal": (1100, 5000)}  # mV
_PROTOCOL = "1"
_CODES = {"ads1115": 32_768, "internal": 1024}  # at full scale
_CONVERSION = 0.003  # at most, with the I2C traffic
_KNOCK = 0.25  # seconds between requests to a board that may still be starting
_COARSE_STEP = 16  # codes; an ADS1015 leaves the low four bits at zero
_COARSE_PROOF = 4  # different codes on that step; an ADS1115 gives as many by chance once in 65,536 times
_THERMOMETER_AGE, _PER_KELVIN = 0.5, 256  # seconds for which a temperature serves; codes
_FRAME = re.compile(r"((\d+) ([ -)+-~]+))\*([0-9A-F]{4})")
_REMEDIES = {
    "NO_ADC": 'Check the ADS1115\'s supply, SDA, SCL and ADDR, or set adc = "internal".',
    "NO_THERMOMETER": "Check the sensor's wiring and that its address is 0x49, or remove `thermometer`.",
    "COMMAND": "Its firmware is too old for that. Flash it anew: `sixport firmware`.",
    "ARGUMENT": 'On a Leonardo or Micro, which has no 1.1 V reference, set range = "5 V".',
    "BUS": "The I2C bus is stuck: check SDA and SCL for a short, and their pull-up resistors.",
}


class AdcSettings(SerialSettings):
    adc: Literal["ads1115", "internal"] = "ads1115"
    range: Volts | None = None
    samples: int = Field(8, ge=1, le=1024)
    thermometer: bool = False  # an LM75 or TMP102 at I2C address 0x49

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


@driver("serial-adc", AdcSettings)
class SerialAdc(Detectors):
    def __init__(self, settings: AdcSettings) -> None:
        self._settings = settings
        self._link = SerialLink("serial ADC", settings.port, settings.baud, settings.timeout)
        self._command = ""  # the last one
        self._sequence = random.randrange(65_535)  # so that a reply to an earlier process cannot match
        self._saturated = False
        self._coarse: set[int] | None = set() if settings.adc == "ads1115" else None  # None once the chip is known
        self._celsius: float | None = None
        self._celsius_due = 0.0
        self.law, self.full_scale = settings.law, settings.millivolts / 1000
        self.ranges = [millivolts / 1000 for millivolts in ADC_RANGES[settings.adc]]
        self.settings = settings.model_dump(include={"channels", "adc", "samples"}) | {"range": self.full_scale}

    def open(self) -> None:
        self._link.open()
        deadline = time.perf_counter() + self._settings.boot_time
        while time.perf_counter() < deadline:
            self._link.write("\n")  # ends whatever the board has heard so far
            self._request("ID")
            knocked = time.perf_counter()
            while (line := self._link.read_line(min(knocked + _KNOCK, deadline))) is not None:
                sequence, words = _unframe(line)
                if words[:2] == ["OK", "sixport-adc"] and sequence:
                    if words[2:3] != [_PROTOCOL]:
                        raise self._link.error(f"it speaks protocol {words[2:3]}. Flash it anew: `sixport firmware`.")
                    self.identity = " ".join(words[1:])
                    return
        raise self._link.error(
            "no proper reply to 'ID'. Check `port` and `baud`, and that the board runs our `sixport firmware`. "
            'A board that prints numbers unasked needs driver = "text-stream".'
        )

    def close(self) -> None:
        self._link.close()

    def _request(self, command: str) -> None:
        self._sequence, self._command = self._sequence % 65_535 + 1, command
        body = f"{self._sequence} {command}"
        self._link.write(f"{body}*{crc_hqx(body.encode(), 0xFFFF):04X}\n")

    def trigger(self) -> None:
        self._request_reading(self._settings.samples)

    def _request_reading(self, samples: int) -> None:
        self._request(f"READ {self._settings.adc} {self._settings.millivolts} {samples}")

    def _reply(self) -> list[str]:
        deadline = time.perf_counter() + self._settings.timeout + 4 * self._settings.samples * _CONVERSION
        while (line := self._link.read_line(deadline)) is not None:
            sequence, words = _unframe(line)
            if not words:
                raise self._link.error(f"garbled reply {line[:60]!r} to {self._command!r}. Check the cable and `baud`.")
            if words[0] == "BOOT":
                raise self._link.error(f"the board restarted during {self._command!r}. Check its power supply.")
            if words[0] == "ERR" and sequence in (0, self._sequence):
                remedy = _REMEDIES.get("".join(words[1:2]), "Check the cable and `baud`.")
                raise self._link.error(f"it answers {' '.join(words)!r} to {self._command!r}. {remedy}")
            if sequence == self._sequence:  # any other is a late reply
                return words
        raise self._link.error(f"no reply in time to {self._command!r}. Check its power and cable.")

    def _numbers(self, count: int) -> list[int]:
        reply = " ".join(self._reply())
        if not re.fullmatch(rf"OK( -?\d+){{{count}}}", reply):
            raise self._link.error(f"cannot use the reply {reply!r} to {self._command!r}. Flash it anew.")
        return [int(word) for word in reply.split()[1:]]

    def read(self) -> Sequence[float]:
        *sums, mask = self._numbers(5)
        # Firmware that knows only the ADS1115 misses the ADS1015's lower top.
        self._saturated = mask != 0 or max(sums) >= (_CODES["ads1115"] - _COARSE_STEP) * self._settings.samples
        self._tell_chips_apart(sums)
        if self._settings.thermometer and time.perf_counter() >= self._celsius_due:
            self._request("TEMP")
            self._celsius = self._numbers(1)[0] / _PER_KELVIN
            self._celsius_due = time.perf_counter() + _THERMOMETER_AGE
        volts = self.full_scale / _CODES[self._settings.adc] / self._settings.samples
        return in_detector_order([total * volts for total in sums], self._settings.channels)

    def _tell_chips_apart(self, sums: list[int]) -> None:
        """Many modules sold as an ADS1115 hold an ADS1015, which has no register that says so."""
        if self._coarse is None:
            return
        codes = sums
        if not any(total % _COARSE_STEP for total in sums):
            self._request_reading(1)  # a sum of equal codes may be on that step with either chip
            codes = self._numbers(5)[:4]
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


def _unframe(line: str) -> tuple[int, list[str]]:
    """The sequence number and the words; no words if the line is damaged."""
    frame = _FRAME.fullmatch(line)
    if not frame or crc_hqx(frame[1].encode(), 0xFFFF) != int(frame[4], 16):
        return 0, []
    return int(frame[2]), frame[3].split()
