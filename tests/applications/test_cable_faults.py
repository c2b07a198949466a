"""Faults in cables and guides that scikit-rf builds."""

import json
import re

import numpy as np
import pytest
import skrf
from skrf.media import RectangularWaveguide

import sixport_daq as daq
from sixport_daq import InputError, SixportWarning, faults
from sixport_daq.sim import Antenna
from tests.benches import read_loads
from tests.benchmarks.cables import BANDS, by_peaks, cable, campaign, data_sheet
from tests.helpers import ROOT, sixport

pytestmark = pytest.mark.filterwarnings("error::sixport_daq.SixportWarning")
WIDE, NARROW = BANDS.values()
OPEN = 1e9  # Ω


def found_in(parts, frequency=WIDE, loss=0.1, noise=1e-3, **options):
    network, sizes = cable(frequency, parts, loss, noise=noise, **options)
    return faults(network, 0.66, data_sheet(frequency, loss)), sizes, network


@pytest.mark.parametrize(
    ("parts", "kinds"),
    [
        ([(5, "series", 20), (10, "series", 20), (15, "series", 5), (20, "end", OPEN)], "high high high open"),
        ([(9.7, "series", 1.5), (10, "end", 0)], "high short"),  # 37 dB weaker, three resolutions away
        ([(10, "step", 150), (10.3, "shunt", 3000), (30, "end", 100)], "high low low"),
        ([(7, "step", 400), (12, "end", 0)], "high short"),  # three fifths of the short's echo are masked
        ([(6, "C", 1e-12), (13, "L", 3e-9), (22, "end", OPEN)], "low high open"),
    ],
)
def test_each_fault_and_no_other(parts, kinds):
    found, sizes, _ = found_in(parts)
    assert " ".join(fault.kind.split()[0] for fault in found) == kinds
    assert [fault.distance for fault in found] == pytest.approx([part[0] for part in parts], abs=0.02)
    assert [fault.size for fault in found] == pytest.approx(sizes, rel=0.03)


def test_multiple_reflections_are_no_faults_even_from_beyond_the_range():
    found, _, network = found_in([(8, "shunt", 40), (29, "end", OPEN)], NARROW, 0.02)
    assert [fault.distance for fault in found] == pytest.approx([8, 29], abs=1e-3)
    assert len(by_peaks(network, 0.02)[0]) > 3
    assert (found.resolution, found.unambiguous_range) == pytest.approx((0.1979, 39.57), rel=1e-3)


@pytest.mark.parametrize("frequency", [WIDE, NARROW])
def test_the_uncertainties_against_the_truth(frequency):
    counts, rows = campaign(frequency, 8, lag=True, first=100)
    assert (counts["missed"], counts["false"], counts["wrong kind"]) == (0, 0, 0)
    assert counts["untold"] < 0.15 * counts["faults"]
    assert ((rows[:, 2:] < 2).mean(axis=0) > 0.85).all()
    assert (np.median(rows[:, 2:], axis=0) > 0.1).all()


def test_impedances_follow_the_reference_and_the_line():
    found, *_ = found_in([(12, "shunt", 300), (20, "end", 100)], z0=75)
    assert (found.z0, [fault.impedance for fault in found]) == (75, pytest.approx([60, 100], abs=0.2))
    found, *_ = found_in([(0, "step", 75), (12, "shunt", 300), (20, "end", 75)])
    assert [fault.impedance for fault in found] == pytest.approx([75, 60], abs=0.2)


def test_a_narrow_band_does_not_tell_the_kind():
    found, *_ = found_in([(60, "series", 20), (150, "end", 0)], np.linspace(2.4e9, 2.42e9, 51), 0.02, 0.01)
    assert [(round(fault.distance), fault.kind) for fault in found] == [(60, "cannot tell"), (150, "cannot tell")]


