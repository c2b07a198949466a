"""What a board prints, however it was captured, and tables that name no load."""

import warnings

import numpy as np
import pytest

from sixport_daq import InputError, SixportWarning, read_readings

LINE, VOLTS = "101.35,40.84,34.76,26.43", [0.04084, 0.10135, 0.03476, 0.02643]
TOLD = {"channels": "D4,D3,D5,D6", "unit": "mV"}
HEADER = "D4 (mV),D3 (mV),D5 (mV),D6 (mV)"


def read(here, text, **options):
    (here / "probe.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_readings("probe.txt", **options)


def thrice(line):
    return f"{line}\r\n" * 3


LOGS = {
    "plain": (thrice(LINE), TOLD),
    "serial monitor": (thrice(f"09:41:07.250 -> {LINE}"), TOLD),
    "CoolTerm": (thrice("2025-03-01 09:41:07\t101.35\t40.84\t34.76\t26.43"), TOLD),
    "brackets": (thrice(f"[2025-03-01 09:41:07.250] {LINE},"), TOLD),
    "PuTTY": ("=~=~= PuTTY log 2025.03.01 09:41:07 =~=~=\r\n\x1b[2JSix-port v1.2, 4 inputs\r\n" + thrice(LINE), TOLD),
    "stray bytes": (b"\xfe\x00l\x9c\x00\r\n" + thrice(LINE).encode(), TOLD),
    "decimal commas": (thrice("101,35; 40,84; 34,76; 26,43"), TOLD),
    "a stamp without leading zeros": (thrice(f"9:1:7.25 -> {LINE}"), TOLD),
    "a date without them": (thrice(f"1/3/2025 9:1:7 a. m.,{LINE}"), TOLD),
    "stamps and decimal commas": (thrice("09:41:07,250;101,35;40,84;34,76;26,43"), TOLD),
    "dates and decimal commas": (thrice("1.3.2025;09:41:07,2;101,35;40,84;34,76;26,43;"), TOLD),
    "a quoted stamp": (thrice('"2025-03-01 09:41:07,250123";"101,35";"40,84";"34,76";"26,43"'), TOLD),
    "a stamp in a cell": (thrice("09:41:07.250 -> 101,35;40,84;34,76;26,43"), TOLD),
    "remarks": (thrice(f"% 1, 2, 3\n{LINE}"), TOLD),
    "labels": (thrice("P4: 101.35 mV | P3: 40.84 mV | P5: 34.76 mV | P6: 26.43 mV | T=24.5 °C"), {}),
    "labels of inputs": (thrice("A0=101.35 A1=40.84 A2=34.76 A3=26.43"), TOLD),
    "a line for each": (thrice("V4 = 101.35\nV3 = 40.84\nV5 = 34.76\nV6 = 26.43\n"), {"unit": "mV"}),
    "a header": ("P4,P3,P5,P6\n" + thrice(LINE), {"unit": "mV"}),
    "a stamped header": ("09:41:07.250 -> P4 P3 P5 P6\n" + thrice(f"09:41:07.250 -> {LINE}"), {"unit": "mV"}),
    "another column": (thrice(f"{LINE},7"), TOLD | {"channels": ["p4", "p3", "p5", "p6", "skip"]}),
    "counts": (thrice("10135,4084,3476,2643"), TOLD | {"unit": "0.5V/50000"}),
    "a table of inputs": ("load,V1,V2,V3,V4\n" + thrice(f"probe,{LINE}"), TOLD),
    "inputs and remarks": ("A1,A0,A2,A3,remark\n" + thrice(f"{LINE},ok"), {"unit": "mV"}),
    "a row of units": ("Tensión D4;Tension D3;Detector 5;P6\n(mV);[mV];mV;mV\n" + thrice(LINE.replace(",", ";")), {}),
}


@pytest.mark.parametrize("form", LOGS)
@pytest.mark.filterwarnings("error")
def test_forms(here, form):
    readings = read(here, LOGS[form][0], frequency="2.4 GHz", **LOGS[form][1])
    assert readings.values == pytest.approx(np.array([VOLTS] * 3))
    assert {*zip(readings.load, readings.frequency, strict=True)} == {("probe", 2.4e9)}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"1.35,40.84,34.76,26.43\n{thrice(LINE)}101.35,40.84,34.76,26.4", "lines 1, 5: left out"),
        (f"4,34.76,26.43\n{thrice(LINE)}101.35,40.84,34.76,2", "lines 1, 5: left out"),
        (f"{LINE}\n101.35,40.8101.35,40.84,34.76,26.43\n{LINE}\nrestart\n{LINE}\n", "lines 2, 4: left out"),
        ("101,35;40,84;34,76;26,43\n101,35;40,84\n" + "101,35;40,84;34,76;26,43\n" * 2, "line 2: left out"),
        (f"ovf,40.84,34.76,26.43\n{thrice(LINE)}", "line 1: left out"),
        (f"{HEADER}\n{thrice(LINE)}101.35,40", "line 5: left out"),
        (f"100,{LINE}\n200,{LINE}\n300,{LINE}\n", "taken for a clock"),
    ],
)
def test_what_is_left_out_is_said(here, text, said):
    with pytest.warns(SixportWarning, match=said):
        assert read(here, text, **TOLD).values == pytest.approx(np.array([VOLTS] * 3))


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        (LINE, {}, "does not say its unit.*--unit mV"),
        (LINE, {"channels": "D3,D4,D5,D6"}, "does not say its unit"),
        (LINE, TOLD | {"unit": "counts"}, "5V/1023"),
        (LINE, TOLD | {"channels": "D3,D3,D5,D6"}, "each of D3, D4, D5 and D6 once"),
        (f"{LINE},5", TOLD, "have 5 numbers"),
        (LINE, TOLD | {"channels": "frequency,D3,D4,D5,D6"}, "have 4 numbers"),
        ("P3:1,P4:2,P5:3,P6:4", TOLD, "labelled P3, P4, P5, P6, but --channels"),
        ("1 V,2 V,3 V,4 V", TOLD, "it says V"),
        (f"{LINE}\n{LINE},1", TOLD, "not in the form of line 1"),
    ],
)
def test_an_unclear_log_gets_the_cause(here, line, options, message):
    with pytest.raises(InputError, match=message):
        read(here, thrice(line), **options)


