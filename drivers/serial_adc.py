"""The request/reply ADC, whose firmware is in the folder beside this file."""

import random
import re
import time
from binascii import crc_hqx
from collections.abc import Sequence

from sixport_daq.config.bench import ADC_RANGES, AdcSettings
from sixport_daq.drivers.interfaces import Detectors, in_detector_order
from sixport_daq.drivers.serial_link import SerialLink

_PROTOCOL = "1"
_CODES = {"ads1115": 32_768, "internal": 1024}  # at full scale
_CONVERSION = 0.003  # at most, with the I2C traffic
_KNOCK = 0.25  # seconds between requests to a board that may still be starting
_FRAME = re.compile(r"((\d+) ([ -)+-~]+))\*([0-9A-F]{4})")
_REMEDIES = {
    "NO_ADC": 'Check the ADS1115\'s supply, SDA, SCL and ADDR, or set adc = "internal".',
    "BUS": "The I2C bus is stuck: check SDA and SCL for a short, and their pull-up resistors.",
}


class SerialAdc(Detectors):
    def __init__(self, settings: AdcSettings) -> None:
        self._settings = settings
        self._link = SerialLink("serial ADC", settings.port, settings.baud, settings.timeout)
        self._command = f"READ {settings.adc} {settings.millivolts} {settings.samples}"
        self._sequence = random.randrange(65_535)  # so that a reply to an earlier process cannot match
        self._saturated = False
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
        self._sequence = self._sequence % 65_535 + 1
        body = f"{self._sequence} {command}"
        self._link.write(f"{body}*{crc_hqx(body.encode(), 0xFFFF):04X}\n")

    def trigger(self) -> None:
        self._request(self._command)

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

    def read(self) -> Sequence[float]:
        reply = " ".join(self._reply())
        if not re.fullmatch(r"OK( -?\d+){5}", reply):
            raise self._link.error(f"cannot use the reply {reply!r} to {self._command!r}. Flash it anew.")
        *sums, mask = map(int, reply.split()[1:])
        self._saturated = mask != 0
        volts = self.full_scale / _CODES[self._settings.adc] / self._settings.samples
        return in_detector_order([total * volts for total in sums], self._settings.channels)

    def status(self) -> Sequence[str]:
        return ["saturated"] if self._saturated else []


def _unframe(line: str) -> tuple[int, list[str]]:
    """The sequence number and the words; no words if the line is damaged."""
    frame = _FRAME.fullmatch(line)
    if not frame or crc_hqx(frame[1].encode(), 0xFFFF) != int(frame[4], 16):
        return 0, []
    return int(frame[2]), frame[3].split()
