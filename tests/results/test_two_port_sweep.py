from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import InputError, Limits, SixportWarning
from sixport_daq.core.flags import Flag
from tests.results.sweeps import sweep_of
from tests.results.two_ports import FREQUENCY, device, scattered, two_port_of


@pytest.fixture
def fixtures(here):
    networks = [two_port_of(device(delay=delay, forward=0.9) + 0.05).to_network() for delay in (0.2e-9, 0.5e-9)]
    for name, network in zip(("left", "right"), networks, strict=True):
        network.write_touchstone(name)
    return networks


def test_adjustments_agree_with_scikit_rf(fixtures):
    (left, right), bare = fixtures, two_port_of(device())
    network = bare.to_network()
    measured = two_port_of((left**network ** right.flipped()).s)
    assert measured.deembed("left.s2p", 1).s == pytest.approx((network ** right.flipped()).s)
    assert measured.deembed("right.s2p", 2).deembed("left.s2p", 1).s == pytest.approx(bare.s)
    assert two_port_of((left**network ** left.flipped()).s).deembed("left.s2p").s == pytest.approx(bare.s)
    network.renormalize(75)
    assert bare.renormalize("75 ohm").s == pytest.approx(network.s)
    lead = np.exp(2j * np.pi * FREQUENCY * 0.3e-9)[:, None, None]
    assert bare.extend_port("0.3 ns", 2).s == pytest.approx(bare.s * lead ** np.array([[0, 1], [1, 2]]))
    assert bare.extend_port("0.3 ns").s == pytest.approx(bare.s * lead**2)
    with pytest.raises(InputError, match="1 or 2"):
        bare.extend_port("1 ns", 0)
    with pytest.warns(SixportWarning, match="not reciprocal"):
        replace(bare, reciprocal=True).deembed("left.s2p", 1)


def test_the_whole_covariance_is_carried_along(fixtures):
    frequency = np.full(4000, 2.4e9)
    sweep = two_port_of(scattered(device(frequency)), frequency)
    moved = sweep.extend_port("30 ps", 1).deembed("right.s2p", 2).renormalize(25)
    parts = np.column_stack([moved.s11.gamma, moved.s21.value, moved.s12.value, moved.s22.gamma]).view(float)
    whitened = np.linalg.solve(np.linalg.cholesky(moved.covariance.mean(axis=0)), parts.T)
    assert np.cov(whitened) == pytest.approx(np.eye(8), abs=0.1)


def test_loss_and_delay_lie_within_their_uncertainty():
    frequency = np.random.default_rng(2).permutation(np.geomspace(1e9, 3e9, 1500))
    through = two_port_of(scattered(device(frequency)), frequency).s21
    low, high = through.interval("insertion_loss")
    assert np.mean((low < 3.098) & (high > 3.098)) == pytest.approx(0.95, abs=0.02)
    assert np.median(through.gain) == pytest.approx(-3.098, abs=0.01)
    assert not hasattr(through, "vswr")
    for aperture in (1, 5):
        found = through.group_delay(aperture)
        assert np.std((found.delay - 1e-9) / found.uncertainty) == pytest.approx(1, abs=0.1)
        assert not found.flag_bits.any()


@pytest.mark.parametrize("degrees", [150, 200, 330])
def test_a_step_too_coarse_to_unwrap_is_pointed_out(degrees):
    sweep = two_port_of(device(delay=degrees / 360 / 25e6))
    with pytest.warns(SixportWarning, match="too coarse to unwrap the phase at 2.2 GHz to 2.7 GHz"):
        assert set(sweep.s21.group_delay().flags) == {("coarse-grid",)}
    assert sweep.summary()["parameters"]["S21"]["group_delay"] is None


def test_a_delay_has_the_flags_of_the_points_it_rests_on():
    s = device()
    s[10, 1, 0], s[15] = 1e-4, np.nan
    flags = two_port_of(s, flags=Flag.WEAK * (np.arange(21) == 3)).s21.group_delay().flags
    assert [n for n in range(21) if flags[n]] == [2, 3, 4, 9, 10, 11, 14, 15, 16]
    assert (flags[2], flags[9], "no-value" in flags[14]) == (("weak",), ("noisy",), True)


def limits_of(here, *lines, top=""):
    (here / "limits.toml").write_text("\n".join([top, "[[limit]]", 'start = "2.3 GHz"', 'stop = "2.5 GHz"', *lines]))
    return Limits.load("limits.toml")


@pytest.mark.parametrize(
    ("key", "port", "name", "holds", "fails"),
    [
        ("max_insertion_loss", 1, "S21", 3.2, 3),
        ("min_insertion_loss", 2, "S12", 19, 21),
        ("min_gain", 1, "S21", -3.2, -3),
        ("min_return_loss", 1, "S11", 13, 15),
        ("min_return_loss", 2, "S22", 10, 11),
    ],
)
def test_limits(here, key, port, name, holds, fails):
    good, bad = (
        limits_of(here, f'{key} = "{bound} dB"', f"port = {port}").check(two_port_of(device()))
        for bound in (holds, fails)
    )
    assert (good.passed, good.marginal) == (True, 0)
    assert bad.failures[0].startswith(f"{name}: {key} = {fails} fails at 2.3 GHz to 2.5 GHz")


def test_a_stop_band_below_the_noise_does_not_pass_a_guard_band(here):
    sweep, line = two_port_of(device(forward=1e-4)), 'min_insertion_loss = "70 dB"'
    assert limits_of(here, line).check(sweep).marginal == 9
    assert "within the uncertainty" in limits_of(here, line, top="guard_band = true").check(sweep).failures[0]


def test_limits_that_cannot_be_meant(here):
    with pytest.raises(InputError, match="insertion loss is positive"):
        limits_of(here, 'min_insertion_loss = "-40 dB"')
    for lines in (['max_gain = "1 dB"'], ["max_vswr = 2", "port = 2"]):
        with pytest.raises(InputError, match="takes a two-port's results"):
            limits_of(here, *lines).check(sweep_of(0))
