"""The LibreCAL's driver against what its firmware does with lines, names and files."""

import socket
from contextlib import closing, contextmanager

import numpy as np
import pytest

from sixport_daq import InstrumentError
from sixport_daq.drivers.librecal import LibreCal, LibreCalSettings
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import needs_pty


@contextmanager
def unit_and_driver(bench, pty=False):
    with EmulatedLab(bench, switch="librecal", pty=pty) as lab:
        settings = LibreCalSettings(**lab.tables["switch"], timeout=1, duts={"a": "through-2"})
        with closing(LibreCal(settings)) as driver:
            yield lab.switches[0], driver


@pytest.mark.parametrize("pty", [False, pytest.param(True, marks=needs_pty)])
@pytest.mark.parametrize(
    ("identity", "line_end"),
    [
        ("LibreCAL,LibreCAL,5mE4Uo9KLDEA,0.3.0", b"\n"),
        ("LibreCAL,LibreCAL,5mE4+o9K/DEA,0.3.0", b"\n"),
        ("LibreCAL,LibreCAL,5mE4Uo9KLDEA,0.2.3", b"\r\n"),
        ("LibreCAL_5mE4+o9K/DEA", b"\r\n"),
    ],
)
def test_each_firmware_is_known_and_switches(bench, identity, line_end, pty):
    with unit_and_driver(bench, pty) as (unit, driver):
        unit.identity, unit.line_end = identity, line_end
        driver.open()
        for position in driver.positions:
            driver.select(position)
            assert driver.position() == position
    assert (driver.identity, unit.relays.moves, unit.errors) == (identity, 6, [])


def test_a_half_written_command_is_not_carried_out(bench):
    with unit_and_driver(bench) as (unit, driver):
        unit.half_written = b":PORT 1 OPEN"
        driver.open()
        assert (driver.position(), unit.relays.moves) == (None, 0)


def test_a_refused_or_lost_command_is_reported(bench):
    with unit_and_driver(bench) as (unit, driver):
        driver.open()
        for fault, message in [
            ("error", "':PORT 1 OPEN' gives 'ERROR'"),
            ("deaf", "no proper reply to ':PORT 1 OPEN'"),
        ]:
            unit.inject(fault)
            with pytest.raises(InstrumentError, match=message):
                driver.select("open")


def test_coefficients_are_read_in_linear_time_and_a_wrong_digit_is_caught(bench):
    with unit_and_driver(bench) as (unit, driver):
        driver.open()
        frequency, s = driver.stored("through-2")
        assert unit.rows_parsed <= 4 * len(frequency)
        assert np.abs(s - unit.relays.paths["through-2"].parts[0][0].s_matrix(frequency)).max() < 0.005
        unit._noise = lambda: b"7"
        unit.inject("garble", after=10)
        with pytest.raises(InstrumentError, match=r"GET\? FACTORY P12_THROUGH 8"):
            driver.stored("through-2")


def test_the_emulator_runs_only_the_last_line_of_a_write(bench):
    with EmulatedLab(bench, switch="librecal") as lab:
        port = int(lab.tables["switch"]["port"].split(":")[-1])
        with socket.create_connection(("127.0.0.1", port), timeout=5) as client:
            client.sendall(b":PORT 1 OPEN\r\n:PORT? 1\r\n")
            assert client.recv(99) == b"NONE\r\n"
