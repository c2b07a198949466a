"""The dual bench against scikit-rf's own solution of the same circuit, and its effects."""

import numpy as np
import pytest
import skrf

from sixport_daq import InputError
from sixport_daq.sim.bench import SimulatedDualBench, physics_of
from sixport_daq.sim.devices import NAMED, chained, matrix
from sixport_daq.sim.feed import FeedPosition
from sixport_daq.sim.parasitics import PortCable
from tests.benches import read_two_ports

GRID = np.array([2.3e9, 2.5e9])


def test_the_waves_are_those_of_the_same_parts_wired_up_by_scikit_rf():
    bench, hertz = SimulatedDualBench(("ring", "engen"), dut="isolator", seed=3), 2.5e9
    physics, frequency = physics_of(bench), skrf.Frequency.from_f([hertz], unit="Hz")
    bench.feed.select("2")

    def part(name, s):
        return skrf.Network(frequency=frequency, s=np.array(s)[None], name=name)

    def behind(name, gamma):
        """A lossless mismatch, with a port of the circuit behind it."""
        passed = np.sqrt(1 - abs(gamma) ** 2)
        step = part(name, matrix(gamma, passed, passed, -np.conj(gamma)))
        wires.append([(skrf.circuit.Circuit.Port(frequency, f"port {name}"), 0), (step, 1)])
        return step, 0

    feed, dut = part("feed", physics.feed.s_matrix(hertz, physics.now.position)), part("dut", bench.truth(hertz)[0])
    ends, wires = [side.match * np.exp(-4j * np.pi * hertz * side.match_delay) for side in physics.six_ports], []
    wires.append([behind("source", ends[0][0]), (feed, 0)])
    for port, side in enumerate(physics.six_ports):
        junction = part(f"junction {port}", side.s_matrix(hertz, 1))
        wires += [[(feed, port + 1), (junction, 0)], [(dut, port), (junction, 1)]]
        for number in range(2, 6):
            wires.append([behind(f"{port} {number}", ends[port][number]), (junction, number)])
    expected = np.abs(skrf.circuit.Circuit(wires).network.s[0, 1:, 0]) / np.sqrt(1 - abs(ends[0][0]) ** 2)
    carrier = np.sqrt(physics.source.watts(hertz, np.array(0.0)))
    assert physics.tones(hertz, 0.0, bench.truth(hertz))[:, 0] == pytest.approx(carrier * expected, rel=1e-6)


def test_the_feed_is_passive_leaky_and_mismatched():
    feed = physics_of(SimulatedDualBench(seed=1, states=6)).feed
    s = np.array([feed.s_matrix(hertz, FeedPosition(np.arange(6), feed.slip())) for hertz in np.linspace(1e9, 18e9, 9)])
    assert np.linalg.norm(s, 2, axis=(-2, -1)).max() < 1
    assert np.abs(s[..., 1, 2]).min() > 0.01 < np.median(np.abs(s[..., 2, 2]))


def test_a_cable_reflects_alike_as_a_two_port():
    cable = PortCable(np.random.default_rng(0), 1e-9)
    assert chained(cable.s_matrix(2e9), matrix(0.7j, 0, 0, 0))[0, 0] == pytest.approx(cable(2e9, np.array(0.7j)))


def test_the_built_in_devices():
    assert all(np.linalg.norm(s(np.linspace(1e9, 4e9, 31)), 2, axis=(1, 2)).max() <= 1 for s in NAMED.values())
    decibels = {name: 20 * np.log10(np.abs(NAMED[name](np.array([2.44e9, 3.2e9])))) for name in ("filter", "isolator")}
    assert decibels["filter"][:, 1, 0] == pytest.approx([-0.75, -34.5], abs=0.5)
    assert (decibels["isolator"][0, 1, 0], decibels["isolator"][0, 0, 1]) == pytest.approx((-0.6, -22))
    with pytest.raises(InputError, match="'filter'"):
        SimulatedDualBench(dut="filtre")


@pytest.mark.parametrize("effects", [None, {"cable": 1e-9, "second_harmonic": -20, "match_shift": 0.03}])
def test_the_bulk_reader_agrees_with_the_instruments(effects):
    bench = SimulatedDualBench(effects=effects, states=3)
    readings = read_two_ports(bench, {"dut": NAMED["isolator"]}, GRID, (-3, -9))
    lit = readings[~readings.dark]
    bench.generator.set_output(True)
    for state, frequency, level, values in zip(lit.state, lit.frequency, lit.level, lit.values, strict=True):
        bench.feed.select(state)
        bench.generator.tune(frequency, level)
        assert bench.detectors.read() == pytest.approx(values, rel=0.002, abs=6e-5)


@pytest.mark.parametrize(
    ("effect", "device", "moves"),
    [("feed_repeatability", "thru", True), ("repeatability", "filter", True), ("standards_error", "filter", False)],
)
def test_what_does_not_repeat(effect, device, moves):
    def twice(effects):
        bench = SimulatedDualBench(detector="power", effects=effects)
        readings = read_two_ports(bench, dict.fromkeys("ab", NAMED[device]), GRID, standards=True)
        return readings.values[~readings.dark].reshape(2, -1)

    (first, second), ideal = twice({effect: 0.02}), twice(None)[0]
    assert np.std(first / ideal) > 0.005
    assert (np.std(first / second) > 0.005) == moves
