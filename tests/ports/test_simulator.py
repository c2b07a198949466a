"""The simulated bench and its emulated lab, with one six-port and with two."""

from contextlib import closing

import numpy as np
import pytest

from sixport_daq.config.bench import Bench
from sixport_daq.drivers import Switch
from sixport_daq.drivers.registry import make_driver
from sixport_daq.files.toml import read_toml
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab

AT = np.array([2.4e9])
MICROWATTS = {
    1: [34.163212, 141.58627, 23.397242, 44.945321],
    2: [8.6183627, 25.276423, 8.8929037, 3.157157, 7.8083236, 21.491441, 1.1812472, 9.425531],
}


def make(ports, **options):
    return (SimulatedBench, SimulatedDualBench)[ports - 1](**options)


def at_the_ports(bench):
    physics = physics_of(bench)
    return physics.presented(physics.now.device, physics.now.joints, AT)[0]


def test_a_seed_keeps_its_readings_with_all_effects(ports):
    bench = make(ports, detector="power", seed=3, effects="student")
    bench.generator.set_output(True)
    if bench.feed:
        bench.feed.select("2")
    bench.generator.tune(2.4e9, -5)
    assert 1e6 * np.array(bench.detectors.read()) == pytest.approx(MICROWATTS[ports], rel=1e-7)


def test_each_load_of_the_switch_is_seen_through_its_own_path(ports):
    bench = make(ports, switch=True)
    switch, relays = bench.switching["switch"], bench.switching["switch"].relays
    for name, position in (relays.standards | relays.duts).items():
        switch.select(position)
        load = relays.load(position, AT)
        assert (relays.connected, bench.truth(AT)) == (name, pytest.approx(load))
        assert np.abs(at_the_ports(bench) - relays.paths[position](AT, load)).max() < 0.003  # the contacts
        delayed = load * np.exp(-4j * np.pi * AT * 188e-12)
        assert 0.005 < np.abs(at_the_ports(bench) - delayed).max() < 0.4  # the paths' spread, loss and mismatch


def test_a_standard_by_hand_takes_only_a_duts_place(ports):
    bench = make(ports, switch=True)
    switch, standards, duts = bench.switching.values()
    physics_of(bench).attach(lambda hertz: 0.5 * switch.relays.load(standards["short"], hertz))
    for position, size in ((duts["spare"], 0.5), (standards["short"], 1)):
        switch.select(position)
        assert np.abs(bench.truth(AT)).max() == size


@pytest.mark.parametrize("kind", ["board-pins", "mini-circuits"])
def test_an_emulated_switch_moves_the_relays_and_not_the_feed(ports, kind, here):
    bench = make(ports, **({"states": 16} if ports == 2 else {}))
    with EmulatedLab(bench, switch=kind) as lab:
        (here / "bench.toml").write_text(lab.bench_file(), encoding="utf-8")
        wired = read_toml("bench.toml", Bench).switch
        with closing(make_driver(Switch, wired)) as driver:
            driver.open()
            for name, position in (wired.standards | wired.duts).items():
                driver.select(position)
                assert (driver.position(), lab.relays.connected) == (position, name)
    assert not bench.feed or bench.feed.position() == "1"
