"""Results as people handle them in Python: slices, pandas, scikit-rf, notebooks and their own axes."""

from dataclasses import replace

import numpy as np
import pytest
import skrf
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from sixport_daq import InputError, Point, Reflectometer, Sweep, TwoPortSweep, calibrate, distance
from sixport_daq.core.digits import decimals
from sixport_daq.sim import Antenna, SimulatedBench, SimulatedDualBench
from sixport_daq.sim.junctions import junction
from tests.helpers import BAND, SAMPLES

GRID = skrf.Frequency(2.2, 2.7, 21, "GHz")


@pytest.fixture
def meter(bench, calibration):
    with Reflectometer(bench.generator, bench.detectors, calibration, level=-3) as meter:
        yield meter


@pytest.fixture
def sweep(meter):
    return meter.sweep(points=21, name="<b>$x")


@pytest.fixture
def two_port():
    return TwoPortSweep.read(SAMPLES / "1" / "two-port.csv")


def test_slices_and_masks_keep_all_that_a_point_has(sweep, two_port, here):
    matched = sweep[sweep.return_loss > 10]
    assert (type(matched), type(sweep[-1]), type(sweep[np.int64(2)])) == (Sweep, Point, Point)
    assert matched.frequency.tolist() == [point.frequency for point in sweep if point.return_loss > 10]
    assert np.array_equal(sweep[::-2].covariance, sweep.covariance[::-2])
    sweep[[3, 1]].save("two.s1p")
    assert Sweep.read("two.s1p").gamma == pytest.approx(sweep.gamma[[1, 3]])
    assert np.array_equal(two_port[1:].s21.uncertainty, two_port.s21.uncertainty[1:])
    assert [one.s21.value for one in two_port] == two_port.s21.value.tolist()
    for nothing in (sweep[[]], sweep[sweep.vswr < 1], two_port[:0]):
        for use in (nothing.summary, nothing.plot):
            with pytest.raises(InputError, match="no points"):
                use()
    with pytest.raises(IndexError):
        sweep[[True, False]]


def test_tables(sweep, two_port):
    table = replace(sweep, flag_bits=np.arange(21) % 2 * 6).to_dataframe()
    assert np.array_equal(table.re + 1j * table.im, sweep.gamma)
    assert np.hypot(table.u_re, table.u_im).tolist() == pytest.approx(sweep.uncertainty)
    assert (table["flags"][:2].tolist(), table.attrs["z0"]) == (["", "weak unlocked"], 50)
    assert len(sweep[table.return_loss > 10]) == (sweep.return_loss > 10).sum()
    assert np.array_equal(two_port.to_dataframe().s12, two_port.s[:, 0, 1])
    assert {"x", "y"} & {*Sweep.read(SAMPLES / "2" / "map.csv").to_dataframe()}


def test_a_frequency_serves_wherever_frequencies_do(meter, bench, kit):
    assert meter.sweep(GRID).frequency.tolist() == BAND.tolist()
    assert [point.frequency for point in meter.iter_sweep(frequencies=GRID[:2])] == BAND[:2].tolist()
    assert meter.measure(GRID[3]).frequency == BAND[3]
    assert np.array_equal(bench.truth(GRID), bench.truth(GRID.f))
    assert np.array_equal(kit.gamma("short", GRID), kit.gamma("short", GRID.f))
    assert calibrate(junction="ring", detector="power", frequencies=GRID[:3]).frequency.tolist() == BAND[:3].tolist()
    with pytest.raises(InputError, match="has 21"):
        meter.measure(GRID)


