"""The emulated board of our firmware: its framed requests, and the sweeps that it runs by itself."""

import re
import threading
import time
from binascii import crc_hqx
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from queue import Empty, SimpleQueue

from sixport_daq.drivers.waiting import wait_until
from sixport_daq.sim.emulators.board_parts import BoardParts, is_averaging, numbers_in
from sixport_daq.sim.emulators.wire import POLL
from sixport_daq.sim.physics import Physics

_LONGEST_REQUEST = 63
_LONGEST_SWEEP, _UNLOCKED, _LOCK_TIMEOUT, _SILENCE = 64, 16, 0.02, 2.0  # steps; a flag; seconds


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
    return (sequence, words) if 0 < (sequence := numbers_in([first])[0]) < 65_536 else (0, ["ERR SEQUENCE"])


@dataclass
class _Sweep:
    sequence: int
    count: int
    settling: float
    averaging: list[str]
    leads: bool | None  # None with no partner
    done: int = 0
    tuned: bool = False


class EmulatedAdc(BoardParts):
    """An Uno, with 2.56 V too. With `source`, its ADF4351 feeds the junction.

    `conversion` is the time of an unpaced reading, however many samples it has. A paced one takes its true time.
    """

    serial = True

    def __init__(self, physics: Physics, detectors: Sequence[int], conversion: float, source: bool = False) -> None:
        super().__init__(physics, detectors, conversion, source)
        self.boot_time = 0.0
        self._awake = 0.0
        self.commands = {"SYNTH": self._synth, "PINS": self._pins, "ANALOG": self._analog}  # early firmware has none
        self.commands |= {"AVERAGE": self._average, "BURST": self._burst, "SWEEP": self._start_sweep}
        self.on_pulse: Callable[[int], bool] = lambda pin: False  # says whether a generator followed
        self.partner: EmulatedAdc | None = None  # wired to whichever pins a sweep names
        self.turns: SimpleQueue[bool] = SimpleQueue()  # from the partner; False if it has given up
        self._sweep: _Sweep | None = None
        self._watcher: threading.Thread | None = None
        self._sequence, self._active = 0, 0.0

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

    def _start_sweep(self, words: list[str]) -> str:
        if len(words) not in (8, 11) or not is_averaging(words[2:8]):
            return "ERR ARGUMENT"
        (count, settling), (leads, *pins) = numbers_in(words[:2]), numbers_in(words[8:] or ["1"])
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
        if self._sequence != sweep.sequence or numbers_in(words[:1]) != [sweep.done]:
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
            pin = numbers_in(words)[0]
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