def test_a_loss_that_is_not_stated_is_named_and_widens_the_uncertainty():
    network, sizes = cable(NARROW, [(15, "shunt", 100), (25, "end", OPEN)], 0.1, noise=1e-3)
    with pytest.warns(SixportWarning, match=r"lost about 0\.[12]\d? dB/m"):
        found = faults(network, 0.66)
    assert all(0 < size - fault.size < 2 * fault.u_size for fault, size in zip(found, sizes, strict=True))


@pytest.mark.parametrize(
    ("parts", "loss", "words"),
    [
        ([(12, "series", 10), (45, "end", 0)], 0.02, "longer than the range"),
        ([(12, "step", 35), (12.15, "step", 50), (20, "end", 50)], 0.02, "two faults"),
        ([(20, "end", 0)], 0.1, "more than all"),
    ],
)
def test_warnings(parts, loss, words):
    with pytest.warns(SixportWarning) as caught:
        faults(cable(WIDE, parts, 0.02, noise=1e-3)[0], 0.66, data_sheet(WIDE, loss))
    assert any(words in str(one.message) for one in caught)


def test_an_antenna_at_the_port_is_one_fault():
    with pytest.warns(SixportWarning, match="bends"):
        (fault,) = faults((NARROW, Antenna()(NARROW)))
    assert fault.distance < 0.5


def test_ohms_in_the_place_of_gamma():
    with pytest.warns(SixportWarning, match="more than any cable"):
        faults((NARROW, 75 * np.exp(-1e-7j * NARROW)))


def test_noise_is_no_fault():
    for seed, count in enumerate([16, 30, 101, 401] * 3):
        assert not faults((WIDE[:count], np.random.default_rng(seed).normal(size=(count, 2)) @ [0.1, 0.1j]))


def test_through_a_calibrated_bench_on_an_uneven_grid(bench, calibration):
    grid = np.geomspace(2.2e9, 2.7e9, 41)
    network, sizes = cable(grid, [(1.5, "series", 5), (4, "end", 0)], 0.1)
    sweep = daq.solve(read_loads(bench, {"dut": lambda f: np.interp(f, grid, network.s[:, 0, 0])}, grid), calibration)
    found = faults(sweep, 0.66, data_sheet(grid, 0.1))
    assert [fault.kind for fault in found] == ["high impedance", "short"]
    assert [fault.size for fault in found] == pytest.approx(sizes, abs=0.003)


def test_a_lone_fault_is_where_distance_puts_it():
    network, _ = cable(NARROW, [(17, "end", 20)], noise=0.01)
    (fault,), target = faults(network, 0.66), daq.distance(network, 0, 0.66)
    assert (fault.distance, fault.echo) == pytest.approx((target.distance, target.echo), abs=2e-6)


def test_the_ways_to_write_a_loss():
    network, _ = cable(np.linspace(3.9e8, 4.1e8, 21), [(20, "end", 0)])
    for loss in (0.003, "0.003dB/m", "0,3 dB/100 m", "0.15dB/100m@100MHz", "0.09144 db per 100 ft at 400 MHz"):
        assert faults(network, 0.66, loss).loss == pytest.approx(0.003, rel=1e-3)
    assert faults(network, 0.66, ["1dB/km@100MHz", "9dB/km@1.6GHz"]).loss == pytest.approx(0.003, rel=1e-3)


def test_refusals():
    sweep = WIDE, np.zeros(len(WIDE))
    for words, source, options in [
        ("at least 16", (WIDE[:15], WIDE[:15]), {}),
        ("velocity factor", sweep, {"velocity_factor": 66}),
        ("with its unit", sweep, {"loss": "21"}),
        ("with its unit", sweep, {"loss": -1}),
        ("its own frequency", sweep, {"loss": ["1dB/m", "2dB/m"]}),
        ("Check them", sweep, {"loss": ["2dB/m@1MHz", "1dB/m@1GHz"]}),
        ("between 0 and 1", sweep, {"smallest": -40}),
        ("cut-off", sweep, {"cutoff": "WR-90"}),
    ]:
        with pytest.raises(InputError, match=words):
            faults(source, **options)


