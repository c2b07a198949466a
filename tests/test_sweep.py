"""What can be done with results."""

from dataclasses import replace

import numpy as np
import pytest
import skrf

from sixport_daq import InputError, Limits, Sweep
from sixport_daq.sim import Antenna
from sixport_daq.summary import distance_to_fault, largest_difference
from tests.helpers import random_gamma

FREQUENCY = np.linspace(2.2e9, 2.7e9, 101)
COVARIANCE = np.array([[4, 1], [1, 1]]) * 1e-6


def sweep_of(gamma, frequency=FREQUENCY, flags=0):
    count = len(frequency)
    budget, names = {"noise": np.tile(COVARIANCE, (count, 1, 1))}, np.full(count, "$a_$ <b>", dtype=object)
    blank = np.zeros(count)
    return Sweep(
        frequency, gamma + 0j * blank, budget, flags + blank.astype(int), names, blank, blank, np.zeros((count, 4))
    )


@pytest.fixture
def fixture(here):
    s = np.array([[0.1j, 0.8], [0.8, -0.2]]) * np.exp(-1j * FREQUENCY / 1e9)[:, None, None]
    (network := skrf.Network(frequency=skrf.Frequency.from_f(FREQUENCY, unit="Hz"), s=s)).write_touchstone("fixture")
    return network


def test_port_extension_deembedding_and_another_impedance(fixture):
    bare = sweep_of(Antenna(delay=0)(FREQUENCY))
    assert sweep_of(Antenna()(FREQUENCY)).extend_port("60 ps").gamma == pytest.approx(bare.gamma)
    assert sweep_of((fixture ** bare.to_network()).s.ravel()).deembed("fixture.s2p").gamma == pytest.approx(bare.gamma)
    (network := bare.to_network()).renormalize(75)
    assert bare.renormalize("75 Ω").gamma == pytest.approx(network.s.ravel())
    assert bare.renormalize(75).impedance == pytest.approx(bare.impedance)


def test_the_uncertainty_is_carried_along(fixture):
    scattered = 0.3 + np.random.default_rng(0).multivariate_normal([0, 0], COVARIANCE, 5000) @ [1, 1j]
    result = sweep_of(scattered, np.full(5000, 2.4e9)).extend_port("30 ps").deembed("fixture.s2p").renormalize(25)
    scatter = np.cov(result.gamma.real, result.gamma.imag)
    assert result.covariance[0] == pytest.approx(scatter, abs=0.05 * scatter.max())
    assert len(result.metadata["operations"]) == 3


def test_resonance_and_bandwidth():
    resonance = sweep_of(Antenna(2.4412e9, 50, 20)(FREQUENCY)).summary()["resonance"]
    assert resonance["frequency"] == pytest.approx(2.4412e9, abs=2e5)
    assert resonance["bandwidth"] == pytest.approx(2.4412e9 / 20 * 2 / 3, rel=0.005)
    assert sweep_of(Antenna(2.1e9)(FREQUENCY)).summary()["resonance"] is None
    assert sweep_of(random_gamma(np.random.default_rng(0), 101, 0.03)).summary()["resonance"] is None


def test_no_resonance_or_bandwidth_rests_on_flagged_points():
    gamma = Antenna()(FREQUENCY)
    assert sweep_of(gamma, flags=(FREQUENCY > 2.42e9) & (FREQUENCY < 2.6e9)).summary()["resonance"] is None
    gamma[54] = np.nan
    resonance = sweep_of(gamma, flags=np.isnan(gamma)).summary()["resonance"]
    assert resonance["frequency"] == pytest.approx(2.44e9, abs=2e5)
    assert (resonance["low"], resonance["bandwidth"]) == (pytest.approx(2.393e9, abs=1e6), None)


def test_distance_to_fault():
    metres, size = distance_to_fault(sweep_of(0.3 * np.exp(-4j * np.pi * FREQUENCY * 7.5 / (0.66 * 299_792_458))), 0.66)
    assert (metres[size.argmax()], size.max()) == pytest.approx((7.5, 0.3), abs=0.005)
    with pytest.raises(InputError, match="evenly spaced"):
        distance_to_fault(sweep_of(0.3, np.geomspace(1e9, 2e9, 9)), 1)


def test_the_largest_difference_from_a_reference_on_another_grid():
    gamma, other = Antenna()(FREQUENCY), np.linspace(2.3e9, 3e9, 333)
    gamma[[3, 50]] += [0.5, 0.02]
    assert largest_difference(sweep_of(gamma), sweep_of(Antenna()(other), other)) == pytest.approx(
        (0.02, 2.45e9), rel=1e-3
    )


@pytest.mark.parametrize("kind", ["overview", "smith", "return-loss", "vswr", "impedance", "fault"])
def test_plots_show_the_name_as_text_and_the_flags(here, kind):
    sweep = sweep_of(Antenna()(FREQUENCY), flags=np.arange(101) == 9)
    figure = sweep.plot("x.png", kind=kind, reference=sweep_of(Antenna(q=19)(FREQUENCY)))
    texts = " ".join(text.get_text() for axes in figure.axes for text in [*axes.get_legend().texts, axes.title])
    assert "$a_$ <b>" in texts
    assert "flagged" in texts
    assert "Largest difference" in figure.get_suptitle()
    assert (here / "x.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("gamma", [0, 1, -1.01, np.nan])
@pytest.mark.parametrize("points", [1, 5])
def test_extreme_results_can_be_plotted(here, gamma, points):
    assert len(sweep_of(gamma, FREQUENCY[:points]).plot("x.svg").axes) == 4


@pytest.fixture
def limits(here):
    def load(rule, head=""):
        (here / "limits.toml").write_text(f'{head}\n[[limit]]\nstart = "2.42 GHz"\nstop = "2.46 GHz"\n{rule}')
        return Limits.load("limits.toml")

    return load


def test_limits_pass_and_fail(limits):
    sweep = sweep_of(Antenna()(FREQUENCY))
    assert limits('min_return_loss = "10 dB"\nmax_vswr = 1.5').check(sweep)
    assert "max_vswr = 1.3 fails at 2.42 GHz" in limits("max_vswr = 1.3").check(sweep).failures[0]
    assert not limits('max_return_loss = "20 dB"').check(sweep)
    flagged = replace(sweep, flag_bits=(FREQUENCY == 2.44e9) * 1)
    assert limits("max_vswr = 2").check(flagged).failures == ("flagged points at 2.44 GHz",)


def test_a_guard_band_fails_what_passes_by_less_than_its_uncertainty(limits):
    close, rule = sweep_of(0.099), 'min_return_loss = "20 dB"'
    assert (limits(rule).check(close).passed, limits(rule).check(close).marginal) == (True, 9)
    assert not limits(rule, "guard_band = true").check(close)


def test_limits_that_could_not_fail_are_refused(limits):
    with pytest.raises(InputError, match="does not cover limit 1"):
        limits("max_vswr = 2").check(sweep_of(0, FREQUENCY[:48]))
    with pytest.raises(InputError, match="return loss is positive here"):
        limits('min_return_loss = "-10 dB"')
    with pytest.raises(InputError, match="a limit needs"):
        limits("")
