"""An ordinary file, however it was saved, reads as the clean one does."""

import re
from functools import partial

import numpy as np
import pytest

from sixport_daq import InputError, Kit, Limits, SixportWarning, Sweep, read_readings
from sixport_daq.calibration.known.kit import kit_to_json
from sixport_daq.config.bench import Bench
from sixport_daq.core.readings import to_rows
from sixport_daq.files import rows
from sixport_daq.files.toml import read_toml
from sixport_daq.results.limits import mask_of
from tests.helpers import SAMPLES

HEADER = "load,frequency (Hz),level (dBm),D3 (mV),D4 (mV),D5 (mV),D6 (mV)\n"
CLEAN = HEADER + "corto ñ,2400000000,off,0.01,-0.02,0.03,0.0\ncorto ñ,2400000000,-1.5,40.125,101.5,34.25,26.0\n"


def readings(path):
    return [row[:5] for row in to_rows(read_readings(path))]


def results(path):
    sweep = Sweep.read(path)
    return repr((sweep.frequency, sweep.gamma, sweep.covariance, sweep.flags, sweep.load, sweep.metadata))


READERS = {
    "readings.csv": readings,
    "results.csv": results,
    "results.s1p": results,
    "kit.toml": lambda path: kit_to_json(Kit.load(path)),
    "bench.toml": partial(read_toml, model=Bench),
    "limits.toml": lambda path: mask_of(Limits.load(path)).file,
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.filterwarnings("error")
def test_any_encoding_and_line_end(here, name, line_end, encoding):
    clean = SAMPLES / "1" / name
    text = clean.read_text(encoding="utf-8") + ("!" if name.endswith("s1p") else "#") + " 25 °C\n"
    (here / name).write_bytes(text.replace("\n", line_end).encode(encoding))
    assert READERS[name](name) == READERS[name](clean)


def reordered(text):
    return "".join(",".join(line.split(",")[::-1]) + "\n" for line in text.splitlines())


TABLES = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "a title": lambda text: "Calibration of Monday, bench 2\n\n" + text,
    "a separator hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "empty rows": lambda text: text.replace("\n", "\n\n,,,,,,\n"),
    "trailing separators and spaces": lambda text: text.replace("\n", ",\n").replace(",", " , "),
    "another column order": reordered,
    "another column": lambda text: "".join(f"note,{line}\n" for line in text.splitlines()),
    "upper case": lambda text: text.replace(HEADER, HEADER.upper()).replace("off", "OFF"),
    "P3": lambda text: re.sub(r"D(\d)", r"P\1", text),
    "V3": lambda text: re.sub(r"D(\d)", r"v\1", text),
    "square brackets": lambda text: text.replace(" (", "[").replace(")", "]"),
    "gigahertz": lambda text: text.replace("(Hz)", "(GHz)").replace("2400000000", "2.4"),
    "no last line end": str.rstrip,
}


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.filterwarnings("error")
def test_tables_as_spreadsheets_save_them(here, form):
    (here / "clean.csv").write_text(CLEAN, encoding="utf-8")
    (here / "saved.csv").write_text(TABLES[form](CLEAN), encoding="cp1252")
    assert readings("saved.csv") == readings("clean.csv")
    assert readings("clean.csv")[1][:4] == ("corto ñ", 2.4e9, -1.5, pytest.approx([0.040125, 0.1015, 0.03425, 0.026]))


def test_a_foreign_code_page_is_pointed_out_and_changes_no_number(here, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "utf-8")
    (here / "x.csv").write_text(CLEAN.replace("corto ñ", "нагрузка"), encoding="cp1251")
    with pytest.warns(SixportWarning, match="line 2: its code page is unclear"):
        assert read_readings("x.csv").values[1, 1] == 0.1015


def test_powers_in_dbm_become_watts(here):
    (here / "x.csv").write_text(HEADER.replace("mV", "dBm") + "a,1e9,0,0,-10,-20,-30\n")
    loaded = read_readings("x.csv")
    assert (loaded.unit, loaded.values[0]) == ("W", pytest.approx(np.array([1e-3, 1e-4, 1e-5, 1e-6])))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("D5 (mV)", "D5", "line 1: the column D5 has no unit. State it"),
        ("frequency (Hz)", "frequency", "line 1: the column frequency has no unit"),
        ("D5 (mV)", "D5 (mW)", "some detector columns are voltages"),
        ("D5 (mV)", "D3 (mV)", "two columns for D3"),
        (",D6 (mV)", "", "no column for D6"),
        ("34.25", "nan", "line 3: D5 is 'nan'"),
        ("34.25", "34.25 dB", "line 3: D5 is '34.25 dB'.*column is in 'mV'"),
        ("34.25", "", "line 3: D5 is ''"),
        (",34.25,26.0\n", "", "line 3.*cut short"),
        ("34.25", "34,25", "line 3.*decimal commas"),
        (CLEAN, "", "no header row"),
        (CLEAN, HEADER, "no readings"),
        (HEADER, '# format: "sixport-readings"\n# version: 99\n' + HEADER, "version 99 is not known"),
    ],
)
def test_an_unclear_table_gets_the_line_and_the_cause(here, old, new, message):
    (here / "x.csv").write_text(CLEAN.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=f"x.csv.*{message}"):
        read_readings("x.csv")


def test_too_many_rows_are_refused_before_parsing(here, monkeypatch):
    monkeypatch.setattr(rows, "MAX_ROWS", 100)
    (here / "x.csv").write_text(HEADER + "not even numbers\n" * 400)
    with pytest.raises(InputError, match="more than 100 rows"):
        read_readings("x.csv")
