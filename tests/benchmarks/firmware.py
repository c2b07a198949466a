"""The board's own sweep: the real drivers and the compiled sketch, timed by simavr's clock.

The board runs only while the drivers wait for it, so the computer and USB cost nothing here.
"""

from contextlib import closing

import numpy as np

from sixport_daq.drivers.adf4351 import Adf4351, Adf4351Settings
from sixport_daq.drivers.serial_adc import AdcSettings, SerialAdc
from sixport_daq.drivers.tap import Session, in_session
from sixport_daq.loop.rig import Rig
from tests.benchmarks.timing import Figure
from tests.drivers.firmware.board import Board, build, missing_tools

POINTS, SETTLING = 401, 0.0001
LOCK = 1 / 300  # of the harness's ADF4351
CONVERSIONS = 8 * 13 / 125e3  # four inputs, each with a dummy read, of 13 cycles of the ADC's clock
BYTE = 10 / 115_200
BANDS = [(2.2e9, 2.7e9), (35e6, 4.4e9), (430e6, 440e6)]


class Lockstep(Session):
    def __init__(self, board):
        self.board, self.sent, self.bytes = board, b"", 0

    def say(self, link, kind, text, action):
        if kind == ">":
            self.sent += self.board.run(text.encode(), 0)

    def hear(self, link, kinds, action):
        while b"\n" not in self.sent:
            self.sent += self.board.run(b"", 100)
        line, _, self.sent = self.sent.partition(b"\n")
        self.bytes += (len(line) + 1) * (b" AT " in line)
        return "<", line


def timed_sweep(command, band, sweeps):
    """Seconds from RF on to RF off, and the bytes of the points' lines."""
    port, grid = {"driver": "", "port": "simavr", "boot_time": 60}, np.linspace(*band, POINTS).tolist()
    source = Adf4351(Adf4351Settings(**port, reference=25e6, settling=SETTLING))
    reader = SerialAdc(AdcSettings(**port, adc="internal", samples=1, sweeps=sweeps))
    with (
        closing(Board(command, lambda: [0.1] * 4)) as board,
        in_session(wire := Lockstep(board)),
        closing(Rig(source, reader, 5)) as rig,
    ):
        board.slope = 0.2
        rig.dark("dut", grid[0])
        course, started = rig.course([(hertz, -4.0) for hertz in grid], 1), board.seconds
        with rig.switching_off():
            rows = [rig.read("dut", hertz, -4.0, course=course)[0] for hertz in grid]
        assert all(not row.flags and abs(row.values[0] - 0.1 - 0.2e-9 * row.frequency) < 0.008 for row in rows)
        return board.seconds - started, wire.bytes


def on_the_board(folder):
    if missing := missing_tools():
        print(f"| The firmware's sweep | | Not measured, for want of {', '.join(missing)} | |")
        return
    command = build(folder)
    seconds, sent = np.transpose([timed_sweep(command, band, True) for band in BANDS])
    stepped, physics = timed_sweep(command, BANDS[0], False)[0], POINTS * (LOCK + SETTLING + CONVERSIONS)
    what = "The firmware's 401-point sweep in simavr's clock: an Uno's own ADC, one sample, an ADF4351"
    against = f"Conversions, settling and the points' bytes (without the bytes: {np.median(seconds) / physics:.2f})"
    yield Figure(what, against, seconds / (physics + sent * BYTE), most=1.1)
    yield Figure(
        "Its points", f"One second (stepped by the computer: {POINTS / stepped:.0f})", POINTS / seconds, least=200
    )
