import re
import shlex

import pytest
import typer.main

from sixport_daq.cli import _app
from sixport_daq.cli.jobs import EXAMPLES, JOBS
from tests.helpers import sixport

COMMANDS = typer.main.get_command(_app).commands


def test_every_command_is_listed_once_under_its_job():
    text = sixport("--help").out
    assert sorted(re.findall(r"^  ([a-z-]+)  +[A-Z]", text.partition("Set up a bench:")[2], re.M)) == sorted(COMMANDS)
    assert all(f"{job}:" in text for job in JOBS) and "..." not in text.partition("Options:")[2]


@pytest.mark.parametrize("name", COMMANDS)
def test_its_help_has_an_example_whose_options_it_takes(name):
    assert f"  {EXAMPLES[name]}\n" in sixport(name, "--help").out
    assert not COMMANDS[name].make_context(name, shlex.split(EXAMPLES[name])[2:]).args
