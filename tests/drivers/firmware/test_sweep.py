"""The board's own sweep, through the rig. Input 0 tells where the source truly is, so a shifted point shows."""

from contextlib import ExitStack, closing, contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from sixport_daq import SixportWarning
from sixport_daq.core.flags import flag_names
from sixport_daq.drivers import Generator
from sixport_daq.drivers.adf4351 import Adf4351, Adf4351Settings
from sixport_daq.drivers.pair import DetectorPair
from sixport_daq.drivers.serial_adc import AdcSettings, SerialAdc
from sixport_daq.drivers.tap import Session, in_session
from sixport_daq.loop.rig import Rig
from sixport_daq.sim.emulators.wire import Server
from tests.drivers.firmware.board import Board
from tests.drivers.firmware.test_protocol import framed
from tests.helpers import needs_pty

pytestmark = [pytest.mark.firmware, needs_pty, pytest.mark.filterwarnings("error::sixport_daq.SixportWarning")]
GRID = np.linspace(0.3e9, 4.3e9, 12).tolist()
BIAS, VOLTS_PER_GHZ, VOLTS_PER_STEP = 0.05, 0.2, 0.05


class Spoilt(Board):
    """Each of `faults` is a text, and what becomes of the first line that holds it, in either direction."""

    def __init__(self, command):
        self.faults, self.lines, self.hertz = [], [], 0.0
        super().__init__(command, lambda: [BIAS] * 4)
        self.on_output = lambda hertz, _: setattr(self, "hertz", hertz)

    def _spoil(self, data):
        lines = data.splitlines(keepends=True)
        self.lines += lines
        for at, line in enumerate(lines):
            if self.faults and self.faults[0][0] in line:
                lines[at] = self.faults.pop(0)[1](line)
        return b"".join(lines)

    def serve(self, wire):
        receive, send = lambda seconds: self._spoil(wire.receive(seconds)), lambda data: wire.send(self._spoil(data))
        super().serve(SimpleNamespace(receive=receive, send=send))

    def count(self, text):
        return sum(text in line for line in self.lines)


class Pulsed(Generator):
    """The harness's generator, with a list of seven."""

    settling, longest_list, takes_pulses = 0.0005, 7, True

    def __init__(self, board):
        self.board, self.steps, self.flags = board, [], []

    def tune(self, frequency, level):
        self.load_list([(frequency, level)], False)

    def set_output(self, on):
        self.on = on

    def load_list(self, steps, pulsed):
        self.steps, self.first = steps, self.board.step
        offset = VOLTS_PER_STEP * (GRID.index(steps[0][0]) - self.first)
        self.board.volts = lambda: [BIAS + offset] + [BIAS] * 3

    def list_position(self):
        return min(self.board.step - self.first, len(self.steps) - 1)


def plug_in(stack, command):
    board = stack.enter_context(closing(Spoilt(command)))
    server = Server(board, pty=True)
    stack.callback(server.join)
    stack.callback(server.stop)
    board.port = {"driver": "", "port": server.address, "timeout": 20}
    return board


def reader_on(board, **keys):
    return SerialAdc(AdcSettings(**board.port, **{"adc": "internal", "samples": 1} | keys))


def source_on(board):
    board.slope = VOLTS_PER_GHZ
    return Adf4351(Adf4351Settings(**board.port, reference=25e6, settling=0.0002))


@contextmanager
def bench(command, pulsed=False, **keys):
    with ExitStack() as stack:
        board = plug_in(stack, command)
        if pulsed:
            board.source, board.slope, keys = False, VOLTS_PER_STEP, {"trigger_pin": 5}
        rig = Rig(Pulsed(board) if pulsed else source_on(board), reader_on(board, **keys), 5)
        yield board, stack.enter_context(closing(rig))


def swept(rig, repeats=1, grid=GRID):
    course = rig.course([(hertz, -4.0) for hertz in grid], repeats)
    with rig.switching_off():
        return [row for hertz in grid for row in rig.read("dut", hertz, -4.0, repeats, course=course)]


def assert_in_place(rows, repeats=1, channel=0):
    assert [row.frequency for row in rows] == pytest.approx(np.repeat(GRID, repeats))
    assert [(row.values[channel] - BIAS) / VOLTS_PER_GHZ for row in rows] == pytest.approx(
        np.repeat(GRID, repeats) / 1e9, abs=0.03
    )
    assert not any(row.flags for row in rows)


@pytest.mark.parametrize(
    ("keys", "repeats"), [({}, 6), ({"adc": "ads1115", "range": 1.024, "dummy_read": True}, 1), ({"mains": 60}, 1)]
)
def test_each_point_is_read_at_its_frequency(board_command, keys, repeats):
    with bench(board_command, **keys) as (board, rig):
        assert_in_place(swept(rig, repeats), repeats)
        assert (board.count(b" AT "), board.hertz) == (len(GRID) * repeats, 0)


