"""No row vanishes, and no column is passed over, without a word."""

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, SixportWarning, Sweep, read_readings, solve
from tests.helpers import SAMPLES

DETECTORS, VALUES = "D3 (mV),D4 (mV),D5 (mV),D6 (mV)", "40.8,101.3,34.7,26.4"


def read(here, headings, *rows):
    lines = [f"{headings},{DETECTORS}", *(f"{row},{VALUES}" for row in rows), ""]
    (here / "x.csv").write_text("\n".join(lines), encoding="utf-8")
    return read_readings("x.csv")


def loads(here, *names):
    return read(here, "load,f (GHz)", *(f"{name},2.4" for name in names))


@pytest.mark.parametrize(
    ("written", "found", "said"),
    [
        ("#1|#2|ref", "#1|#2|ref", ["lines 2, 3: '#' is read as part of the load's name"]),
        ("a|#a|# a|##a|#", "a", ["lines 3, 4, 5, 6: left out"]),
        ("# 7|#1|##1", "# 7|#1", ["lines 2, 3: '#' is read", "line 4: left out"]),
        ('"#1"|#"#1"', "#1", ["line 3: left out"]),
        ("a|#b,too,many", "a", ["line 3: left out"]),
    ],
)
def test_a_hash_is_part_of_a_name_unless_it_comments_a_load_out(here, written, found, said):
    with pytest.warns(SixportWarning) as caught:
        assert loads(here, *written.split("|")).load.tolist() == found.split("|")
    assert all(text in str(warning.message) for text, warning in zip(said, caught, strict=True))


def test_a_hash_before_a_number_comments_the_row_out(here):
    with pytest.warns(SixportWarning, match="line 3: left out"):
        assert read(here, "f (GHz),load", "2.4,a", "#2.5,b").load.tolist() == ["a"]


@pytest.mark.filterwarnings("error")
def test_remarks_stay_remarks(here):
    remarks = '# cable 2, at 25 degrees\n"# loose, tightened",,,,,\n# a 12" cable\n'
    (here / "x.csv").write_text(f"load,f (GHz),{DETECTORS}\n{remarks}a,2.4,{VALUES}\n")
    assert read_readings("x.csv").line.tolist() == [5]


def test_results_keep_a_load_that_starts_with_a_hash(here):
    (here / "x.csv").write_text("load,frequency (Hz),re,im\n#1,1e9,0.5,0\nb,1e9,0,0\n")
    with pytest.warns(SixportWarning, match="'#1'"):
        assert Sweep.read("x.csv").gamma.tolist() == [0.5, 0]


def test_a_standard_with_all_its_rows_commented_out_stays_out(here):
    with pytest.warns(SixportWarning) as caught:
        result = solve(loads(here, "#short", "#1"), Calibration.load(SAMPLES / "1" / "calibration.cal"))
    assert result.load.tolist() == ["#1"]
    assert "'#short' are left out" in str(caught[1].message)


@pytest.mark.parametrize(
    "headings", ["Carga,Frecuencia (GHz),Nivel (dBm)", "DUT,Fréquence [GHz],Niveau [dBm]", "load,Freq. (GHz),Pegel/dBm"]
)
@pytest.mark.filterwarnings("error")
def test_headings_in_other_languages(here, headings):
    readings = read(here, headings, "a,2.4,Apagado", "a,2.4,-1")
    assert (readings.level.tolist(), readings.frequency[1]) == ([-np.inf, -1], 2.4e9)


@pytest.mark.parametrize(
    ("headings", "rows", "message"),
    [
        ("load,f (GHz),drive (dBm)", ["a,2.4,-1", "a,2.4,off"], r"line 3: 'off' in the unknown column 'drive \(dBm\)'"),
        ("load,f (GHz),RF", ["a,2.4,OFF", "a,2.4,ON"], "line 2: 'OFF' in the unknown column 'RF'"),
        ("load,taajuus (MHz)", ["a,2400", "a,2500"], r"head it 'frequency \(MHz\)'"),
    ],
)
def test_an_unknown_column_that_tells_rows_apart_is_refused(here, headings, rows, message):
    with pytest.raises(InputError, match=message):
        read(here, headings, *rows)


@pytest.mark.parametrize(
    ("headings", "rows", "message"),
    [
        ("load,f (GHz),level (dBm),RF", ["a,2.4,-1,off", "a,2.4,-1,on"], "may mark a dark reading"),
        ("load,f (GHz),drive (dBm)", ["a,2.4,-1"], "If it is the level"),
        ("load,f (GHz),board (°C)", ["a,2.4,31"], "If it is the temperature"),
        ("load,taajuus", ["a,2400"], "If it is the frequency"),
    ],
)
def test_an_unknown_column_that_may_matter_is_pointed_out(here, headings, rows, message):
    with pytest.warns(SixportWarning, match=message):
        read(here, headings, *rows)


@pytest.mark.filterwarnings("error")
def test_other_columns_pass_in_silence(here):
    assert len(read(here, "load,f (GHz),fan,IF (kHz),run", "a,2.4,off,1,1", "a,2.4,off,1,2")) == 2


def test_a_row_of_sums_is_left_out_but_a_load_called_sum_is_not(here):
    table = "load,frequency (Hz),re,im\na,1e9,0.1,0\nb,1e9,0.2,0.1\n"
    (here / "x.csv").write_text(table + "Total,2e9,0.3,0.1\n")
    with pytest.warns(SixportWarning, match="'Total', is the sum of the others"):
        assert len(Sweep.read("x.csv")) == 2
    (here / "x.csv").write_text(table + "sum,1e9,0.3,0.1\n")
    assert len(Sweep.read("x.csv")) == 3


@pytest.mark.parametrize(("off", "on"), [("0", "1"), ("FALSE", "TRUE"), ("éteint", "marche"), ("", "-3")])
def test_an_unknown_switch_is_known_by_its_readings(here, off, on):
    rows = f"a,2.4,{off},0.06,0.1,0.2,-0.2\na,2.4,{on},{VALUES}\n"
    (here / "x.csv").write_text(f"load,f (GHz),source,{DETECTORS}\n{rows}", encoding="utf-8")
    with pytest.warns(SixportWarning) as caught:
        read_readings("x.csv")
    assert f"{off!r} in the unknown column 'source' look like dark" in str(caught[0].message)


@pytest.mark.parametrize("celsius", [296.2, -127])
def test_a_temperature_that_cannot_be_is_pointed_out(here, celsius):
    with pytest.warns(SixportWarning, match=f"line 3: no detector works at {celsius} °C"):
        read(here, "load,temperature (degC)", "a,23", f"a,{celsius}", "a,")


def test_names_that_look_alike_are_one_load(here):
    assert set(loads(here, "a b", "a\xa0b", "\ufeffa b\u200b").load) == {"a b"}


@pytest.mark.parametrize("cell", ["#REF!", "#DIV/0!", "#N/A", "#WERT!", "#¡VALOR!"])
def test_a_failed_formula_in_the_first_column_is_no_comment(here, cell):
    (here / "x.csv").write_text(f"frequency (Hz),re,im\n1e9,0.1,0.2\n{cell},0.1,0.2\n2e9,0.1,0.3\n", encoding="utf-8")
    with pytest.raises(InputError, match="line 3"):
        Sweep.read("x.csv")
