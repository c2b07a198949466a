"""The compression point, against amplifiers whose own is known."""

from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import InputError
from sixport_daq.core.flags import Flag
from sixport_daq.core.power import DB, power_of
from sixport_daq.core.results import Points
from sixport_daq.results.sweep import sweep_of
from sixport_daq.summaries.words import summary_text

# The loss in dB, of the power over that at the 1 dB point: Rapp's with p = 1, 2 and 4.
KNEES = [lambda x, p=p: 10 / p * np.log10(1 + (10 ** (p / 10) - 1) * x**p) for p in (1, 2, 4)]


def amplifier(incident, knee=KNEES[1], at=-10.0, noise=0.0, random=None, absolute=True):
    """With 20 dB of gain, and `noise` in dB."""
    incident = np.array(incident, dtype=float)
    zero, s = 0 * incident, np.zeros((len(incident), 2, 2), dtype=complex)
    gain = 20 - knee(10 ** ((incident - at) / 10)) + (random.normal(0, noise, len(s)) if noise else 0)
    s[:, 1, 0] = 10 ** (gain / 20) * 1j
    covariance = np.eye(8) * (abs(s[:, 1, :1, None]) * max(noise, 1e-3) / 2 / DB) ** 2
    power = power_of(incident, s[:, 0, 0], covariance[:, :2, :2], zero + 1e-8, np.zeros((len(s), 2)), absolute)
    columns = zero.astype(int), np.full(len(s), "amp", dtype=object), zero, zero
    return sweep_of(Points(zero + 2.4e9, s, {"noise": covariance}, *columns, level=incident + 10, power=power))


@pytest.mark.parametrize("knee", KNEES)
def test_it_is_found_with_an_honest_uncertainty(knee):
    random, errors = np.random.default_rng(0), []
    for _ in range(60):
        at, levels = random.uniform(-12, -8), np.arange(random.uniform(-35, -21), -4, random.uniform(0.5, 2))
        [found] = amplifier(levels, knee, at, 0.03, random).compression()
        errors.append([(found.input - at) / found.u_input, (found.output - at - 19) / found.u_output])
        assert found.u_input < 0.4 and abs(found.gain - 20) < 4 * found.u_gain
    assert np.all(np.abs(np.sqrt(np.mean(np.square(errors), axis=0)) - 0.85) < 0.45)


def test_it_is_never_extrapolated():
    [short], [late] = (amplifier(levels).compression() for levels in (range(-30, -10), range(-13, 0)))
    assert np.isnan([short.input, short.output, late.input, late.gain]).all()
    assert "falls by only 0.6" in short.note and "Start lower" in late.note


def test_flagged_points_do_not_count():
    sweep = amplifier(range(-30, 0))
    [found] = replace(sweep, flag_bits=Flag.SATURATED * (sweep.power.incident > -12)).compression()
    assert np.isnan(found.input) and "flagged" in found.note


def test_the_summary_starts_with_it_and_gives_no_relative_power_as_dbm():
    first, relative = (
        summary_text(amplifier(range(-30, 0), absolute=absolute).summary()).splitlines()[0]
        for absolute in (True, False)
    )
    assert (
        first.startswith("'amp' at 2.4 GHz: 1 dB compression at -10.0") and "dBm out; small-signal gain 20.0" in first
    )
    assert "compression at a level of 0.0 dBm;" in relative


def test_an_amplifier_has_a_gain_and_no_negative_loss():
    text = summary_text(amplifier(range(-30, 0)).summary())
    assert "S21: gain 19.9999 dB at 2.4 GHz and -20 dBm" in text and "S12: insertion loss" in text


def test_it_takes_two_ports_and_several_levels():
    with pytest.raises(InputError, match="several levels"):
        amplifier([-20]).compression()
    with pytest.raises(InputError, match="dual six-port"):
        amplifier([-20, -10]).s11.compression()
