"""Emulated microcontroller boards: the request/reply ADC, and one that streams text."""

import math
import re
import threading
import time
from binascii import crc_hqx
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from queue import Empty, SimpleQueue

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.drivers.waiting import wait_until
from sixport_daq.sim.emulators.wire import INSTRUMENT_FAULTS, POLL, Instrument, RequestReply, Wire
from sixport_daq.sim.physics import Physics

_LONGEST_REQUEST = 63
# By name: the ranges in mV, the code at full scale, and the lowest code.
CONVERTERS = {
    "ads1115": ((256, 512, 1024, 2048, 4096, 6144), 32_768, -32_768),
    "internal": ((1100, 2560, 5000), 1024, 0),
}
_CONVERSION_TIME = {"ads1115": 0.0016, "internal": 0.00012}  # seconds, as the compiled firmware takes in simavr
_MOST_LATE = 0.0005  # seconds by which a paced conversion may miss its instant
_SWITCH_PINS = 0b11_1111_1100  # 2 to 9
_LONGEST_SWEEP, _UNLOCKED, _LOCK_TIMEOUT, _SILENCE = 64, 16, 0.02, 2.0  # steps; a flag; seconds
_ANALOG_SAMPLES, _SUPPLY = 64, 5.0  # volts
SYNTH_REFERENCE, SYNTH_ATTENUATION = 25e6, 8.0  # Hz; dB, of the pad and filter behind it
# A 10 kΩ thermistor with B = 3950 K: its ohms at each 10 °C from 0, as makers tabulate them.
_THERMISTOR = (33_620, 20_175, 12_535, 8_037, 5_301, 3_588, 2_486, 1_760, 1_270)


def sensor_volts(sensor: str, celsius: float) -> float:
    """The thermistor is below a resistor of 10 kΩ."""
    if sensor != "thermistor":
        return 0.01 * celsius + 0.5 * (sensor == "tmp36")
    ohms = math.exp(np.interp(celsius, range(0, 90, 10), np.log(_THERMISTOR)))
    return _SUPPLY * ohms / (ohms + 10_000)


def _numbers(words: list[str]) -> list[int]:
    """-1 for a word that is none."""
    return [int(word) if re.fullmatch("[0-9]{1,5}", word) else -1 for word in words]


def _has_range(words: list[str]) -> bool:
    return words[0] in CONVERTERS and _numbers(words)[1] in CONVERTERS[words[0]][0]


def _framed(sequence: int, text: str) -> str:
    body = f"{sequence} {text}"
    return f"{body}*{crc_hqx(body.encode(), 0xFFFF):04X}\n"


def _unframed(line: str) -> tuple[int, list[str]]:
    """The sequence number and the words; or 0 and an error."""
    if len(line) > _LONGEST_REQUEST:
        return 0, ["ERR TOO_LONG"]
    frame = re.fullmatch(r"(.*)\*([0-9A-F]{4})", line, re.DOTALL)
    if not frame or crc_hqx(frame[1].encode("latin-1"), 0xFFFF) != int(frame[2], 16):
        return 0, ["ERR CHECKSUM"]
    first, *words = frame[1].split(" ")
    return (sequence, words) if 0 < (sequence := _numbers([first])[0]) < 65_536 else (0, ["ERR SEQUENCE"])


def _is_averaging(words: list[str]) -> bool:
    if len(words) != 6 or not _has_range(words):
        return False
    samples, dummy, hertz, periods = _numbers(words[2:])
    paced = hertz in (50, 60) and 1 <= periods <= 2000
    return 1 <= samples <= 1024 and dummy in (0, 1) and (paced or hertz == periods == 0)


@dataclass
class _Sweep:
    sequence: int
    count: int
    settling: float
    averaging: list[str]
    leads: bool | None  # None with no partner
    done: int = 0
    tuned: bool = False


