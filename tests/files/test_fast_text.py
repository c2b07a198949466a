"""The quick ways to split and to print a table give what Python's own do."""

import csv
import io

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from sixport_daq.files.cells import number_rows
from sixport_daq.files.rows import plain_columns

CELL = st.sampled_from(["1", "-2.5", "a b", "ñ"]) | st.text(" #\t\r,;1", max_size=2)


@given(st.lists(st.lists(CELL, min_size=2, max_size=4), min_size=1, max_size=3))
@example([["1", "2"], ["1", "2", "3", "4"]])  # as many cells as two whole rows
def test_what_is_split_quickly_is_split_as_csv_does(rows):
    text = "".join(",".join(row) + "\n" for row in rows)
    if columns := plain_columns(text, ",", 3):
        assert [*map(list, zip(*columns, strict=True))] == [*csv.reader(io.StringIO(text), skipinitialspace=True)]


def test_plain_rows_are_split_quickly():
    assert plain_columns("a b;1,5;\nc;2;x\n", ";", 3) == [["a b", "c"], ["1,5", "2"], ["", "x"]]


@given(st.floats(), st.floats(-1e3, 1e3), st.integers(1, 12))
@example(10.0, 100.0, 3)
def test_numbers_keep_their_digits(wild, tame, digits):
    values = np.array([wild, tame])
    printed = np.array([row.split(",") for row in number_rows([(values, digits), (-values, digits)])], dtype=float)
    np.testing.assert_allclose(printed, np.column_stack([values, -values]), rtol=0.5001 * 10.0 ** (1 - digits))
