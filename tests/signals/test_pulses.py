"""Γ and power inside pulses, each flag with its fault, and means over on and off."""

import json
from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import InputError, SixportWarning, Sweep, pulses, read_capture, solve, to_iq
from sixport_daq.core.capture import Block
from sixport_daq.files.captures import as_capture
from tests.benchmarks.pulses import FREQUENCY, LEVEL, OFFSET_CHANGE, RATE, WIDTH, averaged, calibrated, captured
from tests.helpers import score, sixport

pytestmark = pytest.mark.filterwarnings("error")
GAMMA = 0.5 + 0.3j


def found(detector="diode", gamma=GAMMA, **how):
    bench, calibration = calibrated(detector)
    return pulses(captured(bench, gamma, **how), calibration, rate=RATE)


def is_right(points, gamma=GAMMA):
    return (score(points, gamma).chi2 < 14).all()  # 99.9 %


@pytest.mark.parametrize(("detector", "duty"), [("diode", 0.01), ("diode", 0.5), ("log", 0.1), ("power", 0.1)])
def test_pulses_give_what_a_steady_source_does(detector, duty):
    bench, calibration = calibrated(detector)
    steady = solve(averaged(bench, GAMMA, 1), calibration, by_level=True)[0]
    result = found(detector, duty=duty, source={"droop": 0}, offset_change=OFFSET_CHANGE[detector])
    assert result.each.flags == [()] * 5
    assert not result.along.flag_bits.any()
    assert is_right(result.each)
    assert is_right(result.along)
    assert abs(result.mean.gamma - steady.gamma) < 2 * steady.uncertainty < 0.01
    assert result.mean.uncertainty < 1.2 * steady.uncertainty
    assert result.mean.power.absorbed == pytest.approx(steady.power.absorbed, abs=0.04)
    assert (result.width, result.duty) == pytest.approx((WIDTH, duty), rel=0.04)


def test_droop_and_a_load_that_changes_along_the_pulse():
    def heated(time):
        return GAMMA - 0.3 * time / WIDTH

    result = found(gamma=heated, source={"droop": 1.0})
    assert result.along.gamma == pytest.approx(heated(result.delay), abs=0.02)
    assert not result.along.flag_bits.any()
    assert result.summary()["change"] == pytest.approx(0.3 * np.ptp(result.delay) / WIDTH, rel=0.1)
    assert result.each.flags == [("unstable",)] * 5
    drooping = found(source={"droop": 1.0})
    true = calibrated("diode")[0].true_power(FREQUENCY, LEVEL - drooping.delay / WIDTH).incident
    assert drooping.summary()["droop"] == pytest.approx(np.ptp(true), abs=0.02)
    assert drooping.each.flags == [()] * 5


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_the_settling_time_follows_the_filter_and_short_pulses_are_flagged(detector):
    slow = found(detector, width=400e-6, duty=0.3, periods=2, video_bandwidth=1e4)
    assert 6 < slow.settling * 2 * np.pi * 1e4 < 16
    assert is_right(slow.each)
    for short in (found(detector, video_bandwidth=1e4), found(detector, width=2e-6, duty=0.02, video_bandwidth=None)):
        assert all("unsettled" in flags for flags in [short.mean.flags, *short.each.flags, *short.along.flags])


def test_gaps_that_are_too_short_for_the_dark_level():
    assert all("no-dark" in flags for flags in found(duty=0.88).each.flags[1:-1])


def test_cut_pulses_are_flagged_and_left_out_of_the_mean():
    bench, calibration = calibrated("diode")
    table = np.column_stack([np.arange(3600) / RATE, captured(bench, GAMMA, periods=6)])
    with pytest.warns(SixportWarning, match="a gap"):
        result = pulses(np.delete(table, slice(1490, 1510), axis=0)[300:-310], calibration)
    assert ["cut" in flags for flags in result.each.flags] == [True, False, True, False, False, True]
    assert result.mean.flags == ()
    assert result.period == pytest.approx(600e-6, rel=0.01)


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_a_clipped_flat_top(detector):
    bench, calibration = calibrated(detector)
    values = captured(bench, GAMMA, source={"droop": 0})
    dark, top = values[0, 0], values[300, 0]
    values[:, 0] = values[:, 0].clip(*sorted([2 * dark - top, dark + 0.99 * (top - dark)]))
    assert all("saturated" in flags for flags in pulses(values, calibration, rate=RATE).each.flags)


