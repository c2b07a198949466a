import csv
from dataclasses import replace

import numpy as np
import pytest
import skrf

from sixport_daq import InputError, Reflectometer, SixportWarning, Sweep, read_readings, solve
from tests.helpers import BAND, take_readings


@pytest.fixture
def sweep(bench, calibration, here):
    readings = take_readings(bench, {"dut": bench.truth(BAND)}, BAND, [-3], dark=0)
    readings.values[4, 0] *= 1.05
    return solve(readings, calibration)


@pytest.mark.parametrize("name", ["x.s1p", "x.CSV"])
def test_results_come_back_with_uncertainty_flags_and_origin(sweep, name):
    sweep = sweep.renormalize(75)
    sweep.save(name)
    back = Sweep.read(name)
    assert back.gamma == pytest.approx(sweep.gamma, abs=1e-9)
    assert back.covariance == pytest.approx(sweep.covariance, rel=1e-3, abs=1e-12)
    assert (back.flags, back.z0, back.metadata, back[0].load) == (sweep.flags, 75, sweep.metadata, "dut")
    assert back.flags[4] == ("disagree",)


def test_scikit_rf_reads_our_touchstone_back_equal(sweep):
    sweep.save("x.s1p")
    network = skrf.Network()
    network.read_touchstone("x.s1p")
    assert np.array_equal(network.s.ravel(), sweep.gamma)
    assert np.array_equal(network.f, sweep.frequency)
    with pytest.warns(SixportWarning, match="flagged"):
        assert network == sweep.to_network()


def test_a_point_with_no_value_is_kept(sweep, calibration):
    sweep.readings.values[7, 2] = np.nan
    sweep = solve(sweep.readings, calibration)
    sweep.save("x.csv")
    with pytest.warns(SixportWarning, match="1 points have no value"):
        sweep.save("x.s1p")
    for back in map(Sweep.read, ("x.csv", "x.s1p")):
        assert (len(back), back.flags[7], np.isnan(back.gamma[7])) == (len(BAND), ("saturated",), True)


@pytest.mark.parametrize("name", ["=1+1", "+x", "-3 dB pad", "@SUM(A1)", "'=x", 'a,=b;=c"', "# 1", "1e3", "Ω ñ"])
def test_names_stay_text(bench, calibration, here, name):
    with Reflectometer(bench.generator, bench.detectors, calibration) as meter:
        meter.sweep(frequencies=BAND[:2], name=name, record="raw.csv").save("x.csv")
    assert Sweep.read("x.csv")[0].load == read_readings("raw.csv").load[0] == name
    for path in (here / "raw.csv", here / "x.csv"):
        for row in csv.reader(path.read_text(encoding="utf-8").splitlines()):
            texts = [cell.strip(' "') for cell in row if not cell.lstrip("-")[:1].isdigit() or cell == name]
            assert not [text for text in texts if text.startswith(tuple("=+-@"))]


def test_what_cannot_be_saved_leaves_the_old_file(sweep, here):
    (here / "x.s1p").write_text("old")
    with pytest.raises(InputError, match="--load"):
        replace(sweep, load=np.array(["a", "b", "c"] * 7, dtype=object)).save("x.s1p")
    with pytest.raises(InputError, match=r"\.s1p \(Touchstone\) or \.csv"):
        sweep.save("x.xlsx")
    assert [(path.name, path.read_text()) for path in here.iterdir()] == [("x.s1p", "old")]
