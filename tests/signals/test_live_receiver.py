"""The receiver on a bench that the computer times."""

import re
import shlex
import time

import numpy as np

from sixport_daq import Capture, demodulate
from sixport_daq.cli.demos import write_beacon
from sixport_daq.core.capture import Block
from sixport_daq.files.training import read_training
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.captures import received
from sixport_daq.sim.modulation import BEACON
from sixport_daq.sim.physics import Physics
from tests.helpers import ROOT, sixport


def test_the_manuals_command_receives_the_beacon(here, monkeypatch):
    write_beacon(here)
    (command,) = re.findall("sixport (demodulate --bench .*)", (ROOT / "docs/receiver.md").read_text(encoding="utf-8"))
    assert command in (here / "beacon.toml").read_text()
    clock, random, sample = [1.0], np.random.default_rng(0), Physics.sample

    def slowly(physics):
        clock[0] += random.uniform(0.005, 0.012)
        return sample(physics)

    monkeypatch.setattr(Physics, "sample", slowly)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    run = sixport(*shlex.split(command))
    assert (run.status, "warning" in run.err) == (0, False), run.err
    symbols = read_training("beacon-symbols.csv")[:150]
    assert np.abs(symbols - np.tile(BEACON.symbols, 2)[:150]).max() < 0.05


def test_a_pause_between_a_reading_and_its_time_does_little_harm():
    steps = np.full(14_000, 5e-4)
    steps[300::300] = 0.008
    stamped = np.cumsum(steps)
    values = received(SimulatedBench(), BEACON, stamped - steps + 4.3)
    block = Block(0, stamped, values, np.zeros(len(steps), dtype=int))
    capture = Capture("paused", 4, "V", 2000.0, len(steps), lambda: iter([block]))
    reception = demodulate(capture, modulation="16qam", symbol_rate=20, rolloff=0.35, training=BEACON.known)
    assert np.sqrt(np.mean(np.abs(reception.symbols[:96] - BEACON.symbols) ** 2)) < 0.02
