"""Resonances of circuits, whose truth comes from their natural frequencies and not from the fit's model."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import skrf
from skrf.qfactor import Qfactor

from sixport_daq import InputError, SixportWarning, resonance
from sixport_daq.core.flags import Flag
from sixport_daq.sim.devices import Cavity
from sixport_daq.summaries.q_factors import fitted_curve
from tests.cavities import band_of, errors_of, noisy, random_cavity, truth_of
from tests.helpers import ROOT, sixport
from tests.results.sweeps import sweep_of

F = np.linspace(2.39e9, 2.5e9, 401)
LONE = Cavity(((2.45e9, 900.0, 30.0),))
NEAR = np.linspace(2.44e9, 2.46e9, 101)


def measured(device, frequency=NEAR, noise=0.002):
    return frequency, noisy(device(frequency), noise, np.random.default_rng(0))


def save(path, frequency, gamma):
    np.savetxt(path, np.column_stack([frequency, gamma.real, gamma.imag]), header="Hz S RI R 50")


def test_errors_are_as_large_as_stated():
    random, scores = np.random.default_rng(0), []
    for _ in range(40):
        cavity = random_cavity(random)
        (one,) = resonance((f := band_of(cavity, random), noisy(cavity(f), 0.01, random)))
        scores.append(np.divide(*errors_of(one, truth_of(cavity)[0])))
        assert not one.flags
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx([1] * 3, abs=0.3)


def test_two_modes_and_their_couplings():
    found = resonance(measured(Cavity(), F))
    assert [one.coupled for one in found] == ["under", "over"]
    for one, truth in zip(found, truth_of(Cavity()), strict=True):
        assert np.nanmax(abs(fitted_curve(one, F) - Cavity()(F))) < 0.005
        assert abs(one.frequency - truth[0]) < one.width / 200
        assert [one.loaded_q, one.unloaded_q] == pytest.approx(truth[1:], rel=0.01)
    assert len(resonance(measured(Cavity(), F), start="2.45GHz")) == 1


def test_scikit_rf_agrees_behind_a_short_line():
    f, gamma = measured(replace(LONE, delay=1e-10), noise=0.0005)
    peer = Qfactor(skrf.Network(frequency=skrf.Frequency.from_f(f, unit="Hz"), s=gamma), res_type="reflection")
    fit, (one,) = peer.fit(method="NLQFIT7"), resonance((f, gamma))
    assert abs(one.frequency - fit.f_L) < one.width / 500
    assert [one.loaded_q, one.unloaded_q] == pytest.approx([fit.Q_L, peer.Q_unloaded(fit)], rel=0.005)


@pytest.mark.parametrize("peak", [True, False])
def test_transmission(peak):
    """A series circuit of 150 Ω and Q 1000, in the line or across it."""

    def s21(f):
        ohms = 150 * (1 + 1000j * (f / 2.45e9 - 2.45e9 / f))
        return (100 / (100 + ohms) if peak else ohms / (ohms + 25)) * np.exp(-2j * np.pi * f * 3e-9)

    (one,) = resonance(measured(s21, noise=0.0005), "S21")
    assert [one.loaded_q, one.unloaded_q] == pytest.approx([1000 * 150 / (250 if peak else 175), 1000], rel=0.01)


@pytest.mark.parametrize(
    ("device", "reason"),
    [
        (lambda f: 0.3 + 0 * f, "noise"),
        (lambda f: 0.2 + 0.15 * np.exp(-2j * np.pi * f * 200e-9), "ripple"),
        (Cavity(((2.462e9, 900.0, 30.0),)), "end of the band"),
    ],
)
def test_none_comes_with_its_reason(device, reason):
    found = resonance(measured(device))
    assert not found
    assert reason in repr(found)


def test_doubtful_fits_are_flagged():
    (split,) = resonance(measured(Cavity(((2.4492e9, 900.0, 30.0), (2.4512e9, 900.0, 12.0)))))
    (narrow,) = resonance(measured(Cavity(((2.45003e9, 30_000.0, 30.0),)), noise=0.0002))
    assert ("misfit" in split.flags, "coarse-grid" in narrow.flags) == (True, True)


def test_an_error_common_to_all_points_does_not_average_away():
    sweep = sweep_of(measured(LONE)[1], NEAR)
    size = np.broadcast_to(0.002**2 * np.eye(2), (len(NEAR), 2, 2))
    alone, more = (resonance(replace(sweep, budget={"noise": size} | part))[0] for part in ({}, {"calibration": size}))
    assert more.u_frequency > 2 * alone.u_frequency


def test_a_flagged_point_is_left_out_and_flags_the_result():
    sweep = sweep_of(np.where(hit := np.arange(101) == 50, 0.9, measured(LONE)[1]), NEAR)
    with pytest.warns(SixportWarning, match="1 of 101 points"):
        (one,) = resonance(replace(sweep, flag_bits=hit * int(Flag.SATURATED)))
    assert (one.flags, one.unloaded_q) == (("saturated",), pytest.approx(900, rel=0.01))


def test_the_summary_and_a_map_use_the_same_fit():
    sweep = sweep_of(measured(LONE)[1], NEAR)
    (one,), summary = resonance(sweep), sweep.summary()["resonance"]
    assert summary["loaded_q"] == one.loaded_q
    assert [summary["frequency"], *sweep.resonances().frequency] == pytest.approx([one.frequency] * 2, abs=2e4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([(NEAR[:4], LONE(NEAR[:4]))], "takes 5 frequencies or more, and 4"),
        ([(NEAR, abs(LONE(NEAR)))], "magnitudes only"),
        ([(NEAR.repeat(2), LONE(NEAR.repeat(2)))], "more than once"),
        ([(NEAR, LONE(NEAR)), "S13"], "no parameter 'S13'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        resonance(*arguments)


def rows_of(path):
    return list(csv.DictReader(line for line in path.read_text(encoding="utf-8").splitlines() if line[0] != "#"))


def test_the_command(here):
    save("two.s1p", *measured(Cavity(), F))
    run = sixport("resonance", "two.s1p", "-o", "q.csv", "--plot", "q.svg")
    assert (run.status, run.out.count("Resonance at"), "2 resonances" in (here / "q.svg").read_text("utf-8")) == (
        0,
        2,
        True,
    )
    for row, stored in zip(rows_of(here / "q.csv"), rows_of(ROOT / "tests/samples/4/resonances.csv"), strict=True):
        assert list(row) == list(stored)
        assert float(row["unloaded Q"]) == pytest.approx(float(stored["unloaded Q"]), rel=0.01)
    save("none.s1p", *measured(lambda f: 0.3 + 0 * f))
    run = sixport("resonance", "none.s1p", "--json")
    assert (run.status, json.loads(run.out)["resonances"]) == (1, [])
    assert "is taken as S21" in sixport("resonance", "none.s1p", "--parameter", "S21").err
