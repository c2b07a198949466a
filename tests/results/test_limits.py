"""Pass or fail against a mask."""

import re
from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import InputError, Limits
from sixport_daq.sim import Antenna
from tests.results.sweeps import FREQUENCY, sweep_of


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


@pytest.mark.parametrize(
    "megahertz",
    [
        [2420, 2422, 2458, 2460],
        [*range(2420, 2436), *range(2442, 2461)],
        [2300, *range(2430, 2461)],
        [2400, 2401, 2402, 2450, 2451, 2452, 2460],
        [2420, 2500],
    ],
)
def test_a_limit_does_not_pass_over_a_stretch_with_no_points(limits, megahertz):
    sweep = sweep_of(0.01, np.array(megahertz) * 1e6)
    with pytest.raises(InputError, match=r"no points from 2\.\d+ GHz to") as refusal:
        limits("max_vswr = 2").check(sweep)
    assert limits("max_vswr = 2\n" + re.search('max_step = ".*"', str(refusal.value))[0]).check(sweep)


def test_even_logarithmic_and_segmented_sweeps_cover_a_limit_unless_it_asks_for_more(limits):
    segments = np.unique([*np.linspace(2.2e9, 2.44e9, 25), *np.linspace(2.44e9, 2.5e9, 61)])
    for grid in (FREQUENCY[::5], np.geomspace(1e9, 3e9, 201), segments):
        assert limits("max_vswr = 2").check(sweep_of(0.01, grid))
        with pytest.raises(InputError, match="no points from"):
            limits('max_vswr = 2\nmax_step = "5 MHz"').check(sweep_of(0.01, grid))


@pytest.mark.parametrize("budget", [{}, {"total": np.full((101, 2, 2), np.nan)}])
def test_a_guard_band_fails_data_with_no_uncertainty(limits, budget):
    sweep = replace(sweep_of(0.01), budget=budget)
    assert limits("max_vswr = 2").check(sweep)
    assert "needs an uncertainty" in limits("max_vswr = 2", "guard_band = true").check(sweep).failures[0]


def test_a_lone_point_does_not_close_a_hole(here):
    (here / "limits.toml").write_text('[[limit]]\nstart = "1 GHz"\nstop = "2 GHz"\nmax_vswr = 2')
    grid = np.array([*range(1000, 1051, 10), 1500, *range(1900, 2001, 10)]) * 1e6
    with pytest.raises(InputError, match=r"no points from 1\.05 GHz to 1\.5 GHz"):
        Limits.load("limits.toml").check(sweep_of(0.01, grid))