@pytest.mark.parametrize(("noise", "step"), [(0.05, 0.01), (1.0, 0.01), (1.0, 4.88)])
def test_noise_is_averaged_and_another_load_is_not(here, noise, step):
    truth = np.repeat([[101.35, 40.84, 34.76, 26.43], [101.35, 60.0, 34.76, 20.0]], 200, axis=0)
    numbers = np.round((truth + np.random.default_rng(1).normal(0, noise, truth.shape)) / step) * step
    lines = [",".join(f"{number:.2f}" for number in row) + "\n" for row in numbers]
    with warnings.catch_warnings(action="error"):
        assert set(read(here, "".join(lines[:200]), **TOLD).load) == {"probe"}
    with pytest.warns(SixportWarning, match="first at line 201"):
        assert read(here, "".join(lines), **TOLD).load.tolist() == ["probe 1"] * 200 + ["probe 2"] * 200
    with pytest.warns(SixportWarning, match="taken for 'open', but the readings change at line 201"):
        assert set(read_readings({"open": "probe.txt"}, **TOLD).load) == {"open"}


def test_rows_of_a_table_are_compared_at_one_frequency(here):
    with warnings.catch_warnings(action="error"):
        assert set(read(here, f"f (GHz),{HEADER}\n2.4,{LINE}\n2.5,99,50,30,20\n2.4,{LINE}\n").load) == {"probe"}
    with pytest.warns(SixportWarning, match="kept apart"):
        assert read(here, f"{HEADER}\n{LINE}\n101.35,42.5,34.76,26.43\n").load.tolist() == ["probe 1", "probe 2"]


def test_another_column_may_name_the_loads(here):
    assert read(here, f"{HEADER},Patrón\n{LINE},corto\n").load.tolist() == ["corto"]
    assert read(here, f"name,load,{HEADER}\nAna,short,{LINE}\n").load.tolist() == ["short"]
    with pytest.warns(SixportWarning, match="'aerial', is taken to name"):
        assert read(here, f"aerial,{HEADER}\nwhip,{LINE}\n").load.tolist() == ["whip"]