def test_the_command(here):
    cable(NARROW, [(12, "shunt", 300), (20, "end", OPEN)], 0.1, 75, 1e-3)[0].write_touchstone("cable", r_ref=75)
    command = "faults", "cable.s1p", "--velocity-factor", 0.66, "--loss", "17.4dB/100m"
    run = sixport(*command, "-o", "faults.csv", "--plot", "faults.svg")
    assert re.match(r"2 faults; the largest at (20\.00|19\.99)\d m: open", run.out)
    assert re.search(r"low impedance +(60\.0|59\.9)\d* ± \S+ Ω", run.out)
    assert "Resolution 0.198 m, range 39.57 m" in run.out
    assert "low impedance" in (here / "faults.svg").read_text(encoding="utf-8")
    rows = [line.split(",") for line in (here / "faults.csv").read_text().splitlines() if line[0] != "#"]
    listed = json.loads(sixport(*command, "--json").out)["faults"]
    assert [(float(row[0]), row[4]) for row in rows[1:]] == [
        (pytest.approx(fault["distance"]), fault["kind"]) for fault in listed
    ]
    assert listed[1]["impedance"] is None
    assert "saved as .csv" in sixport(*command, "-o", "cable.s1p").err
    assert sixport(*command, "--smallest", 0.5).out.startswith("1 fault;")
    (here / "load.s1p").write_text("# Hz S RI R 50\n" + "".join(f"{f} 0 0\n" for f in NARROW))
    assert sixport("faults", "load.s1p", "-o", "none.csv", "--plot", "none.svg").out.startswith("No fault")


def test_the_stored_table_has_todays_columns(here):
    found_in([(12, "shunt", 300), (20, "end", OPEN)])[0].save("faults.csv")
    new, old = (
        [
            line.partition(":")[0] if line[0] == "#" else re.sub(r"\d[\d.e+-]*", "", line)
            for line in path.read_text().splitlines()
        ]
        for path in (here / "faults.csv", ROOT / "tests" / "samples" / "4" / "faults.csv")
    )
    assert new == old


def test_the_plot_of_a_sweep_marks_the_same_faults(here):
    network, _ = cable(NARROW, [(12, "shunt", 300), (20, "end", OPEN)], noise=1e-3)
    axes = daq.Sweep.read(network).plot("x.svg", kind="fault", velocity_factor=0.66).axes[0]
    (marks,) = (line for line in axes.lines if line.get_label() == "faults")
    assert marks.get_xydata().tolist() == [[fault.distance, fault.size] for fault in faults(network, 0.66)]


def test_waveguide(here):
    guide = RectangularWaveguide(skrf.Frequency(8.2, 12.4, 101, "GHz"), a=22.86e-3, rho=None, z0_override=50)
    (guide.line(0.1, "m") ** guide.short()).write_touchstone("short", r_ref=50)
    assert daq.distance("short.s1p", 0, reflection_phase=180, cutoff="WR-90").distance == pytest.approx(0.1, abs=1e-7)
    for command in (["distance"], ["plot", "--kind", "fault", "-o", "x.svg"], ["faults"]):
        run = sixport(*command, "short.s1p", "--cutoff", "WR-90")
        assert float(re.search(r"(?:Distance|largest at) ([\d.]+) m", run.out)[1]) == pytest.approx(0.1, abs=1e-5)
    assert "0.100 m" in (here / "x.svg").read_text(encoding="utf-8")

    network = guide.line(0.4, "m") ** guide.shunt_resistor(100) ** guide.line(1.1, "m") ** guide.short()
    remembering = daq.Sweep.read(network).extend_port("100 mm", cutoff="WR-90")
    assert [(fault.distance, fault.size, fault.kind) for fault in faults(remembering)] == [
        (pytest.approx(0.3, abs=1e-5), pytest.approx(0.2, abs=1e-3), "low impedance"),
        (pytest.approx(1.4, abs=1e-5), pytest.approx(1, abs=1e-3), "short"),
    ]
