"""The compiled sketch on an emulated Uno, as an instrument that a pseudo-terminal can carry."""

import shutil
import subprocess
import time
from pathlib import Path

import numpy as np

from sixport_daq.sim.emulators.board_parts import sensor_volts
from sixport_daq.sim.emulators.wire import Instrument
from tests.helpers import sixport

ARDUINO_MK = Path("/usr/share/arduino/Arduino.mk")
MAKEFILE = f"ARDUINO_LIBS = Wire\nCPPFLAGS += -DDECIMAL_DIG=__DECIMAL_DIG__\ninclude {ARDUINO_MK}\n"
# The processor, and the lines that choose the board. simavr has no USB host, so the Leonardo talks on its UART.
BOARDS = {
    "uno": ("atmega328p", ""),
    "mega": ("atmega2560", "BOARD_SUB = atmega2560\n"),
    "leonardo": ("atmega32u4", "CPPFLAGS += -DHOST=Serial1\n"),
}
BUS = {"present": 0, "missing": 1, "stuck": 2, "restart": 3}


def missing_tools():
    files = (ARDUINO_MK, Path("/usr/include/simavr/sim_avr.h"), Path("/usr/include/libelf.h"))
    missing = [tool for tool in ("avr-gcc", "gcc", "make") if not shutil.which(tool)]
    return missing + [file.name for file in files if not file.exists()]


def _run(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr


def build(folder, board="uno", harness=None):
    """From the sketch that `sixport firmware` writes. Returns the command that runs the board."""
    assert sixport("firmware", folder).status == 0
    sketch, (processor, lines) = folder / "sixport_adc", BOARDS[board]
    (sketch / "Makefile").write_text(f"BOARD_TAG = {board}\n{lines}{MAKEFILE}")
    _run(["make", "-j2"], sketch)
    if not harness:
        harness = folder / "board"
        _run(["gcc", "-O2", Path(__file__).with_suffix(".c"), "-o", harness, "-lsimavr", "-lelf", "-lm"], folder)
    return [harness, next(sketch.glob("build-*/*.elf")), processor]


class Board(Instrument):
    """`volts` gives the four inputs. `on_output` is told what leaves the ADF4351: Hz, or 0 for nothing, and dBm."""

    serial = True

    def __init__(self, command, volts):
        super().__init__()
        self.volts, self.ads1115, self.drift, self._restarting = volts, "present", 0.0, False
        self.ads1015, self.thermometer = False, lambda: None
        self.hum, self.mains, self.memory = 0.0, 50.0, 0.0  # peak volts, Hz, and the share of the conversion before
        self.source, self.unlocked, self.sensor, self.on_output = True, False, "thermistor", lambda hertz, dbm: None
        self.on_pins = lambda driven, levels: None
        self.partner, self.lost_pulse, self.doubled_pulse = -1, 0, 0  # the level of pin 6, if wired; counted from 1
        self.slope = 0.0  # volts on input 0 for each GHz of the ADF4351, or each step of the generator
        self.step, self.seconds = 0, 0.0  # of the generator on pin 5; and on the board's clock
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1)
        while (line := self._process.stdout.readline()) != "ready\n":
            assert line, "simavr did not start"
        assert b"BOOT" in b"".join(self.run(b"") for _ in range(5))

    def restart(self):
        self._restarting = True

    def run(self, data, microseconds=4000):
        bus, self._restarting = BUS["restart" if self._restarting else self.ads1115], False
        celsius = self.thermometer()
        a4 = 5.0 if celsius is None else sensor_volts(self.sensor, celsius)
        inputs = " ".join(map(str, [*np.asarray(self.volts(), dtype=float), a4, self.source * (1 + self.unlocked)]))
        chips = f"{12 if self.ads1015 else 16} {celsius or 'nan'}"
        faults = f"{self.drift} {self.hum} {self.mains} {self.memory}"
        wires = f"{self.partner} {self.lost_pulse} {self.doubled_pulse} {self.slope} {microseconds}"
        self._process.stdin.write(f"{bus} {chips} {faults} {inputs} {wires} {data.hex() or '-'}\n")
        sent, hertz, dbm, driven, levels, step, seconds = self._process.stdout.readline().split(" ")
        self.step, self.seconds = int(step), float(seconds)
        self.on_output(float(hertz), float(dbm))
        self.on_pins(int(driven), int(levels))
        return bytes.fromhex(sent)

    def serve(self, wire):
        busy_until, line = 0.0, b""
        while True:
            data = wire.receive(0 if time.monotonic() < busy_until else 0.01)
            *whole, line = (line + self.run(data)).split(b"\n")
            for reply in whole:
                wire.send(reply + b"\n")
            answered = whole and not line and b" AT " not in whole[-1]
            busy_until = 0.0 if answered else time.monotonic() + 10 if data else busy_until

    def close(self):
        self._process.communicate(timeout=10)