def test_a_header_counts_for_more_than_the_options(here):
    with pytest.warns(SixportWarning, match="as its header says") as caught:
        readings = read(here, f"{HEADER}\n{LINE}\n", channels="D3,D4,D5,D6", unit="V")
    assert (len(caught), readings.values[0]) == (2, pytest.approx(VOLTS))


def test_rows_of_statistics_are_left_out(here):
    with pytest.warns(SixportWarning, match="of the others"):
        readings = read(here, f"load,{HEADER}\na,9,1,2,3\nb,7,3,2,5\nPromedio,8,2,2,4\nMáx,9,3,2,5\nTotal,16,4,4,8\n")
    assert readings.load.tolist() == ["a", "b"]


@pytest.mark.parametrize("header", [f"{HEADER}\n# a remark\n\n", ""])
def test_the_limit_holds_to_the_row(here, monkeypatch, header):
    monkeypatch.setattr("sixport_daq.files.rows.MAX_ROWS", 3)
    assert len(read(here, header + thrice(LINE), **TOLD)) == 3
    with pytest.raises(InputError, match="more than 3 rows"):
        read(here, header + thrice(LINE) + LINE, **TOLD)


def swept(*frequencies, form="{},"):
    return "".join(f"{form.format(frequency)}{LINE}\n" for frequency in frequencies)


@pytest.mark.parametrize(
    ("text", "channel"),
    [
        (swept(2300, 2400, 2500), "frequency"),
        (swept(2.3, 2.4, 2.5), "f"),
        (swept(2300000, 2400000, 2500000), "freq"),
        (swept(2300, 2400, 2500), "frequency (MHz)"),
        (swept(2300, 2400, 2500, form="{} MHz,"), "frequency_GHz"),
        (swept(2300, 2400, 2500, form="f={} "), None),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_swept_log(here, text, channel):
    readings = read(here, text, unit="mV", channels=",".join(filter(None, [channel, "D4,D3,D5,D6"])))
    assert readings.frequency.tolist() == [2.3e9, 2.4e9, 2.5e9]
    assert readings.values == pytest.approx(np.array([VOLTS] * 3))


def test_a_frequency_is_never_guessed(here):
    with pytest.raises(InputError, match=r"MHz or GHz.*frequency_MHz"):
        read(here, swept(24, 25), unit="mV", channels="frequency,D3,D4,D5,D6")
    with pytest.raises(InputError, match="may be a frequency"):
        read(here, swept(2300, 2400, 2500), frequency="2.4 GHz", **TOLD)
    with pytest.warns(SixportWarning, match="line 1: left out"):
        assert len(read(here, swept(300, 2310, 2320, 2330), unit="mV", channels="frequency,D3,D4,D5,D6")) == 3


def test_channels_must_not_contradict_labels_of_inputs(here):
    (here / "a.txt").write_text(thrice("A0=1 A1=2 A2=3 A3=4"))
    (here / "b.txt").write_text(thrice("A1=2 A0=1 A2=3 A3=4"))
    with pytest.raises(InputError, match=r"a1 would be D3 in a\.txt, but D4 in b\.txt"):
        read_readings(["a.txt", "b.txt"], **TOLD)


@pytest.mark.parametrize(("step", "unit"), [(1, "5V/1023"), (4.888, "mV")])
@pytest.mark.parametrize(("rows", "noise"), [(12, 0.5), (3000, 0.5), (300, 1.0)])
def test_a_few_counts_that_flicker_are_one_load(here, step, unit, rows, noise):
    def log(seed, shift):
        truth = np.repeat([[15.3, 11.5, 8.8, 12.1], [15.3, 11.5 + shift, 8.8, 12.1]], rows // 2, axis=0)
        np.savetxt("a.txt", np.round(np.random.default_rng(seed).normal(truth, noise)) * step, "%.2f", ",")
        return read_readings("a.txt", unit=unit)

    with warnings.catch_warnings(action="error"):
        assert {name for seed in range(5) for name in log(seed, 0).load} == {"a"}
    with pytest.warns(SixportWarning, match="readings change"):
        assert log(0, 8 * noise).load[[0, -1]].tolist() == ["a 1", "a 2"]
