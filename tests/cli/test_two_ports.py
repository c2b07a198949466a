import pytest

from sixport_daq import InputError, TwoPortSweep
from sixport_daq.cli.output import Adjustment
from tests.helpers import sixport
from tests.results.sweeps import sweep_of
from tests.results.two_ports import device, two_port_of


def test_plot(here):
    two_port_of(device(), reciprocal=True).save("x.csv")
    two_port_of(device(forward=0.6)).save("known.s2p")
    run = sixport("plot", "x.csv", "--reference", "known.s2p", "--kind", "group-delay")
    assert (run.status, (here / "x.group-delay.png").exists()) == (0, True)
    for words in ("S21: insertion loss 3.098 dB", "group delay 1 ns", "taken to equal S21", "0.1000 in S21"):
        assert words in run.out
    assert "no plot 'circles' of a two-port" in sixport("plot", "x.csv", "--kind", "circles").err


def test_the_overview_shows_each_parameter_in_its_place():
    panels = two_port_of(device()).plot().axes
    losses = {axes.get_title(): axes.lines[0].get_ydata()[0] for axes in panels if "loss" in axes.get_ylabel()}
    assert losses == pytest.approx({"S11": 13.98, "S21": 3.1, "S12": 20, "S22": 10.46}, abs=0.01)


def test_adjustments_name_their_port(here):
    (sweep := two_port_of(device())).save("a,b.s2p")
    adjusted = Adjustment("1=30,5ps, 2=40ps", "2=a,b.s2p", None)(sweep)
    assert isinstance(adjusted, TwoPortSweep)
    assert adjusted.s == pytest.approx(sweep.extend_port(30.5e-12, 1).extend_port(40e-12, 2).deembed("a,b.s2p", 2).s)
    for option in ("3=1ns", "1=1ns,1=2ns", "1="):
        with pytest.raises(InputError, match="once at most"):
            Adjustment(option, None, None)(sweep)
    with pytest.raises(InputError, match="no port 2"):
        Adjustment("2=1ns", None, None)(sweep_of(0))
