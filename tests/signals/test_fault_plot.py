"""`distance` and the plot of the distance to fault tell the same."""

import re

import numpy as np
import pytest

import sixport_daq as daq
from tests.helpers import sixport
from tests.results.sweeps import FREQUENCY, sweep_of

UNEVEN = np.geomspace(2.2e9, 2.7e9, 101)


def echo(metres, f=FREQUENCY):
    return np.exp(-4j * np.pi * f * metres / 299_792_458)


@pytest.mark.parametrize(
    ("sweep", "metres"),
    [
        (sweep_of(0.4 + 0.1 * echo(3.2)), 3.2),  # the connector reflects more than the fault
        (sweep_of(0.3 * echo(29.5)), 29.5),  # near the end of the range
        (sweep_of(0.3 * echo(3.2, UNEVEN), UNEVEN), 3.2),
        (sweep_of(np.where(np.arange(101) == 7, np.nan, 0.3 * echo(3.2))), 3.2),
    ],
)
@pytest.mark.filterwarnings("ignore:1 of the 101 points")
def test_the_plot_names_the_distance_and_has_a_peak_there(here, sweep, metres):
    axes = sweep.plot("x.svg", kind="fault").axes[0]
    named = float(re.search(r"at ([-\d.]+) m", axes.get_legend().texts[0].get_text())[1])
    assert [named, daq.distance(sweep).distance] == pytest.approx([metres] * 2, abs=1e-3)
    x, size = axes.lines[0].get_data()
    assert x[np.where(x > 1, size, 0).argmax()] == pytest.approx(metres, abs=0.02)


def test_both_commands_take_a_two_port_and_a_background(here):
    rows = [[f, g.real, g.imag, 0.9, 0, 0.9, 0, 0, 0] for f, g in zip(FREQUENCY, 0.3 * echo(0.125), strict=True)]
    np.savetxt("cable.s2p", rows, header="Hz S RI R 50")
    for command in (["distance"], ["plot", "--kind", "fault", "-o", "x.svg"]):
        run = sixport(*command, "cable.s2p", "--background", "0", "--velocity-factor", "0.8")
        assert (run.status, "S11" in run.err) == (0, True)
        assert float(re.search(r"Distance ([\d.]+) m", run.out)[1]) == pytest.approx(0.1)
    assert daq.distance(daq.TwoPortSweep.read("cable.s2p"), 0).distance == pytest.approx(0.125)
    assert "--background is for" in sixport("plot", "cable.s2p", "--background", "0").err


def test_the_plot_undoes_a_stated_loss(here):
    decibels = 2 * 8 * 0.5 * np.sqrt(FREQUENCY / FREQUENCY.mean())  # to 8 m and back, at 0.5 dB/m
    sweep = sweep_of(0.5 * 10 ** (-decibels / 20) * echo(8))
    for loss, size in ((None, 0.2), (0.5, 0.5)):
        axes = sweep.plot("x.svg", kind="fault", loss=loss).axes[0]
        (marks,) = (line for line in axes.lines if line.get_label() == "faults")
        assert max(marks.get_ydata()) == pytest.approx(size, abs=0.01)
    sweep.save("cable.s1p")
    command = "plot", "cable.s1p", "--loss", "0.5dB/m", "-o", "x.svg"
    assert sixport(*command, "--kind", "fault").status == 0
    assert "0.5 dB/m" in (here / "x.svg").read_text(encoding="utf-8")
    assert "--loss is for --kind fault" in sixport(*command).err
    assert "no background" in sixport(*command, "--kind", "fault", "--background", "cable.s1p").err
