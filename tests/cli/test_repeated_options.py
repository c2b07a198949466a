import pytest
import typer.main

from sixport_daq import TwoPortSweep
from sixport_daq.cli import _app
from tests.helpers import sixport

THRU = "# GHz RI\n1 0 0 1 0 1 0 0 0\n2 0 0 1 0 1 0 0 0\n"


def test_no_option_of_any_command_keeps_only_its_last_value(here):
    group, tried = typer.main.get_command(_app), 0
    for name, command in {"": group, **group.commands}.items():
        for option in command.params:
            if option.param_type_name == "option" and not (option.is_flag or option.count or option.multiple):
                run = sixport(*name.split(), option.opts[0], "3", option.opts[-1], "4")
                assert (run.status, f"{option.opts[0]} is given as '3' and as '4'" in run.err) == (2, True)
                tried += 1
    assert tried > 100
    assert not [*here.iterdir()]


def test_a_run_that_is_resumed_is_no_exception(here):
    assert "--points is given as" in sixport("sweep", "--resume", "-o", "x.csv", "--points=3", "--points=9").err


def test_the_same_value_again_is_harmless(here):
    (here / "a.csv").write_text("f (GHz),re,im\n1,0,0\n")
    assert sixport("plot", "a.csv", *["--kind", "vswr"] * 2, "-o", "a.svg", "--output=a.svg").status == 0


def test_each_port_may_have_its_own_option(here, monkeypatch):
    (here / "a.s2p").write_text(THRU)
    plotted = []
    monkeypatch.setattr(TwoPortSweep, "plot", lambda sweep, *_, **__: plotted.append(sweep))
    assert sixport("plot", "a.s2p", "--port-extension", "1=100ps", "--port-extension", "2=150ps").status == 0
    assert plotted[0].s[0, 1, 0] == pytest.approx(1j)
    assert "once at most" in sixport("plot", "a.s2p", "--port-extension", "1=1ps", "--port-extension", "1=2ps").err
