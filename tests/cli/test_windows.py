"""What Windows does differently, acted out on this system."""

import io
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from sixport_daq import Reflectometer
from sixport_daq.cli import console, main
from sixport_daq.drivers import manual


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("real_console", [False, True])
def test_nul_is_not_taken_for_an_operator(here, monkeypatch, capsys, real_console):
    kernel = Mock(**{"GetStdHandle.return_value": 7, "GetConsoleMode.return_value": real_console})
    windows = SimpleNamespace(platform="win32", stdin=Terminal(), stderr=sys.stderr)
    monkeypatch.setattr("ctypes.WinDLL", lambda _: kernel, raising=False)
    for module in (console, manual):
        monkeypatch.setattr(module, "sys", windows)
    monkeypatch.setattr(sys, "stdin", Terminal())
    with pytest.raises(SystemExit) as end:
        main(["calibrate", "--bench", "sim", "--frequency", "2.4GHz", "-o", "x.cal"])
    assert (end.value.code, "press Enter" in capsys.readouterr().err) == (2 * real_console, real_console)


def test_a_script_can_print_a_point_to_a_pipe(bench, calibration, monkeypatch):
    with Reflectometer(bench.generator, bench.detectors, calibration, level=-3) as meter:
        point = meter.measure("2.4 GHz")
    assert "Γ" in str(point)
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(point, flush=True)
    assert b"Gamma = " in pipe.buffer.getvalue()
