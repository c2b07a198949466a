"""The compiled sketch on an emulated Uno, as an instrument that a pseudo-terminal can carry."""

import shutil
import subprocess
import time
from pathlib import Path

import numpy as np

from sixport_daq.sim.emulators.wire import Instrument
from tests.helpers import sixport

ARDUINO_MK = Path("/usr/share/arduino/Arduino.mk")
MAKEFILE = f"BOARD_TAG = uno\nARDUINO_LIBS = Wire\nCPPFLAGS += -DDECIMAL_DIG=__DECIMAL_DIG__\ninclude {ARDUINO_MK}\n"
BUS = {"present": 0, "missing": 1, "stuck": 2, "restart": 3}


def missing_tools():
    files = (ARDUINO_MK, Path("/usr/include/simavr/sim_avr.h"), Path("/usr/include/libelf.h"))
    missing = [tool for tool in ("avr-gcc", "gcc", "make") if not shutil.which(tool)]
    return missing + [file.name for file in files if not file.exists()]


def build(folder):
    """From the sketch that `sixport firmware` writes. Returns the command that runs the board."""
    assert sixport("firmware", folder).status == 0
    sketch = folder / "sixport_adc"
    (sketch / "Makefile").write_text(MAKEFILE)
    harness = ["gcc", "-O2", Path(__file__).with_suffix(".c"), "-o", folder / "board", "-lsimavr", "-lelf", "-lm"]
    for command in (["make", "-j2"], harness):
        done = subprocess.run(command, cwd=sketch, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    return [folder / "board", next(sketch.glob("build-*/*.elf"))]


class Board(Instrument):
    """`volts` gives the four inputs."""

    serial = True

    def __init__(self, command, volts):
        super().__init__()
        self.volts, self.ads1115, self.drift, self._restarting = volts, "present", 0.0, False
        self.ads1015, self.thermometer = False, lambda: None
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1)
        while (line := self._process.stdout.readline()) != "ready\n":
            assert line, "simavr did not start"
        assert b"BOOT" in b"".join(self._step(b"") for _ in range(5))

    def restart(self):
        self._restarting = True

    def _step(self, data):
        bus, self._restarting = BUS["restart" if self._restarting else self.ads1115], False
        inputs = " ".join(map(str, np.asarray(self.volts(), dtype=float)))
        chips = f"{12 if self.ads1015 else 16} {self.thermometer() or 'nan'}"
        self._process.stdin.write(f"{bus} {chips} {self.drift} {inputs} {data.hex() or '-'}\n")
        return bytes.fromhex(self._process.stdout.readline())

    def serve(self, wire):
        busy_until = 0.0
        while True:
            data = wire.receive(0 if time.monotonic() < busy_until else 0.01)
            sent = self._step(data)
            wire.send(sent)
            busy_until = 0.0 if sent.endswith(b"\n") else time.monotonic() + 10 if data else busy_until

    def close(self):
        self._process.communicate(timeout=10)
