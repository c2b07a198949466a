"""Plots of power and of results by level, made up so that each curve is known."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from sixport_daq import InputError
from sixport_daq.core.flags import Flag
from sixport_daq.core.power import power_of
from sixport_daq.core.results import Points
from sixport_daq.plots import canvas
from sixport_daq.plots.traces import is_log
from sixport_daq.results.sweep import sweep_of

LEVELS, AT, PAD = np.arange(-30.0, 1, 5), np.array([2.4e9, 2.5e9]), 3.0


def reflection(incident, frequency):
    return (0.5 + incident / 100) * frequency / 2.5e9


def gain(incident):
    """It is 1 dB down at -11 dBm."""
    return 12 - 10 * np.log10(1 + (10**0.1 - 1) * 10 ** ((incident + 11) / 10))


def by_level(ports, frequencies=AT, levels=LEVELS, absolute=True):
    frequency, level = (grid.ravel() for grid in np.meshgrid(frequencies, levels[::-1]))
    count, gamma = len(level), reflection(level - PAD, frequency) + 0j
    s, covariance = gamma[:, None, None] * np.eye(ports), np.tile(1e-6 * np.eye(2 * ports**2), (count, 1, 1))
    s[:, 1:, 0] = 10 ** (gain(level - PAD)[:, None] / 20)
    power = power_of(level - PAD, gamma, covariance[:, :2, :2], np.full(count, 1e-4), np.zeros((count, 2)), absolute)
    columns = np.zeros(count, int), np.full(count, "dut", object), np.arange(float(count)), np.zeros(count)
    return sweep_of(Points(frequency, s, {"noise": covariance}, *columns, level=level, power=power))


def drawn(sweep, **options):
    with canvas.off_screen():
        return sweep.plot(**options)


def curves(axes):
    return {line.get_label().strip(): line.get_xydata().T for line in axes.lines if line.get_label()[0] == " "}


def test_results_by_level_are_drawn_against_incident_power(ports):
    sweep = by_level(ports)
    sweep.flag_bits[1] = Flag.DISAGREE
    panels, incident = {axes.get_ylabel(): axes for axes in drawn(sweep).axes}, LEVELS - PAD
    size = reflection(incident, 2.5e9)
    expected = {"|Γ|": size, "Absorbed power (dBm)": incident + 10 * np.log10(1 - size**2)}
    for label, values in (expected | ({"Gain (dB)": gain(incident)} if ports == 2 else {})).items():
        assert panels[label].get_xlabel() == "Incident power (dBm)"
        assert curves(panels[label])["dut, 2.5 GHz"] == pytest.approx(np.array([incident, values]))
        [flagged] = (line for line in panels[label].lines if line.get_label() == "flagged")
        assert flagged.get_xydata()[0] == pytest.approx([incident[-1], values[-1]])
    assert curves(panels[""])["dut, 2.5 GHz"] == pytest.approx(np.array([size, 0 * size]))


def test_power_has_its_band_and_says_if_it_is_relative(ports):
    sweep = by_level(ports, levels=LEVELS[:1], absolute=False)
    drawn(sweep, kind="power", ax=(axes := Figure().subplots()))
    assert axes.get_ylabel() == "Power (dB, relative)"
    assert curves(axes)["dut, incident"] == pytest.approx(np.array([AT / 1e9, [-33, -33]]))
    assert np.ptp(axes.collections[0].get_paths()[0].vertices[:, 1]) == pytest.approx(2 * 1.96 * 0.0434, rel=0.01)


@pytest.mark.parametrize("held", [False, True])
def test_other_kinds_have_a_curve_for_each_level(ports, held):
    sweep = by_level(ports)
    sweep = replace(sweep, level=sweep.level + held * (sweep.frequency == AT[1]))
    drawn(sweep.s11 if ports == 2 else sweep, kind="vswr", ax=(axes := Figure().subplots()))
    assert [x.tolist() for x, _ in curves(axes).values()] == [[2.4, 2.5]] * len(LEVELS)
    assert f"dut, level -30{' to -29' * held} dBm" in curves(axes)


def test_levels_at_one_frequency_are_no_log_unless_one_comes_again():
    sweep = by_level(1, AT[:1])
    assert drawn(sweep, kind="vswr").axes[0].get_xlabel() == "Incident power (dBm)"
    assert is_log(sweep[[0, 0, 1, 1]])


def test_thinning_is_stated_with_the_flags_that_it_hides():
    sweep = by_level(1, np.linspace(2e9, 3e9, 13), LEVELS[:2])
    sweep.flag_bits[[0, 1]] = Flag.DISAGREE
    assert drawn(sweep).get_suptitle() == "Of 13 frequencies, 7 are drawn. Flagged points in the others: 1."


def test_a_plot_of_what_the_results_lack_is_refused(ports):
    sweep = replace(by_level(ports, levels=LEVELS[:1]), level=None, power=None)
    for kind, remedy in {"power": "power sensor", "level": "--by-level"}.items():
        with pytest.raises(InputError, match=remedy):
            drawn(sweep, kind=kind)


def test_the_compression_point_is_marked_where_the_levels_reach_it():
    [axes] = drawn(by_level(2, AT[:1], np.arange(-30.0, 1, 2)), kind="gain").axes
    [mark] = (xy for label, xy in curves(axes).items() if label.startswith("1 dB at -11."))
    assert mark.ravel() == pytest.approx([-11, 11], abs=0.05)
    assert "No 1 dB point: dut, 2.4 GHz" in curves(drawn(by_level(2, AT[:1], LEVELS[:4]), kind="gain").axes[0])
