"""Incident and absorbed power through pyvisa, against the simulator's truth."""

import numpy as np
import pytest

from tests.control.dual import dual_bench_file, dual_calibration
from tests.ports.test_live_power import GRID, calibrated

pytestmark = [
    pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning"),
    pytest.mark.parametrize("ports", [1, 2]),
]


def measure(vna, frequency, level):
    vna.query(f"FREQ:STAR {frequency};STOP {frequency};:SWE:POIN 1;:SOUR:POW {level};:INIT;*OPC?")
    return [vna.query_ascii_values(f"CALC:DATA:POW:{node}?")[0] for node in ("INC", "ABS", "INC:UNC", "ABS:UNC")]


def true_incident(bench, frequency, level):
    return np.ravel(bench.true_power(frequency, level).incident)[0]


def test_absolute_power_is_true_within_its_uncertainty(serve, here, ports):
    served = serve("sim" if ports == 1 else dual_bench_file(here), calibrated(ports))
    incident, absorbed, u_incident, u_absorbed = measure(vna := served.open(), GRID[0], -4)
    true = true_incident(served.bench, GRID[0], -4)
    share = 1 - abs(served.bench.truth(np.array(GRID[:1])).ravel()[0]) ** 2
    assert abs(incident - true) < 3 * u_incident < 0.3
    assert abs(absorbed - true - 10 * np.log10(share)) < 3 * u_absorbed < 0.3
    assert (vna.query("CALC:DATA:POW:SCAL?"), vna.query("SYST:ERR?")) == ("ABS", '+0,"No error"')


def test_relative_power_follows_the_level_and_says_what_it_is(serve, here, calibration, ports):
    served = serve("sim", calibration) if ports == 1 else serve(dual_bench_file(here), dual_calibration())
    vna, true = served.open(), true_incident(served.bench, 2.4e9, -3) - true_incident(served.bench, 2.4e9, -9)
    step = np.subtract(measure(vna, 2.4e9, -3), measure(vna, 2.4e9, -9))
    assert step[:2] == pytest.approx([true, true], abs=0.05)
    assert vna.query("CALC:DATA:POW:SCAL?") == "REL"
    assert vna.query("SYST:ERR?").startswith('-231,"Data questionable;power is relative')
