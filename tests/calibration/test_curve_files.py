"""Tables of detector curves."""

import numpy as np
import pytest

from sixport_daq import InputError, SixportWarning
from sixport_daq.calibration.known.curve_files import read_curves
from tests.helpers import SAMPLES

HEAD = "power (dBm),output (mV)"
pytestmark = pytest.mark.filterwarnings("error::sixport_daq.SixportWarning")


def curves(folder, *lines):
    (folder / "curves.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return read_curves("curves.csv")


def test_the_stored_sample():
    given = read_curves(SAMPLES / "1" / "curves.csv")
    assert given.power == pytest.approx([0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-4])
    assert given.values[3] == pytest.approx([0.0439, np.nan, 0.0427, -0.0431], nan_ok=True)
    assert given.frequency == pytest.approx([np.nan, *[915e6] * 4, 2.4e9], nan_ok=True)
    assert (given.unit, given.shared) == ("V", False)


def test_one_falling_curve_for_all_in_spanish_and_out_of_order(here):
    given = curves(here, "Tensión (V);Potencia (mW)", "0,9;0,01", "1,7;apagado", "0,4;1", ";2", "1,4;0,0001")
    assert given.power == pytest.approx([1e-5, 0, 1e-3, 1e-7])
    assert (given.values.T.tolist(), given.shared) == ([[0.9, 1.7, 0.4, 1.4]] * 4, True)


def test_noise_on_fine_steps_is_no_fault(here):
    dbm = np.arange(-50, 5, 0.25)
    millivolts = 30 * (np.sqrt(1 + 10 ** (dbm / 10 + 2)) - 1) + np.random.default_rng(0).normal(0, 1, len(dbm))
    assert len(curves(here, HEAD, *(f"{p},{v:.2f}" for p, v in zip(dbm, millivolts, strict=True))).power) == len(dbm)


@pytest.mark.parametrize("values", [(5, 40, 200, 1100, 1100, 1100), (1600, 1150, 700, 480, 470, 475)])
def test_a_saturated_top_is_pointed_out_and_kept(here, values):
    rows = [f"{dbm},{value}" for dbm, value in zip((-30, -20, -10, 0, 4, 8), values, strict=True)]
    with pytest.warns(SixportWarning, match=r"saturated: the output from 4 dBm \(line 6\)"):
        assert len(curves(here, HEAD, *rows).power) == 6


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([HEAD, "off,0", "-10,40", "0,200"], "lines 3, 4: a curve needs 3 different powers"),
        ([HEAD, "-30,1", "-20,60", "-10,40", "0,200"], "lines 3 and 4: .* from 60 mV at -20 dBm to 40 mV"),
        ([HEAD, "-20,5", "-10,5", "0,5"], "lines 2 to 4: the output reads the same"),
        ([HEAD], "no rows"),
        ([HEAD, ",-", ",5"], "line 3: this row has no power"),
        (["power,output (mV)", "-20,5"], "line 1: the column power has no unit"),
        (["power (dBm),output", "-20,5"], "line 1: the column output has no unit"),
        (["power (mW),output (mV)", "-20,5"], "line 2: no detector is measured at -20 mW"),
        (["power (dBm),D3 (mV),D4 (mV)", "-20,5,5"], "no column for D5, D6"),
        (["power (dBm),AD8317 (V)", "-20,1"], r"one 'output \(mV\)' for all"),
        ([f"{HEAD},f (GHz)", "-20,5,1", "-10,40,"], "line 3: this row needs a frequency"),
        ([f"{HEAD},band (GHz)", "-20,5,1"], "is the frequency"),
    ],
)
def test_what_cannot_be_a_curve(here, lines, message):
    with pytest.raises(InputError, match=message):
        curves(here, *lines)
