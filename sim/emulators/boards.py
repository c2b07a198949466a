"""Emulated microcontroller boards: the request/reply ADC, and one that streams text."""

import math
import re
import time
from binascii import crc_hqx
from collections.abc import Sequence

import numpy as np

from sixport_daq.drivers.waiting import wait_until
from sixport_daq.sim.emulators.wire import INSTRUMENT_FAULTS, POLL, Instrument, RequestReply, Wire
from sixport_daq.sim.physics import Physics

_LONGEST_REQUEST = 63
# By name: the ranges in mV, the code at full scale, and the lowest code.
_CONVERTERS = {"ads1115": ((256, 512, 1024, 2048, 4096, 6144), 32_768, -32_768), "internal": ((1100, 5000), 1024, 0)}


def _framed(sequence: int, text: str) -> str:
    body = f"{sequence} {text}"
    return f"{body}*{crc_hqx(body.encode(), 0xFFFF):04X}\n"


class EmulatedAdc(RequestReply):
    """`conversion` is the time for one whole request."""

    serial = True

    def __init__(self, physics: Physics, detectors: Sequence[int], conversion: float) -> None:
        super().__init__()
        self._physics, self._detectors, self._conversion = physics, list(detectors), conversion
        self.ads1115 = "present"  # or "missing", or "stuck" for a bus that is held low
        self.ads1015 = False  # in the ADS1115's place: 12 bits, at the top of the same register
        self.boot_time = 0.0
        self._awake = 0.0
        self._dither = np.random.default_rng(0)

    def _restart(self) -> str:
        self._awake = time.perf_counter() + self.boot_time
        return _framed(0, "BOOT sixport-adc 1")

    def _answer(self, request: str, fail: bool) -> str:
        started, line = self._heard, request.replace("\r", "")
        if not line or started < self._awake:
            return ""
        if len(line) > _LONGEST_REQUEST:
            return _framed(0, "ERR TOO_LONG")
        frame = re.fullmatch(r"(.*)\*([0-9A-F]{4})", line, re.DOTALL)
        if not frame or crc_hqx(frame[1].encode("latin-1"), 0xFFFF) != int(frame[2], 16):
            return _framed(0, "ERR CHECKSUM")
        first, *words = frame[1].split(" ")
        if not re.fullmatch("[0-9]{1,5}", first) or not 0 < (sequence := int(first)) < 65_536:
            return _framed(0, "ERR SEQUENCE")
        if words == ["ID"]:
            return _framed(sequence, "OK sixport-adc 1 emulated")
        if words == ["TEMP"]:
            return _framed(sequence, self._temperature())
        if words[:1] != ["READ"]:
            return _framed(sequence, "ERR COMMAND")
        reply = _framed(sequence, self._read(words[1:], started, fail))
        wait_until(started + self._conversion)
        return reply

    def _temperature(self) -> str:
        """The register of a TMP102, which resolves a sixteenth of a kelvin."""
        if self.ads1115 == "stuck":
            return "ERR BUS"
        celsius = self._physics.thermometer()
        return "ERR NO_THERMOMETER" if celsius is None else f"OK {16 * math.floor(16 * celsius)}"

    def _read(self, words: list[str], started: float, fail: bool) -> str:
        if len(words) != 3 or words[0] not in _CONVERTERS or not all(re.fullmatch("[0-9]{1,5}", w) for w in words[1:]):
            return "ERR ARGUMENT"
        (ranges, top, bottom), millivolts, samples = _CONVERTERS[words[0]], int(words[1]), int(words[2])
        if millivolts not in ranges or not 1 <= samples <= 1024:
            return "ERR ARGUMENT"
        if fail or (words[0] == "ads1115" and self.ads1115 != "present"):
            return "ERR NO_ADC" if self.ads1115 == "missing" else "ERR BUS"
        volts = self._physics.sample(started, started + self._conversion)[self._detectors]
        exact = volts * 1000 / millivolts * top + self._dither.normal(0, 0.6, (samples, 4))
        codes = np.clip(np.floor(exact), bottom, top - 1).astype(int)
        highest = top - (16 if words[0] == "ads1115" else 1)
        codes &= ~15 if words[0] == "ads1115" and self.ads1015 else ~0
        clipped = (codes >= highest).any(axis=0) | ((codes == bottom).any(axis=0) if bottom else ~codes.any(axis=0))
        return f"OK {' '.join(map(str, codes.sum(axis=0).tolist()))} {int(clipped @ [1, 2, 4, 8])}"


class EmulatedStream(Instrument):
    """Prints millivolts. Each line is the mean over the `period` before it, whatever the generator did meanwhile."""

    serial = True

    def __init__(self, physics: Physics, detectors: Sequence[int], period: float) -> None:
        super().__init__()
        self._physics, self._detectors, self._period = physics, list(detectors), period
        self.boot_time = 0.05

    def _boot(self, wire: Wire) -> None:
        wire.send(b"3.1,20.4\r\n\xf8\x00")
        time.sleep(self.boot_time)
        wire.send(b"Six-port board 1.0, 4 channels\r\nP4,P3,P5,P6\r\n")

    def _line(self, started: float) -> bytes:
        volts = self._physics.digitised(self._physics.sample(started, started + self._period))[self._detectors]
        fields = [f"{1000 * value:.3f}" for value in volts]
        if (celsius := self._physics.thermometer()) is not None:
            fields.append(f"T:{celsius:.2f} °C")
        return (",".join(fields) + "\r\n").encode()

    def serve(self, wire: Wire) -> None:
        self._boot(wire)
        held: list[bytes] = []
        release = 0.0
        while True:
            started = time.perf_counter()
            while (left := started + self._period - time.perf_counter()) > 0:
                wire.receive(min(left, POLL))
            fault, line = self._due(("late", *INSTRUMENT_FAULTS)), self._line(started)
            if fault == "reset":
                self._boot(wire)
            elif fault == "error":
                wire.send(b"ADC error 3\r\n")
            elif fault == "late":  # the board goes on sampling while its lines are held up
                release = started + self.lateness
            if started < release:
                held.append(line)
            elif not (self.unplugged or fault):
                self._reply(wire, b"".join([*held, line]))
                held.clear()
