import numpy as np
import pytest
import skrf
from scipy.optimize import brentq
from skrf.circuit import Circuit

from sixport_daq import InputError, Junction, Reflectometer
from sixport_daq.core.designs import connect
from sixport_daq.sim import Antenna, SimulatedBench
from sixport_daq.sim.detectors import SchottkyDiodes
from sixport_daq.sim.junctions import junction
from tests.helpers import random_gamma


def test_connecting_parts_agrees_with_scikit_rf():
    random, band = np.random.default_rng(0), skrf.Frequency(1, 2, 2, "GHz")
    parts = {name: random_gamma(random, (2, 3, 3), 0.5) for name in "ab"}
    a, b = (skrf.Network(frequency=band, s=s, name=name) for name, s in parts.items())
    first, second, third = (Circuit.Port(band, f"port{n}") for n in range(3))
    circuit = Circuit([[(first, 0), (a, 0)], [(second, 0), (b, 2)], [(third, 0), (b, 1)], [(a, 1), (a, 2), (b, 0)]])
    ours = connect(parts, [[("a", 2), ("a", 3), ("b", 1)]], [("a", 1), ("b", 3), ("b", 2)])
    assert ours == pytest.approx(circuit.network.s)


@pytest.mark.parametrize(
    ("name", "sizes", "gaps"),
    [
        ("ring", [2, 2, 2], [120, 120, 120]),
        ("engen", [2**0.5, 2, 2], [90, 135, 135]),
        ("li-bosisio", [2, 2, 2], [120, 120, 120]),
    ],
)
def test_each_design_is_passive_and_near_its_ideal(name, sizes, gaps):
    s = junction(name).s
    q = Junction.from_s_matrix(s[len(s) // 2]).q_points
    angles = np.sort(np.angle(q, deg=True))
    assert np.linalg.svd(s, compute_uv=False).max() < 1.01
    assert np.abs(q) == pytest.approx(sizes, rel=0.18)
    assert np.sort(np.diff(angles, append=angles[0] + 360)) == pytest.approx(gaps, abs=10)


def test_diodes_follow_shockleys_equation_over_an_rf_cycle():
    class Nominal:
        def lognormal(self, *_):
            return 1.0

        def uniform(self, *_):
            return 1.05

    swing, slope = np.cos(np.linspace(0, 2 * np.pi, 2000, endpoint=False)), 1.05 * 0.02569
    for watts in (1e-8, 1e-5, 1e-3):

        def balance(volts, watts=watts):
            across = np.sqrt(100 * watts) * swing - volts * (1 + 25 / 1e5)
            return 3e-6 * np.expm1(across / slope).mean() - volts / 1e5

        assert SchottkyDiodes(Nominal())(np.full(4, watts))[0] == pytest.approx(brentq(balance, 0, 1), rel=1e-3)


def test_the_same_seed_gives_the_same_readings_and_too_much_power_saturates():
    def reading(seed, level=-3):
        bench = SimulatedBench(seed=seed)
        bench.generator.tune(2.4e9, level)
        bench.generator.set_output(True)
        return bench.detectors.read()

    assert reading(1) == reading(1) != reading(2)
    assert max(reading(1, 15)) == 0.256


def test_a_users_junction_and_dut_files(here):
    network, frequency = junction("li-bosisio"), np.linspace(2e9, 3e9, 81)
    band = skrf.Frequency.from_f(frequency, unit="Hz")
    (here / "lab").mkdir()
    skrf.Network(frequency=band, s=network.resampler()(frequency)).write_touchstone("lab/mine")
    skrf.Network(frequency=band, s=Antenna(q=5)(frequency)).write_touchstone("lab/dut")
    (here / "lab/bench.toml").write_text('[simulator]\njunction = "mine.s6p"\ndut = "dut.s1p"')
    with Reflectometer.open("lab/bench.toml") as meter:
        assert meter.measure(2.51e9).gamma == pytest.approx(Antenna(q=5)(2.51e9), abs=0.003)


def test_unknown_parts_get_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'engen'"):
        SimulatedBench("engin")
