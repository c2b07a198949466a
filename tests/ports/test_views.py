"""Summaries, JSON, plots, the page's data and SCPI show the simulator's truth, of one port and of two."""

import json
import socket
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import Reflectometer
from sixport_daq.control.controller import Controller
from sixport_daq.core.results import joined
from sixport_daq.scpi.server import ScpiServer
from sixport_daq.web import analysis
from sixport_daq.web.uploads import Loaded
from tests.control.dual import dual_bench_file, dual_calibration
from tests.helpers import sixport

pytestmark = pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")
AT = np.array([2.4e9, 2.425e9])
CLOSE = 0.02


@pytest.fixture
def setup(ports, here, calibration):
    return [lambda: ("sim", calibration), lambda: (dual_bench_file(here), dual_calibration())][ports - 1]()


@pytest.fixture
def measured(setup, ports):
    """A sweep, and the truth by the parameter's name."""
    with Reflectometer.open(*setup) as meter:
        sweep, s = meter.sweep(frequencies=AT), meter.simulator.truth(AT).reshape(-1, ports, ports)
    return sweep, {f"S{to + 1}{source + 1}": s[:, to, source] for to in range(ports) for source in range(ports)}


def values_in(fields, name):
    own = fields.get(name, fields)
    return np.array(own["re"]) + 1j * np.array(own["im"])


def test_json_and_the_page_have_each_parameter(setup, measured):
    (bench, calibration), (sweep, truth) = setup, measured
    calibration.save("x.cal")
    run = sixport("sweep", "--bench", bench, "--cal", "x.cal", *(f"--frequency={f}" for f in AT), "--json")
    report, extended = json.loads(run.out), analysis.trace(sweep, (50e-12, 50e-12))
    assert (report["summary"]["points"], report["summary"]["flagged"]) == (2, 0)
    for name, true in truth.items():
        assert values_in(report["points"], name) == pytest.approx(true, abs=CLOSE)
        assert values_in(extended, name) == pytest.approx(true * np.exp(4j * np.pi * AT * 50e-12), abs=CLOSE)


def test_a_reference_is_compared_in_every_parameter(measured, ports):
    sweep, _ = measured
    s = sweep.s_matrix.copy()
    s[1, -1, 0] += 0.1
    (other := replace(sweep, s_matrix=s)).save(known := f"known.s{ports}p")
    sweep.save("x.csv")
    difference = analysis.difference(sweep, (0, 0), Loaded(known, other))
    assert difference == {"size": pytest.approx(0.1), "frequency": AT[1], "parameter": f"S{ports}1"}
    last = sixport("plot", "x.csv", "--kind", "vswr", "--reference", known).out.splitlines()[-1]
    assert last.endswith(f"0.1000{' in S21' * (ports - 1)} at 2.425 GHz")


@pytest.mark.parametrize("kind", ["overview", "time"])
def test_each_parameters_loss_is_plotted_in_its_place(measured, kind):
    sweep, truth = measured
    if kind == "time":
        sweep = joined([sweep[:1], replace(sweep[:1], time=sweep.time[:1] + 5)])
        truth = {name: true[[0, 0]] for name, true in truth.items()}
    losses = [axes for axes in sweep.plot().axes if "loss" in axes.get_ylabel()]
    drawn = {axes.get_title() or "S11": 10 ** (-axes.lines[0].get_ydata() / 20) for axes in losses}
    assert drawn == {name: pytest.approx(np.abs(true), abs=CLOSE) for name, true in truth.items()}
    assert losses[-1].get_xlabel() == {"overview": "Frequency (GHz)", "time": "Time (s)"}[kind]


def test_scpi_gives_each_parameter(setup, measured):
    with (
        closing(Controller(*setup, None)) as controller,
        socket.create_server(("127.0.0.1", 0)) as listener,
        closing(ScpiServer(controller, listener)),
        socket.create_connection(listener.getsockname(), timeout=60) as client,
        client.makefile() as replies,
    ):
        client.sendall(b"FREQ:STAR 2.4GHz;STOP 2.425GHz;:SWE:POIN 2;:INIT\n")
        for name, true in measured[1].items():
            client.sendall(f"SENS:DATA:CORR? {name}\n".encode())
            assert np.array(replies.readline().split(","), dtype=float).view(complex) == pytest.approx(true, abs=CLOSE)


def test_the_page_names_the_echo_and_not_the_highest_peak(measured, ports):
    """The port's own mismatch is stronger than the echo from 3 m."""
    hertz = np.linspace(2e9, 3e9, 101)
    gamma = 0.4 + 0.2 * np.exp(-4j * np.pi * hertz * 3 / 299_792_458)
    sweep = replace(measured[0][[0] * len(hertz)], frequency=hertz, s_matrix=gamma[:, None, None] * np.eye(ports))
    views = analysis.faults(sweep, (0, 0), 1.0)["ports"].values()
    assert [view["echo"] for view in views] == [pytest.approx({"x": 3, "y": 0.2, "warning": ""}, abs=1e-3)] * ports
    second = 0.1 * np.exp(-4j * np.pi * hertz * 7 / 299_792_458)
    both = replace(sweep, s_matrix=sweep.s_matrix + second[:, None, None])
    assert "second echo near 7 m" in analysis.faults(both, (0, 0), 1.0)["ports"]["S11"]["echo"]["warning"]
