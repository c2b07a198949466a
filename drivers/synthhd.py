"""The Windfreak SynthHD. Its commands have no terminator and no acknowledgement, so everything is read back.

Protocol and ranges: the `windfreak` package (github.com/christian-hahn/windfreak-python, windfreak/synth_hd.py).
"""

import re
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

from sixport_daq.core.errors import InstrumentError
from sixport_daq.core.messages import Wire
from sixport_daq.drivers.interfaces import Generator
from sixport_daq.drivers.link import Linked
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.serial_link import SerialLink
from sixport_daq.drivers.settings import GeneratorSettings, Port, Timeout
from sixport_daq.drivers.waiting import pause

_OFF, _ON = "E0r0h0", "E1r1h1"
# Each of these takes over frequency or level unless it is 0.
_MODES = {
    "w": "trigger input",
    "c": "repeated sweep",
    "g": "sweep",
    "A": "AM",
    "j": "pulse",
    "D": "dual pulse",
    "/": "FM",
}
_LOCK_TIME = 0.2  # for the PLL after it is powered up


class SynthHDSettings(GeneratorSettings):
    port: Port
    output: Literal["A", "B"] = "A"
    timeout: Timeout = 2.0


@driver("synthhd", SynthHDSettings)
class SynthHD(Linked[SerialLink], Generator):
    def __init__(self, settings: SynthHDSettings) -> None:
        self._link = SerialLink("SynthHD", settings.port, 115_200, settings.timeout)
        self._channel = f"C{'AB'.index(settings.output)}"
        self._timeout = settings.timeout
        self._tuned = (0.0, 0.0)
        self.settling = Generator.settling if settings.settling is None else settings.settling
        self.settings = {"settling": self.settling, "output": settings.output}

    def open(self) -> None:
        self._link.open()
        self._link.write(self._channel + _OFF)
        # Two markers get past old replies that are still on their way.
        hardware = self._skip_to("v1", r"[ -~]*Version (1\.4|2\.)[ -~]*")
        self._skip_to("p", "[01]")
        self._link.in_step = True
        model, serial = self._ask("+-", 2)
        if not (model.isascii() and serial.isdigit()):
            raise self._link.error("garbled reply", Wire(f" {model!r}, {serial!r} to '+-'"), ". Check the cable.")
        self.identity = f"Windfreak,{model},{serial},{hardware}"
        if "Version 1.4" in hardware:
            self.frequency_range, self.level_range = (53e6, 14e9), (-80, 20)
        else:
            self.frequency_range, self.level_range = (10e6, 24e9 if "PRO" in self._ask("v2", 1)[0] else 15e9), (-70, 20)
        self._check_plain("".join(f"{mode}0" for mode in _MODES))
        self.set_output(False)

    def _check_plain(self, first: str = "") -> None:
        replies = self._ask(first + "".join(f"{mode}?" for mode in _MODES), len(_MODES))
        if active := [name for name, reply in zip(_MODES.values(), replies, strict=True) if reply != "0"]:
            raise self._link.error(
                f"its {' and '.join(active)} mode is on, so its output may not be what is asked for. "
                "Restart it, and check that nothing else controls it."
            )

    def _skip_to(self, command: str, pattern: str) -> str:
        for line in self._link.replies(command):
            if re.fullmatch(pattern, line):
                return line
        raise self._link.failed("no proper reply", command, "Check that this port is a SynthHD, version 1.4 or 2.")

    def _ask(self, commands: str, replies: int) -> list[str]:
        with self._link.exchange(self.open):
            self._link.write(self._channel + commands)
            deadline = time.perf_counter() + self._timeout
            lines = [line for _ in range(replies) if (line := self._link.read_line(deadline)) is not None]
            if len(lines) < replies:
                raise self._link.failed("no reply in time", commands, "Check its power and cable.")
            return lines

    def _as_tuned(self, commands: str, replies: int) -> list[str]:
        *others, megahertz, level = self._ask(commands + "f?W?", replies + 2)
        with suppress(ValueError):
            if abs(float(megahertz) * 1e6 - self._tuned[0]) < 1e3 and abs(float(level) - self._tuned[1]) < 0.11:
                return others
        raise self._link.gives(
            "f?W?",
            f"{megahertz!r} MHz and {level!r} dBm, not {self._tuned[0] / 1e6:.10g} and "
            f"{self._tuned[1]:g}. Check its power supply and cable.",
        )

    def tune(self, frequency: float, level: float) -> None:
        self._tuned = (frequency, level)
        self._as_tuned(f"f{frequency / 1e6:.8f}W{level:.3f}", 0)

    def set_output(self, on: bool) -> None:
        if on:
            self._check_plain()
        else:
            with suppress(InstrumentError):
                self._link.write(self._channel + _OFF)
        command = (_ON if on else _OFF) + "h?"
        if (reply := self._ask(command, 1)[0]) != str(int(on)):
            raise self._link.gives(command, f"{reply!r}. Check its power supply and cable.")
        deadline = time.perf_counter() + min(_LOCK_TIME, self._timeout)
        while on and self._ask("p", 1) == ["0"] and time.perf_counter() < deadline:
            pause(0.005)

    def status(self) -> Sequence[str]:
        locked, levelled, on = replies = self._as_tuned("pVh?", 3)
        if on != "1" or not {locked, levelled} <= {"0", "1"}:
            raise self._link.gives("pVh?", f"{replies}: RF is off or the reply is garbled. Check its power supply.")
        return [flag for flag, reply in (("unlocked", locked), ("unlevelled", levelled)) if reply == "0"]
