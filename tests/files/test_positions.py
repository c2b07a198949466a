import warnings
from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, SixportWarning, Sweep, read_readings, solve
from sixport_daq.files.sources import read_sources
from sixport_daq.sim import Surface
from tests.helpers import SAMPLES

DETECTORS = "frequency (GHz),D3 (mV),D4 (mV),D5 (mV),D6 (mV)"
ROW = "2.4,40.84,101.35,34.76,26.43"


def table(here, headings, *cells, name="map.csv", row=ROW):
    (here / name).write_text(f"{headings},{DETECTORS}\n" + "".join(f"{cell},{row}\n" for cell in cells), "utf-8")
    return name


@pytest.fixture(scope="module")
def stored():
    return Sweep.read(SAMPLES / "2" / "map.csv")


@pytest.mark.parametrize(
    ("heading", "metres"),
    [("x (mm)", 1e-3), ("X_mm", 1e-3), ("Position X [µm]", 1e-6), ("x/cm", 0.01), ("x (mil)", 25.4e-6), ("x in m", 1)],
)
def test_only_rows_at_one_position_are_averaged(here, calibration, heading, metres):
    with warnings.catch_warnings(action="error"):
        sweep = solve(read_readings(table(here, heading, "0", "2", "-0", "2.0")), calibration)
    assert sweep.position[:, 0] == pytest.approx([0, 2 * metres])
    assert np.isnan(sweep[1].position[1:]).all()


def test_a_table_may_mark_visits_and_needs_no_times(here, calibration):
    drifted = "2.4,41.24,101.35,34.66,26.23"
    name = table(here, "load,x (mm),Reference_Visit", "ref,0,1", "a,5,")
    (here / name).write_text((here / name).read_text().replace(f"a,5,,{ROW}", f"a,5,,{drifted}\nref,0,2,{drifted}"))
    readings = read_readings(name)
    (point,), (first, raw) = solve(readings, calibration), solve(replace(readings, visit=0)[:2], calibration).gamma
    assert point.gamma == pytest.approx((first + raw) / 2, abs=0.02 * abs(first - raw))
    with pytest.raises(InputError, match="line 2: this is no number of a reference visit"):
        read_readings(table(here, "x (mm),reference visit", "0,1.5"))


def test_a_dual_six_ports_load_must_keep_to_one_spot():
    readings = read_readings(SAMPLES / "2" / "dual-readings.csv")
    with pytest.raises(InputError, match="keep no positions"):
        solve(replace(readings, position=np.arange(len(readings))), Calibration.load(SAMPLES / "2" / "dual.cal"))


def test_a_standard_at_several_positions_gets_a_warning(here):
    with pytest.warns(SixportWarning, match="several positions"):
        read_sources([(None, table(here, "load,x (mm)", "short,0", "short,5"))], one_load=True)


def test_a_cell_may_state_its_unit(here):
    assert read_readings(table(here, "x (mm)", "1", "2 mm", "0.3cm")).position[:, 0].tolist() == [0.001, 0.002, 0.003]


def test_units_may_have_a_row_of_their_own(here):
    (here / "map.csv").write_text("x;y;D3;D4;D5;D6\nmm;cm;mV;mV;mV;mV\n1,5;2;40,8;101,3;34,7;26,4\n")
    assert read_readings("map.csv").position[0, :2].tolist() == [0.0015, 0.02]


def test_unnamed_rows_that_differ_from_spot_to_spot_are_one_load(here):
    (here / "map.csv").write_text(f"x (mm),{DETECTORS}\n0,{ROW}\n1,2.4,10,101,70,50\n")
    assert set(read_readings("map.csv").load) == {"map"}


@pytest.mark.parametrize(
    ("heading", "cell", "message"),
    [("x", "1", "'x' is ignored"), ("x (steps)", "1", "unit of length"), ("x (mm)", "left", "line 2: x is 'left'")],
)
def test_a_column_that_gives_no_position_gets_a_warning_and_the_file_opens(here, heading, cell, message):
    with pytest.warns(SixportWarning, match=message):
        assert read_readings(table(here, f"load,{heading}", f"a,{cell}")).position is None


def test_a_reactance_is_no_position_and_an_empty_cell_is_named(here):
    with warnings.catch_warnings(action="error"):
        assert read_readings(table(here, "load,X (ohm)", "a,12")).position is None
    with pytest.warns(SixportWarning, match="line 3: y is empty"):
        read_readings(table(here, "x (mm),y (mm)", "0,1", "1,"))


def test_files_of_one_load_at_other_spots_are_no_repeats(here, calibration):
    files = [table(here, "load,x (mm)", f"a,{x}", name=f"{x}.csv") for x in (1, 2)] + [table(here, "load", "a")]
    with warnings.catch_warnings(action="error"):
        sweep = solve(read_readings(files), calibration)
    assert sweep.position[:, 0] == pytest.approx([0.001, 0.002, np.nan], nan_ok=True)


def test_the_stored_recording_gives_the_stored_map(stored):
    readings = read_readings(SAMPLES / "2" / "map-readings.csv")
    again = solve(readings, Calibration.load(SAMPLES / "2" / "map.cal"))
    assert (readings.visit.max(), stored.position[-1].tolist()) == (3, [0.001, 0.007, 0.0001])
    assert np.array_equal(again.position, stored.position)
    assert again.gamma == pytest.approx(stored.gamma, abs=1e-3)
    assert stored.gamma == pytest.approx(Surface().gamma(stored.frequency, stored.position), abs=0.008)


def test_results_keep_positions_and_only_then_have_a_new_version(here, stored):
    Sweep.from_points(stored.extend_port("10 ps").renormalize(75).select("dut")).save("map.csv")
    assert np.array_equal(Sweep.read("map.csv").position, stored.position)
    replace(stored, position=None).save("plain.csv")
    assert "# version: 3\n" in (here / "map.csv").read_text()
    assert "# version: 2\n" in (text := (here / "plain.csv").read_text())
    assert "\nload,frequency (Hz),re," in text


def test_touchstone_takes_one_spot(here, stored):
    with pytest.raises(InputError, match=r"map of 6. Keep the map as \.csv"):
        stored.save("map.s1p")
    stored.select(x="4.4 mm", y="3 mm").save("spot.s1p")
    assert Sweep.read("spot.s1p").gamma == pytest.approx(stored.gamma[2:4])
    with pytest.raises(InputError, match="outside the map"):
        stored.select(x=4)