def drop_a_byte(line):
    return line[:9] + line[10:]


@pytest.mark.parametrize("text", [b" STEP 5 ", b" AT 5 "])
def test_a_spoilt_line_is_found_and_read_again(board_command, text):
    with bench(board_command) as (board, rig):
        for spoil in (drop_a_byte, lambda line: b"", lambda line: line * 2):
            board.faults = [(text, spoil)]
            with pytest.warns(SixportWarning, match="read again"):
                assert_in_place(swept(rig))


def test_runs_get_shorter_on_a_bad_link_and_then_end(board_command):
    with bench(board_command) as (board, rig), pytest.warns(SixportWarning, match="read again"):
        board.faults = [(b" AT 0 ", drop_a_byte)] * 3
        assert_in_place(swept(rig))
    assert [line.split()[2] for line in board.lines if b" SWEEP " in line] == [b"12", b"12", b"4"]


def test_a_pll_that_does_not_lock_flags_its_points(board_command):
    with bench(board_command) as (board, rig):
        board.unlocked = True
        assert {flag_names(row.flags) for row in swept(rig, grid=GRID[:3])} == {("unlocked",)}
        board.unlocked = False
        below_the_vco = lambda line: framed(line.split(b" STEP")[0] + b" STEP 4 2 100 0 2 0 0")  # noqa: E731
        board.faults = [(b" STEP 4 ", below_the_vco)]
        assert [at for at, row in enumerate(swept(rig)) if row.flags] == [4]


@pytest.mark.parametrize(
    ("lost", "doubled", "cause"),
    [(0, 0, ""), (3, 0, "did not follow"), (0, 5, "at step 6 of its list after 5"), (4, 2, "did not follow")],
    ids=["sound", "lost", "doubled at the list's end", "one of each"],
)
def test_pulses_never_shift_the_frequencies(board_command, lost, doubled, cause):
    with bench(board_command, pulsed=True) as (board, rig):
        board.lost_pulse, board.doubled_pulse = lost, doubled
        with pytest.warns(SixportWarning, match=cause) if cause else nullcontext():
            rows = swept(rig, 2)
        assert [round((row.values[0] - BIAS) / VOLTS_PER_STEP) for row in rows] == sorted([*range(len(GRID))] * 2)
        assert not board.count(b" READ ")


def test_two_boards_keep_step(board_command):
    with ExitStack() as stack:
        follower, leader = boards = [plug_in(stack, board_command) for _ in range(2)]
        follower.source, follower.volts = False, lambda: [BIAS + VOLTS_PER_GHZ * leader.hertz / 1e9] + [BIAS] * 3
        for board, other in (boards, boards[::-1]):  # pin 7 of each goes to pin 6 of the other
            board.on_pins = lambda driven, high, other=other: setattr(other, "partner", (high | ~driven) >> 7 & 1)
        rig = Rig(source_on(leader), DetectorPair([reader_on(board, partner_pins=(7, 6)) for board in boards]), 5)
        rig.channels = 8
        rows = swept(stack.enter_context(closing(rig)))
        assert [board.count(b" AT ") for board in boards] == [len(GRID)] * 2
    assert_in_place(rows, channel=0)
    assert_in_place(rows, channel=4)


def test_ctrl_c_stops_it_at_once(board_command):
    class Interrupt(Session):
        def hear(self, link, kinds, action):
            kind, data = action()
            if b" AT 0 " in data:
                raise KeyboardInterrupt
            return kind, data

    with bench(board_command, samples=32) as (board, rig):
        with in_session(Interrupt()), pytest.raises(KeyboardInterrupt):
            swept(rig)
        assert (board.hertz, board.count(b"ERR STOPPED"), rig.rf_may_be_on) == (0, 1, False)
        assert board.count(b" AT ") < len(GRID) / 2


@pytest.mark.parametrize("count", [2, 3], ids=["between runs", "within one"])
def test_a_silent_host_leaves_the_source_off(board_command, count):
    lines = [b"SWEEP %d 0 internal 5000 1 0 0 0" % count, b"STEP 0 2 200 0 2 0 0", b"STEP 1 2 201 0 2 0 0"]
    with closing(Spoilt(board_command)) as board:
        board.run(framed(b"1 READ internal 5000 1"), 30_000)
        board.run(b"".join(framed(b"2 " + line) for line in lines), 1_900_000)
        assert board.hertz == 2.5125e9
        board.run(b"noise\n" * (count == 2), 200_000)
        assert board.hertz == 0
