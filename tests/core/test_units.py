import pint
import pytest

from sixport_daq import InputError
from sixport_daq.core.units import format_bands, parse, parse_frequency


@pytest.mark.parametrize(
    "typed",
    ["2.4GHz", "2400 mhz", "2,4 GHz", " 2.4e9 ", "2.4\u00a0ghz", "2400000 kHz", 2.4e9, pint.Quantity(2.4, "GHz")],
)
def test_frequencies_as_people_type_them(typed):
    assert parse_frequency(typed) == 2.4e9


@pytest.mark.parametrize(("typed", "dbm"), [("-3 dBm", -3), ("−3dbm", -3), ("1 mW", 0), ("10 µW", -20), ("-30 dBW", 0)])
def test_levels(typed, dbm):
    assert parse(typed, "dBm") == pytest.approx(dbm, abs=1e-9)


@pytest.mark.parametrize(
    "typed", ["", "fast", "2.4 GV", "-1 GHz", "nan", "1e999 Hz", "2 GHz**9**9**9", True, None, "1.2.3 GHz"]
)
def test_what_is_no_frequency_gets_an_example(typed):
    with pytest.raises(InputError, match=r"2\.4 GHz"):
        parse_frequency(typed)


def test_a_comma_before_three_digits_is_ambiguous():
    with pytest.raises(InputError, match=r"2\.400 or 2400"):
        parse_frequency("2,400 MHz")


def test_bands_are_named_as_ranges():
    assert format_bands([1e9, 2e9, 3e9, 4e9], [True, True, False, True]) == "1 GHz to 2 GHz, 4 GHz"
