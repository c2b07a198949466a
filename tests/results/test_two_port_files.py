import csv

import numpy as np
import pytest
import skrf

from sixport_daq import InputError, Limits, SixportWarning, Sweep, TwoPortSweep
from sixport_daq.core.flags import Flag
from sixport_daq.files.touchstone import read_touchstone
from tests.helpers import SAMPLES
from tests.results.two_ports import COVARIANCE, FREQUENCY, device, two_port_of

FLAGS = Flag.WEAK * (np.arange(21) == 3)


@pytest.mark.parametrize("name", ["x.csv", "x.s2p"])
@pytest.mark.parametrize("reciprocal", [False, True])
def test_files_keep_values_covariance_flags_and_metadata(here, name, reciprocal):
    metadata = {"reciprocal": "mine", "by": "Ana"}
    sweep = two_port_of(device(), flags=FLAGS, reciprocal=reciprocal, z0=75.0, metadata=metadata)
    sweep.save(name)
    back = TwoPortSweep.read(name)
    assert back.s == pytest.approx(sweep.s, abs=1e-9)
    assert np.allclose(back.covariance, sweep.covariance, rtol=1e-3, atol=0)
    assert (back.flags, back.z0, back.metadata, back.load[0]) == (sweep.flags, 75, metadata, "=a, b")
    assert back.reciprocal == reciprocal == ("taken to equal S21" in (here / name).read_text())
    with pytest.raises(InputError, match=r"TwoPortSweep\.read"):
        Sweep.read(name)


def test_scikit_rf_reads_it_back_equal_and_flags_are_pointed_out(here):
    (sweep := two_port_of(device(), flags=FLAGS, z0=75.0)).save("x.s2p")
    with pytest.warns(SixportWarning, match="1 point is flagged"):
        assert (network := skrf.Network("x.s2p")) == sweep.to_network()
    assert np.array_equal(network.s, sweep.s)
    with pytest.warns(SixportWarning, match="1 of its points were flagged"):
        read_touchstone("x.s2p", 2)


def test_a_row_for_each_parameter_in_any_order(here):
    (sweep := two_port_of(device())).save("x.csv")
    head, *lines = [line for line in (here / "x.csv").read_text().splitlines() if line[0] != "#"]
    row = list(csv.DictReader([head, *lines]))[1]
    assert (row["parameter"], float(row["frequency (Hz)"]), row["flags"]) == ("S21", FREQUENCY[0], "")
    found = [float(row[name]) for name in ("re", "u_im", "magnitude (dB)", "group delay (s)")]
    assert found == pytest.approx([sweep.s[0, 1, 0].real, COVARIANCE[3, 3] ** 0.5, -3.098, 1e-9], rel=1e-3)
    (here / "x.csv").write_text("\n".join([head, *sorted(lines, key=lambda line: line.split(",")[3], reverse=True)]))
    assert TwoPortSweep.read("x.csv").s == pytest.approx(sweep.s)
    with pytest.raises(InputError, match=r"TwoPortSweep\.read"):
        Sweep.read("x.csv")
    (here / "x.csv").write_text("\n".join([head, *lines[:6], *lines[7:]]))
    with pytest.raises(InputError, match="line 6: no S12 goes with"):
        TwoPortSweep.read("x.csv")


def test_a_point_with_no_value_stays(here):
    s = device()
    s[4] = np.nan
    two_port_of(s).save("x.csv")
    with pytest.warns(SixportWarning, match="1 points have no value"):
        two_port_of(s).save("x.s2p")
    for back in map(TwoPortSweep.read, ("x.csv", "x.s2p")):
        assert (back.flags[3:6], len(back)) == ([(), ("no-value",), ()], 21)
        assert back.s[5] == pytest.approx(s[5])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("x.csv", ",S12,", ",S13,", "the parameter is 'S13'"),
        ("x.csv", "version: 1", "version: 99", "Update sixport-daq"),
        ("x.s2p", "version: 1", "version: 2", "Update sixport-daq"),
        ("x.s2p", "! u 0", "! u 1 0", "is damaged"),
        ("x.s2p", "reciprocal: false", "reciprocal: 3", "true or false"),
    ],
)
def test_damage(here, name, old, new, message):
    two_port_of(device()).save(name)
    (here / name).write_text((here / name).read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        TwoPortSweep.read(name)


def test_the_wrong_ending_is_refused(here):
    with pytest.raises(InputError, match=r"saved as \.s2p"):
        two_port_of(device()).save("x.s1p")


@pytest.mark.parametrize("name", ["two-port.csv", "two-port.s2p"])
def test_version_1_samples(name):
    stored = TwoPortSweep.read(SAMPLES / "1" / name)
    assert stored.s == pytest.approx(device(stored.frequency))
    assert np.allclose(stored.covariance, COVARIANCE, rtol=1e-3, atol=0)
    assert (stored.flags[3:], stored.load[0]) == ([(), ("weak",)], "isolator")
    assert Limits.load(SAMPLES / "1" / "two-port-limits.toml").check(stored)
