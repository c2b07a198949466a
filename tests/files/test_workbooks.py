"""A workbook reads as its table would."""

import re
import zipfile

import openpyxl
import pytest

from sixport_daq import InputError, SixportWarning, Sweep, read_readings
from sixport_daq.files.storage import MEGABYTE, read_text
from sixport_daq.files.table import Table

DETECTORS, VALUES = ["D3 (mV)", "D4 (mV)", "D5 (mV)", "D6 (mV)"], [40.84, 101.125, 34.76, 26]
VOLTS = pytest.approx([value / 1000 for value in VALUES])


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("x.xlsx")
    return book


@pytest.mark.filterwarnings("error")
def test_a_sheet_as_a_person_lays_it_out(here):
    rows = [
        ["Lab 3"],
        [],
        [None, "Carga", "Frecuencia\n(GHz)", "P3", "P4", "P5", "P6"],
        [None, None, None, "mV", "mV", "mV", "mV"],
        [None, "whip", 2.405, *VALUES, None, "a note"],
        [None, None, "2,4050", "40,84", "101,1250", " 34,76", "26"],
    ]
    book = workbook(Notes=[["Monday"]], Data=rows, Old=rows)
    book["Data"].merge_cells("B5:B6")
    book["Old"].sheet_state = "hidden"
    book.save("x.xlsx")
    readings = read_readings("x.xlsx")
    assert (readings.load.tolist(), readings.frequency.tolist()) == (["whip"] * 2, [2.405e9] * 2)
    assert (readings.line.tolist(), readings.values.tolist()) == ([5, 6], [VOLTS, VOLTS])


def test_sheets_name_their_loads_and_may_hold_a_pasted_log(here):
    workbook(short=[DETECTORS, VALUES], open=[["09:41:07.250 -> 40.84,101.125,34.76,26"]], load=[VALUES])
    readings = read_readings("x.xlsx", channels="D3,D4,D5,D6", unit="mV")
    assert (readings.load.tolist(), readings.values.tolist()) == (["short", "open", "load"], [VOLTS] * 3)


def test_a_formula_gives_its_saved_value_or_an_error_with_sheet_and_row(here):
    workbook(Data=[[], DETECTORS, ["=20.42*2", *VALUES[1:]]])
    with pytest.raises(InputError, match=r"x\.xlsx, sheet 'Data', row 3: D3 is ''.*formula"):
        read_readings("x.xlsx")
    with zipfile.ZipFile("x.xlsx") as old, zipfile.ZipFile("y.xlsm", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>40.84</v>", old.read(name)))
    assert read_readings("y.xlsm").values.tolist() == [VOLTS]


def test_any_other_table_is_the_first_sheet_that_fits(here):
    workbook(Notes=[["x", "z"]], First=[["x", "y"], [1, 2]], Second=[["x", "y"], [3, 4]])
    with pytest.warns(SixportWarning, match="sheet 'First' is read, the first of 2"):
        table = Table("x.xlsx", read_text("x.xlsx", MEGABYTE), {"x": "x", "y": "y"}, ("x", "y"))
    assert table.gather(lambda _, batch: {"y": table.numbers(batch, "y")})["y"].tolist() == [2]


def test_a_workbook_that_cannot_be_opened(here):
    book = workbook(Data=[DETECTORS, VALUES])
    book["Data"]["XFD1000000"] = "stray"
    book.save("x.xlsx")
    with pytest.raises(InputError, match="column XFD and row 1000000"):
        read_readings("x.xlsx")
    (here / "x.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    with pytest.raises(InputError, match="damaged or has a password"):
        read_readings("x.xls")


def test_an_opendocument_sheet(here):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    rows = [("frequency (Hz)", "re", "im"), ("1e9", "0.1", "0.2")]
    table = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile("x.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<office:body><table:table table:name="a">{table}</table:table></office:body>')
    assert Sweep.read("x.ods").gamma.tolist() == [0.1 + 0.2j]
