import pint
import pytest

from sixport_daq import InputError
from sixport_daq.core.units import _PREFIXES, _TAKE_PREFIXES, convert, format_bands, parse, parse_frequency


@pytest.mark.parametrize(
    "typed",
    ["2.4GHz", "2400 mhz", "2,4 GHz", " 2.4e9 ", "2.4\u00a0ghz", "2400000 kHz", 2.4e9, pint.Quantity(2.4, "GHz")],
)
def test_frequencies_as_people_type_them(typed):
    assert parse_frequency(typed) == 2.4e9


@pytest.mark.parametrize("typed", ["2.4G", "2.4g", "2,4 G", "2400M", "2400000k", "2400000K", "0.0024T"])
def test_a_prefix_alone_is_enough_for_a_frequency(typed):
    assert parse_frequency(typed) == parse(typed, "Hz", bare=False) == 2.4e9


def test_a_small_m_is_no_frequency_and_a_prefix_alone_is_nothing_else():
    with pytest.raises(InputError, match="megahertz is a capital M"):
        parse_frequency("900m")
    for typed, unit in (("5k", "s"), ("2G", "m"), ("3M", "V")):
        with pytest.raises(InputError, match="Write it like"):
            parse(typed, unit)


@pytest.mark.parametrize(("typed", "dbm"), [("-3 dBm", -3), ("−3dbm", -3), ("1 mW", 0), ("10 µW", -20), ("-30 dBW", 0)])
def test_levels(typed, dbm):
    assert parse(typed, "dBm") == pytest.approx(dbm, abs=1e-9)


@pytest.mark.parametrize(
    "typed", ["", "fast", "2.4 GV", "-1 GHz", "nan", "1e999 Hz", "2 GHz**9**9**9", True, None, "1.2.3 GHz"]
)
def test_what_is_no_frequency_gets_an_example(typed):
    with pytest.raises(InputError, match=r"2\.4 GHz"):
        parse_frequency(typed)


def test_prefixes_mean_what_they_mean_to_pint():
    for unit in _TAKE_PREFIXES:
        for prefixed in {prefix + unit for prefix in _PREFIXES} - {"mHz", "MV", "MW", "Ms", "Mm"}:  # case is free here
            assert convert(2.4, prefixed, unit) == pytest.approx(pint.Quantity(2.4, prefixed).m_as(unit), 1e-15, 0)


def test_a_comma_before_three_digits_is_ambiguous():
    with pytest.raises(InputError, match=r"2\.400 or 2400"):
        parse_frequency("2,400 MHz")


def test_bands_are_named_as_ranges():
    assert format_bands([1e9, 2e9, 3e9, 4e9], [True, True, False, True]) == "1 GHz to 2 GHz, 4 GHz"


@pytest.mark.parametrize(
    "typed",
    ["10⁹ Hz", "1×10⁹Hz", "0,1 · 10^10 Hz", "1000x10⁻³ GHz", "6.283185307e9 rad/s", pint.Quantity(6e10, "rpm")],
)
def test_powers_of_ten_and_angular_frequencies(typed):
    assert parse_frequency(typed) == pytest.approx(1e9)


@pytest.mark.parametrize(
    ("typed", "unit"), [("5² Hz", "Hz"), ("2½ GHz", "Hz"), ("1₀ Hz", "Hz"), ("9600 baud", "Hz"), ("10 percent", "dB")]
)
def test_what_only_looks_like_the_quantity_is_refused(typed, unit):
    with pytest.raises(InputError, match="Write it like"):
        parse(typed, unit)


@pytest.mark.parametrize("typed", ["25 °C", "25 ºC", "25 ℃", "25 C", "77 °F", "298.15 K"])
def test_temperatures(typed):
    assert parse(typed, "degC") == pytest.approx(25)