def test_a_source_that_leaks_and_a_noisy_readout_widen_the_uncertainty():
    with pytest.warns(SixportWarning, match="only 20 dB down"):
        assert is_right(found(source={"on_off": 20}).each)
    noisy = found(noise=3e-4)
    assert is_right(noisy.along)
    assert not noisy.each.flag_bits.any()


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_an_oscilloscope_of_eight_bits(detector):
    bench, calibration = calibrated(detector)
    step = np.ptp(values := captured(bench, GAMMA, source={"droop": 0})) / 200
    result = pulses(np.round(values / step) * step, calibration, rate=RATE)
    assert is_right(result.each)
    assert not {"disagree", "saturated", "frozen"} & {*result.mean.flags}


def test_pulses_too_weak_to_be_found_are_not_taken_for_the_dark():
    bench, calibration = calibrated("diode")
    values = np.vstack([captured(bench, GAMMA, periods=1, level=level) for level in (-3, -15, -3)])
    with pytest.warns(SixportWarning, match="do not rest in 1 of the gaps"):
        assert is_right(pulses(values, calibration, rate=RATE).each)


def test_blocks_may_end_anywhere():
    bench, calibration = calibrated("diode")
    whole = as_capture(captured(bench, GAMMA, duty=0.5), RATE, pulsed=True)
    (one,) = whole.blocks()
    parts = [Block(at, *(column[at : at + 37] for column in one[1:])) for at in range(0, whole.length, 37)]
    first, second = (pulses(capture, calibration) for capture in (whole, replace(whole, blocks=lambda: iter(parts))))
    assert second.each.gamma == pytest.approx(first.each.gamma, abs=1e-5)
    assert second.along.gamma == pytest.approx(first.along.gamma, abs=1e-5)


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_captures_without_pulses(detector):
    bench, calibration = calibrated(detector)
    with pytest.raises(InputError, match="Check that RF is on"):
        pulses(captured(bench, GAMMA)[:250], calibration, rate=RATE)
    with pytest.raises(InputError, match="never off"):
        found(detector, source={"on_off": 0.0, "droop": 0})
    slow = captured(bench, GAMMA, 0.5, 150, width=10e-6, video_bandwidth=500)[2000:]
    with pytest.raises(InputError, match=r"holds no pulses.* filter "):
        pulses(slow, calibration, rate=RATE)


@pytest.mark.parametrize("detector", ["diode", "log"])
def test_solve_and_iq_point_to_pulses(detector):
    bench, calibration = calibrated(detector)
    solve(averaged(bench, GAMMA, 1), calibration)
    for duty in (0.01, 0.5):
        with pytest.warns(SixportWarning) as said:
            solve(averaged(bench, GAMMA, duty), calibration)
        assert any("sixport pulses" in str(one.message) for one in said)
    with pytest.warns(SixportWarning) as said:
        to_iq(captured(bench, GAMMA), calibration)
    assert any("sixport pulses" in str(one.message) for one in said)


def test_the_command(here):
    bench, calibration = calibrated("diode")
    calibration.save("bench.cal")
    np.save("pulsed.npy", captured(bench, GAMMA))
    command = ("pulses", "pulsed.npy", "--rate", "1MHz", "--cal", "bench.cal")
    run = sixport(*command, "-o", "each.csv", "--along", "along.csv", "--plot", "pulses.svg")
    assert (run.status, run.err) == (0, "Saved each.csv, along.csv, pulses.svg\n")
    assert run.out.startswith("In the pulse: Γ = ")
    each, summary = Sweep.read("each.csv"), json.loads(sixport(*command, "--json").out)
    assert len(each) == summary["pulses"] == 5
    assert each.power.incident == pytest.approx(summary["incident"], abs=0.02)
    assert is_right(Sweep.read("along.csv"))
    assert "--cal" in sixport(*command[:4]).err
    with pytest.warns(SixportWarning, match="sixport pulses"):
        read_capture("pulsed.npy", rate=RATE)