class EmulatedAdc(RequestReply):
    """An Uno, with 2.56 V too. With `source`, its ADF4351 feeds the junction.

    `conversion` is the time of an unpaced reading, however many samples it has. A paced one takes its true time.
    """

    serial = True

    def __init__(self, physics: Physics, detectors: Sequence[int], conversion: float, source: bool = False) -> None:
        super().__init__()
        self._physics, self._detectors, self._conversion = physics, list(detectors), conversion
        self.ads1115 = "present"  # or "missing", or "stuck" for a bus that is held low
        self.ads1015 = False  # in the ADS1115's place: 12 bits, at the top of the same register
        self.boot_time = 0.0
        self._awake = 0.0
        self._dither = np.random.default_rng(0)
        self.source, self.unlocked = source, False
        self.sensor = "thermistor"  # or "tmp36" or "lm35", on any analogue input that is asked for
        self.commands = {"SYNTH": self._synth, "PINS": self._pins, "ANALOG": self._analog}  # early firmware has none
        self.commands |= {"AVERAGE": self._average, "BURST": self._burst, "SWEEP": self._start_sweep}
        self.on_pulse: Callable[[int], bool] = lambda pin: False  # says whether a generator followed
        self.partner: EmulatedAdc | None = None  # wired to whichever pins a sweep names
        self.turns: SimpleQueue[bool] = SimpleQueue()  # from the partner; False if it has given up
        self._sweep: _Sweep | None = None
        self._watcher: threading.Thread | None = None
        self._sequence, self._watched, self._active = 0, False, 0.0
        self.on_pins: Callable[[int, int], None] = lambda driven, levels: None  # told of each change, as bit masks
        self._synth_on = self._in_range = False
        self._driven = self._levels = 0

    def misconfigure(self) -> None:
        self._synth(["1", "100", "0", "2", "0", "3"])

    def _synth(self, words: list[str]) -> str:
        if len(words) == 6:
            r, whole, fraction, modulus, halvings, power = _numbers(words)
            dividers = 1 <= r <= 1023 and 75 <= whole <= 65_535 and 2 <= modulus <= 4095 and 0 <= fraction < modulus
            if not (dividers and 0 <= halvings <= 6 and 0 <= power <= 3):
                return "ERR ARGUMENT"
            self._watched = False
            if not self.source:
                return "ERR NO_SYNTH"
            vco = SYNTH_REFERENCE / r * (whole + fraction / modulus)
            self._synth_on, self._in_range = True, 2.2e9 <= vco <= 4.4e9
            level = 3 * power - 4 - SYNTH_ATTENUATION
            self._physics.change(frequency=vco / 2**halvings, level=level, on=self._in_range)  # mute until locked
        elif words == ["OFF"]:
            self._synth_on = self._watched = False
            if self.source:
                self._physics.change(on=False)
        elif words:
            return "ERR ARGUMENT"
        return f"OK {int(self._synth_on)} {int(self._synth_on and self._in_range and not self.unlocked)}"

    def _pins(self, words: list[str]) -> str:
        if words:
            mask, levels = _numbers(words) if len(words) == 2 else (-1, -1)
            if min(mask, levels) < 0 or levels & ~mask:
                return "ERR ARGUMENT"
            if mask & ~_SWITCH_PINS:
                return "ERR PIN"
            self._driven, self._levels = self._driven | mask, self._levels & ~mask | levels
            self.on_pins(self._driven, self._levels)
        return f"OK {self._driven} {self._levels}"

    def wire(self, pins: Sequence[int], move: Callable[[str, bool], None]) -> None:
        """`move` is told their levels, like "01", and if they are driven. Those that float are pulled down."""
        others = self.on_pins

        def follow(driven: int, levels: int) -> None:
            others(driven, levels)
            move("".join(str(levels >> pin & 1) for pin in pins), bool(driven))

        self.on_pins = follow
        follow(0, 0)

    def _analog(self, words: list[str]) -> str:
        if len(words) != 2 or (pin := _numbers(words)[0]) < 0 or words[1] not in ("supply", "internal"):
            return "ERR ARGUMENT"
        if pin > 4:
            return "ERR PIN"
        celsius, millivolts = self._physics.thermometer(), 5000 if words[1] == "supply" else 1100
        volts = _SUPPLY if celsius is None else sensor_volts(self.sensor, celsius)
        exact = volts * 1000 / millivolts * 1024 + self._dither.normal(0, 0.6, _ANALOG_SAMPLES)
        return f"OK {int(np.clip(np.floor(exact), 0, 1023).sum())} {millivolts}"

    def _restart(self) -> str:
        if self._sweep:
            self._end_sweep(self._sweep, "ERR STOPPED")
        self._synth(["OFF"])
        self._driven = self._levels = 0
        self.on_pins(0, 0)
        self._awake = time.perf_counter() + self.boot_time
        return _framed(0, "BOOT sixport-adc 1")

    def _answer(self, request: str, fail: bool) -> str:
        started, line = self._heard, request.replace("\r", "")
        if not line or started < self._awake:
            return ""
        sequence, words = _unframed(line)
        if fail and words and words[0] in (*self.commands, "STEP"):
            sequence, words = 0, ["ERR CHECKSUM"]
        self._sequence = sequence
        if sequence and words[:1] == ["STEP"]:
            replies = self._step(self._sweep, words[1:]) if self._sweep else ""
        else:
            replies = self._end_sweep(self._sweep, "ERR STOPPED") if self._sweep else ""
            reply = self._command(words, fail) if sequence else words[0]
            replies += _framed(sequence, reply) if reply else ""
        if sequence:
            self._active = time.perf_counter()
        return replies

    def _command(self, words: list[str], fail: bool) -> str:
        if words == ["ID"]:
            self.turns = SimpleQueue()
            return "OK sixport-adc 1 emulated"
        if words == ["TEMP"]:
            return self._temperature()
        if words and words[0] in self.commands:
            return self.commands[words[0]](words[1:])
        return self._read(words[1:], fail) if words[:1] == ["READ"] else "ERR COMMAND"

    def _is_free(self, pin: int) -> bool:
        return 0 <= pin <= 9 and bool((_SWITCH_PINS & ~self._driven) >> pin & 1)

    def _start_sweep(self, words: list[str]) -> str:
        if len(words) not in (8, 11) or not _is_averaging(words[2:8]):
            return "ERR ARGUMENT"
        (count, settling), (leads, *pins) = _numbers(words[:2]), _numbers(words[8:] or ["1"])
        if not (1 <= count <= _LONGEST_SWEEP and settling >= 0 and leads in (0, 1)):
            return "ERR ARGUMENT"
        if len({*filter(self._is_free, pins)}) < len(pins):
            return "ERR PIN"
        self._sweep = _Sweep(self._sequence, count, settling / 1e4, words[2:8], bool(leads) if pins else None)
        if not self._watcher:
            self._watcher = threading.Thread(target=self._watch, daemon=True)
            self._watcher.start()
        return ""

    def _step(self, sweep: _Sweep, words: list[str]) -> str:
        """Each is taken as it comes."""
        if self._sequence != sweep.sequence or _numbers(words[:1]) != [sweep.done]:
            return self._end_sweep(sweep, "ERR ORDER")
        if error := self._move(sweep, words[1:]):
            return self._end_sweep(sweep, error)
        locked = not sweep.tuned or self._synth([]) == "OK 1 1"
        moved = len(words) > 1 or not sweep.done
        wait_until(time.perf_counter() + sweep.settling * moved + _LOCK_TIMEOUT * (not locked))
        if sweep.leads and self.partner:
            self.partner.turns.put(True)
        if sweep.leads is False and not self._await_turn(sweep):
            return self._end_sweep(sweep, "ERR NO_PARTNER")
        self._heard = time.perf_counter()
        reply = self._average(sweep.averaging)
        if sweep.leads is False and self.partner:
            self.partner.turns.put(True)
        if sweep.leads and not self._await_turn(sweep):
            reply = "ERR NO_PARTNER"
        if reply.startswith("ERR"):
            return self._end_sweep(sweep, reply)
        *sums, flags = reply.split()[1:]
        point = _framed(sweep.sequence, f"AT {sweep.done} {' '.join(sums)} {int(flags) | _UNLOCKED * (not locked)}")
        sweep.done += 1
        return point + (self._end_sweep(sweep, "OK") if sweep.done == sweep.count else "")

    def _move(self, sweep: _Sweep, words: list[str]) -> str:
        """Returns an error, or nothing."""
        if len(words) == 6:
            sweep.tuned, reply = True, self._synth(words)
            return reply if reply.startswith("ERR") else ""
        if len(words) == 1:
            pin = _numbers(words)[0]
            return "ERR PIN" if not self._is_free(pin) else "" if self.on_pulse(pin) else "ERR NO_STEP"
        return "ERR ARGUMENT" if words else ""

    def _await_turn(self, sweep: _Sweep) -> bool:
        try:
            return self.turns.get(timeout=_SILENCE + sweep.settling)
        except Empty:
            return False

    def _end_sweep(self, sweep: _Sweep, reply: str) -> str:
        self._sweep = None
        if reply != "OK":
            self._synth(["OFF"])
            if self.partner and reply != "ERR NO_PARTNER":  # the firmware's partner is freed by the next request
                self.partner.turns.put(False)
        self._watched = self._synth_on
        return _framed(sweep.sequence, reply)

    def _watch(self) -> None:
        """Apart from the wire, which may have hung up."""
        while True:
            time.sleep(POLL)
            with self.lock:
                if not (self._sweep or self._watched):
                    self._watcher = None
                    return
                if time.perf_counter() > self._active + _SILENCE:
                    self._sweep = None
                    self._synth(["OFF"])

    def _temperature(self) -> str:
        """The register of a TMP102, which resolves a sixteenth of a kelvin."""
        if self.ads1115 == "stuck":
            return "ERR BUS"
        celsius = self._physics.thermometer()
        return "ERR NO_THERMOMETER" if celsius is None else f"OK {16 * math.floor(16 * celsius)}"

    def _codes(self, words: list[str], inputs: Array, instants: Array) -> Array:
        """Single conversions by the ADC and range that `words` start with, from seconds after the request."""
        _, top, bottom = CONVERTERS[words[0]]
        volts = self._physics.convert(np.take(self._detectors, inputs), self._heard + instants)
        exact = self._physics.bent(volts * 1000 / int(words[1]) + self._dither.normal(0, 0.6 / top, len(volts))) * top
        codes = np.clip(np.floor(exact), bottom, top - 1).astype(int)
        return np.asarray(codes & ~15 if words[0] == "ads1115" and self.ads1015 else codes)

    def _bus_error(self, converter: str) -> str:
        return {"missing": "ERR NO_ADC", "stuck": "ERR BUS"}.get(self.ads1115, "") if converter == "ads1115" else ""

    def _read(self, words: list[str], fail: bool) -> str:
        reply = self._average([*words, "1" if words[:1] == ["internal"] else "0", "0", "0"])
        return "ERR BUS" if fail and reply.startswith("OK") else reply

    def _average(self, words: list[str]) -> str:
        if not _is_averaging(words):
            return "ERR ARGUMENT"
        samples, dummy, hertz, periods = _numbers(words[2:])
        paced = hertz > 0
        if error := self._bus_error(words[0]):
            return error
        slots, span = np.arange(4 * samples), periods / hertz if paced else self._conversion
        interval, inputs = span / len(slots), np.where((slots & 4 > 0) & (not paced), 3 - slots % 4, slots % 4)
        each = _CONVERSION_TIME[words[0]] if paced else interval / (1 + dummy)
        if slots[-1] * ((1 + dummy) * each - interval) > _MOST_LATE:
            return "ERR SLOW"
        instants = np.add.outer(slots * interval, np.arange(1 + dummy) * each).ravel()
        kept = self._codes(words, inputs.repeat(1 + dummy), instants)[dummy :: 1 + dummy]
        codes = kept[np.argsort(inputs, kind="stable")].reshape(4, samples)
        _, top, bottom = CONVERTERS[words[0]]
        highest = top - (16 if words[0] == "ads1115" else 1)
        clipped = (codes >= highest).any(axis=1) | ((codes == bottom).any(axis=1) if bottom else ~codes.any(axis=1))
        reply = f"OK {' '.join(map(str, codes.sum(axis=1).tolist()))} {int(np.dot(clipped, [1, 2, 4, 8]))}"
        wait_until(self._heard + span)
        return reply

    def _burst(self, words: list[str]) -> str:
        if len(words) != 5 or not _has_range(words) or not re.fullmatch("[0-3]{1,8}", words[2]):
            return "ERR ARGUMENT"
        count, microseconds = _numbers(words[3:])
        if not (2 <= count <= 256 and 0 <= microseconds <= 60_000):
            return "ERR ARGUMENT"
        if error := self._bus_error(words[0]):
            return error
        instants = np.arange(count) * max(microseconds / 1e6, _CONVERSION_TIME[words[0]])
        codes = self._codes(words, np.resize([*map(int, words[2])], count), instants)
        wait_until(self._heard + instants[-1] + _CONVERSION_TIME[words[0]])
        return f"OK {round(1e6 * instants[-1])} {' '.join(map(str, codes.tolist()))}"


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
        volts = self._physics.digitised(self._physics.sample(started, started + self._period, self._detectors))
        fields = [f"{1000 * value:.3f}" for value in volts[self._detectors]]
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
