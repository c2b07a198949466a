"""The student's bench file names its frequency, and then nothing else does."""

import json
import re
from contextlib import closing
from pathlib import Path

import pytest

from sixport_daq.benches.opening import load_bench
from sixport_daq.control.controller import Controller
from sixport_daq.drivers import manual
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import ROOT, sixport

pytestmark = pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")


def test_init_offers_every_shipped_example():
    text = re.sub(r"[\s│]", "", sixport("init", "--help").out)
    assert [path.stem for path in (ROOT / "config").glob("*/*.toml") if path.stem not in text] == []


def test_no_command_needs_the_frequency_and_the_operator_only_switches(here, monkeypatch):
    bench, questions = SimulatedBench(), []

    def operator(question):
        questions.append(question)
        physics_of(bench).change(on="RF on" in question)

    monkeypatch.setattr(manual, "ask_on_console", operator)
    assert sixport("init", "--bench", "student").status == 0
    assert load_bench("bench.toml").generator.frequency_range == (2.4e9, 2.4e9)
    with EmulatedLab(bench, "mxg", "serial-adc") as lab:  # the text stream would take half a second a reading
        lab.tables["generator"] = {"driver": "manual", "frequency": "2.45 GHz", "level": "-3 dBm", "settling": "20 ms"}
        physics_of(bench).change(frequency=2.45e9, level=-3, on=True)
        Path("bench.toml").write_text(lab.bench_file(), encoding="utf-8")
        checked = sixport("check", "-v")
        assert (checked.status, "At 2.45 GHz" in checked.out) == (0, True), checked.out
        made = sixport("calibrate", "--bench", "bench.toml", "--kit", "kit.toml", "-o", "c.cal")
        assert (made.status, "no repeats" in made.err) == (0, False)
        on = ("--bench", "bench.toml", "--cal", "c.cal")
        point = json.loads(sixport("measure", *on, "--json").out)
        assert abs(complex(point["re"], point["im"]) - bench.truth(2.45e9)[0]) < 4 * point["uncertainty"]
        for command in (["sweep"], ["monitor", "--count", "1"]):
            assert sixport(*command, *on).out.count(",2450000000,") == 1
        assert sixport("verify", "check", *on).status == 0
        other = sixport("measure", "2.4GHz", *on)
        assert (other.status, "fixed at 2.45 GHz" in other.err) == (2, True)
        with closing(Controller("bench.toml", None, None)) as controller:
            assert controller.state["settings"]["start"] == controller.state["settings"]["stop"] == 2.45e9
    assert set(questions) == {"Switch RF off, then press Enter.", "Switch RF on, then press Enter."}