def test_a_network_serves_wherever_its_file_does(meter, bench, sweep, two_port, here):
    line = skrf.media.DefinedGammaZ0(GRID, z0=60, z0_port=50, gamma=2j * np.pi * GRID.f / 3e8).line(0.02, "m")
    antenna = skrf.Network(frequency=GRID, s=Antenna()(GRID.f), name="antenna")
    bench.connect(line**antenna)
    line.renormalize(30 + 10j)  # power waves, as no Touchstone file has them
    assert meter.sweep(GRID).deembed(line).gamma == pytest.approx(antenna.s.ravel(), abs=0.004)
    assert not meter.verify(antenna, connect=lambda _: None)
    assert meter.verify(antenna, connect=lambda _: bench.connect(antenna))
    assert "Largest difference" in sweep.plot("x.png", kind="vswr", reference=antenna).get_suptitle()
    assert np.array_equal(Sweep.read(antenna).gamma, antenna.s.ravel())
    assert np.array_equal(TwoPortSweep.read(two_port.to_network()).s, two_port.s)
    assert SimulatedDualBench(dut=two_port.to_network()).truth(two_port.frequency) == pytest.approx(two_port.s)
    echo = skrf.Network(frequency=GRID, s=0.5 * np.exp(-4j * np.pi * GRID.f * 1.5 / 299_792_458))
    for source in (echo, (GRID, echo.s.ravel())):
        assert distance(source, 0).distance == pytest.approx(1.5, abs=1e-3)
    for wrong, words in [(line, "2-port"), (skrf.Network(), "no data"), (antenna * np.nan, "no number")]:
        with pytest.raises(InputError, match=words):
            Sweep.read(wrong)


def test_a_junction_as_one_network_or_as_pairs():
    built = junction("ring")
    whole = skrf.Network(frequency=skrf.Frequency.from_f(built.frequency, unit="Hz"), s=built.s)
    pairs = [whole.subnetwork([a, b]) for a in range(6) for b in range(a + 1, 6)]
    for pair, name in zip(pairs, (f"P{a}P{b}" for a in range(1, 7) for b in range(a + 1, 7)), strict=True):
        pair.name = name
    one, other = (calibrate(junction=source, detector="power", frequencies=[2.4e9]) for source in (whole, pairs))
    assert one.junction.q_points == pytest.approx(other.junction.q_points)
    assert SimulatedBench(whole).generator.frequency_range == tuple(built.frequency[[0, -1]])


def test_a_notebook_gets_words_and_a_picture_and_names_stay_text(sweep, two_port, calibration):
    from matplotlib import pyplot

    before = pyplot.get_fignums()
    assert "Resonance at 2.44" in (shown := sweep._repr_html_()) and "<img" in shown
    assert "insertion loss" in two_port._repr_html_()
    assert pyplot.get_fignums() == before
    named = type(calibration)(replace(calibration._record, kit=replace(calibration.kit, name="<script>")))
    assert "&lt;script&gt;" in named._repr_html_() and "χ² per degree" in named._repr_html_()


def test_plots_add_to_the_callers_axes(sweep, two_port):
    figure = Figure()
    loss, smith, through = figure.subplots(1, 3)
    low = replace(sweep, frequency=sweep.frequency / 10, s_matrix=sweep.gamma / 10, load=sweep.load + "2")
    assert sweep.plot(ax=loss) is low.plot(ax=loss) is sweep.plot(kind="smith", ax=smith) is figure
    first, second = loss.lines
    assert first.get_color() != second.get_color()
    assert loss.get_xlim() == pytest.approx((0.22, 2.7))
    assert loss.yaxis_inverted() and 35 < loss.get_ylim()[0] < 50
    two_port.plot(ax=through)
    assert [line.get_label()[-3:] for line in through.lines if "flagged" not in line.get_label()] == ["S21", "S12"]
    assert (len(figure.axes), figure.get_suptitle()) == (3, "")
    with pytest.raises(InputError, match="4 panels"):
        sweep.plot(kind="overview", ax=loss)


@given(st.floats(1e-8, 9.9))
def test_an_uncertainty_keeps_one_or_two_digits(uncertainty):
    assert 4 <= int(f"{uncertainty:.{decimals(uncertainty, 4)}f}".replace(".", "")) <= 35


def test_a_point_is_printed_no_finer_than_it_is_known(sweep):
    def text(gamma, deviation):
        return str(replace(sweep[0], s_matrix=gamma, budget={"total": deviation**2 * np.eye(2)}))

    assert text(0.5 + 0.123456j, 0.1).endswith("Γ = 0.50+0.12j ± 0.14, return loss 5.8 dB, VSWR 3.1, Z = 139+47j Ω")
    assert "Γ = 0.50000+0.12346j ± 0.00014, return loss 5.7636 dB" in text(0.5 + 0.123456j, 1e-4)
    assert "return loss over 49 dB" in text(0.001, 0.001)
