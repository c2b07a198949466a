"""One board as source, reader and switch: the real drivers, through the compiled sketch, to the chips' registers."""

from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from sixport_daq import InstrumentError
from sixport_daq.drivers.adf4351 import Adf4351, Adf4351Settings
from sixport_daq.drivers.board_pins import BoardPins, PinSettings
from sixport_daq.drivers.serial_adc import AdcSettings, SerialAdc
from sixport_daq.sim.emulators.wire import Server
from tests.drivers.firmware.board import Board, build
from tests.helpers import needs_pty

pytestmark = [pytest.mark.firmware, needs_pty]
VOLTS = [0.2, 0.4, 0.6, 0.8]


@contextmanager
def one_board(command):
    with ExitStack() as stack:
        board = stack.enter_context(closing(Board(command, lambda: VOLTS)))
        server = Server(board, pty=True)
        stack.callback(server.join)
        stack.callback(server.stop)
        rig, port = SimpleNamespace(board=board), {"driver": "", "port": server.address, "timeout": 20}
        board.on_output = lambda *output: setattr(rig, "output", output)
        board.on_pins = lambda *pins: setattr(rig, "pins", pins)

        def opened(driver):
            stack.enter_context(closing(driver)).open()
            return driver

        rig.source = opened(Adf4351(Adf4351Settings(**port, reference=25e6)))
        rig.switch = lambda pins: opened(BoardPins(PinSettings(**port, pins=pins, duts={"a": "0" * len(pins)})))
        rig.reader = lambda **keys: closing(opened(SerialAdc(AdcSettings(**port, adc="internal", **keys))))
        yield rig


def test_the_chip_gives_the_frequency_that_is_recorded(board_command):
    edges = [35e6, 68.75e6, 2.2e9 - 1, 2.2e9, 2.4e9 + 1500, 3.6e9, 4.4e9]
    with one_board(board_command) as rig:
        for count, hertz in enumerate([*edges, *np.geomspace(35.1e6, 4.39e9, 21).tolist()]):
            level = (-4, -1, 2, 5)[count % 4]
            rig.source.tune(hertz, level)
            if not count:
                assert rig.output[0] == 0
                rig.source.set_output(True)
            assert rig.output == (pytest.approx(rig.source.nearest_frequency(hertz), abs=1e-3), level)
            assert rig.output[0] == pytest.approx(hertz, rel=1e-6)
            assert not rig.source.status()
        rig.source.set_output(False)
        assert rig.output[0] == 0  # powered down, not just muted


def test_a_restart_stops_the_source_and_shows_in_both_drivers(board_command):
    with one_board(board_command) as rig:
        switch = rig.switch([2, 9])
        switch.select("01")
        rig.source.tune(2.4e9, -4)
        rig.source.set_output(True)
        rig.board.restart()
        with pytest.raises(InstrumentError, match="restarted"):
            for _ in range(3):
                rig.source.status()
        switch.open()
        assert (rig.output[0], rig.pins, switch.position()) == (0, (0, 0), None)


@pytest.mark.parametrize(("board", "ranges"), [("uno", [1.1, 5]), ("mega", [1.1, 2.56, 5]), ("leonardo", [2.56, 5])])
def test_each_board_has_its_references_and_pins(board_command, tmp_path, board, ranges):
    with one_board(board_command if board == "uno" else build(tmp_path, board, board_command[0])) as rig:
        rig.source.tune(433.92e6, 2)
        rig.source.set_output(True)
        assert rig.output == (pytest.approx(433.92e6, abs=1e-3), 2)
        rig.switch([9, 4, 6]).select("101")
        assert rig.pins == (0b10_0101_0000, 0b10_0100_0000)
        rig.board.thermometer = lambda: 31.0
        for volts, rig.board.sensor in [(1.1, "lm35"), (2.56, "tmp36"), (5, "thermistor")]:
            with rig.reader(range=volts, samples=4, thermometer=rig.board.sensor) as reader:
                reader.trigger()
                assert not rig.source.status()  # its reply comes after the reading's
                if volts in ranges:
                    assert reader.read() == pytest.approx(VOLTS, abs=volts / 500)
                    assert reader.temperature() == pytest.approx(31, abs=0.3)
                else:
                    with pytest.raises(InstrumentError, match=r"Leonardo or Micro 2\.56 V.*`range`"):
                        reader.read()
