import csv

import pytest

from sixport_daq import InputError
from sixport_daq.records.serials import checked_serial, for_spreadsheet, serial_list

SERIALS = ["007", "A 1", "Ü-2"]


@pytest.mark.parametrize(
    "text",
    [
        "007\nA 1\nÜ-2",
        "\ufeff007\r\n\r\n A 1 \r\nÜ-2\r\n",
        "# of lot 42\n'007,,\nA 1,,\nÜ-2,,\n,,\n",
        "Lot 42\n\nS/N\n007\nA 1\nÜ-2\n",
        "place;Serial No.;colour\n1;007;red\n2;A 1;\n3;Ü-2;blue\n",
        'Serial number\tnote\n"007"\ta, b\nA 1\t\nÜ-2\tc\n',
    ],
)
def test_a_list_reads_the_same_however_it_was_saved(here, text):
    (here / "list.txt").write_bytes(text.encode())
    assert serial_list("list.txt") == SERIALS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A\nB\nA\n", "line 3: 'A' is listed twice"),
        ("A,red\n", "line 1: there are several columns"),
        ("serial\n1.23457E+11\n", "line 2: a spreadsheet has rounded"),
        ("1,23457E+11\n", "line 1: a spreadsheet has rounded"),
        ("place,serial\n1,A\n2,\n", "line 3: '' is no serial number"),
        ('serial\n"A\nB"\n', "line 2: a quoted cell does not end"),
        ("serial\n", "no serial number in this"),
    ],
)
def test_a_doubtful_list_is_refused(here, text, cause):
    (here / "list.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        serial_list(here / "list.txt")


def test_a_range_keeps_its_zeros():
    assert serial_list("A7-098..A7-101") == serial_list("A7-098..101") == ["A7-098", "A7-099", "A7-100", "A7-101"]
    with pytest.raises(InputError, match="10,000 devices at most"):
        serial_list("1..99999999999999")


def test_a_scanners_control_characters_go_and_a_terminals_are_refused():
    assert checked_serial("\x0201234\x1d21AB\r\x03") == "01234 21AB"
    with pytest.raises(InputError, match="no serial number"):
        checked_serial("A\x1b[2J")


def test_what_a_spreadsheet_would_convert_is_marked_and_reads_back(here):
    converted = ["00123", "1E5", "3-14", "12/3", "MAR-1", "1.50", "true", "12345678901234567890", "5%"]
    assert [for_spreadsheet(one) for one in converted] == [f"'{one}" for one in converted]
    assert [for_spreadsheet(one) for one in ("1001", "SN007", "E")] == ["1001", "SN007", "E"]
    with (here / "list.csv").open("w", newline="") as file:
        csv.writer(file).writerows([for_spreadsheet(one)] for one in converted)
    assert serial_list("list.csv") == converted
