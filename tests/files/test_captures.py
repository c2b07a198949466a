"""Captures in each kind of file. Blocks and chunks are made small, so that every test crosses their borders."""

import codecs
import gc
import io
import struct
import tempfile
import warnings

import numpy as np
import pytest
from scipy.io import wavfile

from sixport_daq import InputError, read_capture
from sixport_daq.core.flags import Flag
from sixport_daq.files.captures import as_capture
from sixport_daq.files.captures.table import SampleTable
from tests.helpers import SAMPLES

pytestmark = pytest.mark.usefixtures("here")
COUNT, RATE = 400, 500
TIME = np.arange(COUNT) / RATE
HEADER = "time (s),D3 (mV),D4 (mV),D5 (mV),D6 (mV)"


def detectors(phase):
    """In mV, of a target at that phase."""
    return 20 * np.abs(0.5 * np.exp(1j * phase)[:, None] - 2 * np.exp(1j * np.array([0, 1.6, 3.1, 4.7]))) ** 1.7


MILLIVOLTS = detectors(23 * TIME).round(3)
FRACTIONS = (MILLIVOLTS - 70) / 50


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("sixport_daq.files.captures.samples.BLOCK", 150)
    monkeypatch.setattr("sixport_daq.files.captures.text._CHUNK", 2001)


def rows(time=TIME, form=".3f", values=MILLIVOLTS):
    return [f"{t:{form}}," + ",".join(f"{v:.3f}" for v in row) for t, row in zip(time, values, strict=False)]


def text(lines, header=HEADER):
    return "\n".join([header, *lines, ""])


def untimed():
    return [row.partition(",")[2] for row in rows()]


CLEAN = text(rows())


class Read:
    """All of a capture, from the second of two passes, and all that was said about it."""

    def __init__(self, source, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if isinstance(source, str | bytes):
                with open("c.dat", "wb") as file:  # noqa: PTH123
                    file.write(source.encode() if isinstance(source, str) else source)
                self.capture = read_capture("c.dat", **options)
            else:
                self.capture = as_capture(source, **options)
            pairs = list(zip(self.capture.blocks(), self.capture.blocks(), strict=True))
        self.said = [str(warning.message) for warning in caught]
        firsts, *columns = zip(*(second for _, second in pairs), strict=True)
        self.time, self.values, self.flags = map(np.concatenate, columns)
        assert list(firsts) == list(range(0, self.capture.length, 150))
        assert len(self.time) == self.capture.length

    def flagged(self, flag):
        return np.flatnonzero(self.flags & flag).tolist()

    def is_clean(self, values=MILLIVOLTS / 1000, tolerance=1e-9):
        assert (self.said, self.flags.any(), self.capture.rate) == ([], False, pytest.approx(RATE))
        np.testing.assert_allclose(self.values, values, atol=tolerance, rtol=0)
        np.testing.assert_allclose(self.time, TIME, atol=1e-9)
        return True


SAVED = {
    "clean": CLEAN,
    "no last line break": CLEAN.rstrip(),
    "mark and CRLF": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "code page": text(rows(TIME * 1e6), HEADER.replace("(s)", "(µs)")).encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"').replace(".", ",")[:-1],
    "tabs and empty columns": CLEAN.replace("\n", ",,\n").replace(",", "\t"),
    "comments and blank lines": CLEAN.replace("00,", "00 ,").replace("\n0.5", "\n\n# a, b\n,,,,\n0.5"),
    "preamble": "Model,MSO44\nSample Interval,2e-3\nRecord Length,400\n\n" + CLEAN,
    "row of units": text(["ms,mV,mV,mV,mV", *rows(TIME * 1e3)], "Time,D3,D4,D5,D6"),
    "row of the time's unit": text(["ms,,,,", *rows(TIME * 1e3)], HEADER.replace(" (s)", "")),
    "other columns": text([f"note {row[:4]},{row}" for row in rows()], "remark," + HEADER),
    "zeros after a power cut": CLEAN + "\0" * 5000,
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(how):
    read = Read(SAVED[how])
    if how == "other columns":
        assert "the column 'remark' is ignored" in read.said.pop()
    assert read.is_clean() and read.capture.unit == "V"


def test_units_and_columns():
    dbm = Read(text(rows(values=-MILLIVOLTS), "t_s,P6 (dBm),P5 (dBm),P4 (dBm),P3 (dBm)"))
    assert dbm.capture.unit == "W"
    np.testing.assert_allclose(dbm.values, 1e-3 * 10 ** (-MILLIVOLTS[:, ::-1] / 10))
    np.savetxt(saved := io.StringIO(), FRACTIONS[:, :2], delimiter=",", header="I,Q")
    iq = Read(saved.getvalue(), rate="0.5 kHz")
    assert iq.is_clean(FRACTIONS[:, :2]) and (iq.capture.unit, iq.capture.channels) == ("", 2)
    scope = text(["second,Volt,Volt,Volt,Volt", *rows()], "x-axis,1,2,3,4")
    assert Read(scope, channels="D4,D3,D5,D6").is_clean(MILLIVOLTS[:, [1, 0, 2, 3]])
    assert Read(text(rows(), "time (s),CH1,CH2,CH3,CH4"), channels="Q,skip,skip,I").is_clean(MILLIVOLTS[:, [3, 0]])
    assert "taken for seconds" in Read(CLEAN.replace(" (s)", "")).said[0]


def test_logs():
    options = {"channels": "D3,D4,D5,D6", "unit": "mV", "rate": RATE}
    assert Read(text(untimed(), "Board ready").replace(",", " "), **options).is_clean()
    assert Read(text(rows(TIME * 1e3, ".0f"), ""), channels="time_ms,D3,D4,D5,D6", unit="mV").is_clean()
    labelled = ["12:00:01.000 -> D3={} D4={} D5={} D6={} mV".format(*row.split(",")) for row in untimed()]
    assert Read(text(labelled, "Board ready"), rate=RATE).is_clean()
    for lines in (untimed(), labelled):
        lines[200] = lines[200][:-14]
        read = Read(text(lines, ""), **options)
        assert (read.flagged(Flag.NO_VALUE), read.capture.length) == ([200], COUNT)
        assert "line 202" in read.said[0]


def changed(row, to):
    lines = rows()
    lines[row] = to
    return text(lines)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (changed(250, "0.100,1,2,3,4"), {}, "line 252: the time goes back"),
        (changed(150, rows()[149][:-1] + "9"), {}, "line 152: the time stands still"),
        (changed(250, "0.500,1,2,oops,4"), {}, "line 252: D5 is 'oops'"),
        (changed(250, "0.500,1,2,3,4,5"), {}, "line 252: this row has 6 cells"),
        (changed(250, "0.500,1,2"), {}, "line 252: this row has 3 cells"),
        (changed(250, "#VALUE!,1,2,3,4"), {}, "line 252: the time is no number"),
        (CLEAN, {"rate": 1000}, "has 500 samples a second.*--rate"),
        (CLEAN, {"rate": "-3 Hz"}, "as the rate"),
        (CLEAN, {"channels": "I,D3"}, "must name each"),
        (CLEAN.replace(" (mV)", ""), {}, "D3 has no unit.*--unit"),
        (CLEAN.replace("D3 (mV)", "D3 (mW)"), {}, "all voltages, or all powers"),
        (CLEAN.replace("D6", "other"), {}, "line 1: no column for D6"),
        (CLEAN.replace("time (s)", "frequency (GHz)").replace("0.000", "2.4"), {"rate": 1}, "line 3: the frequency ch"),
        (text(untimed(), HEADER[9:]), {}, "--rate 500Hz .*`rate`"),
        (text(untimed(), ""), {"rate": 1}, "no header row.*--channels"),
        (text(rows(), ""), {"channels": "I,Q"}, "5 columns, and --channels names 2"),
        ('# format: "sixport-capture"\n# version: 2\n' + CLEAN, {}, "Update sixport-daq"),
        (HEADER, {}, "no samples"),
        ("", {}, "no header row"),
        (bytes(range(256)), {}, "not a text file"),
        (b"RIFF1234WAVEfmt ", {}, "header is damaged"),
        (b"\x93NUMPY\1\0\2\0{(", {}, "header of this .npy file is damaged"),
        (MILLIVOLTS, {}, "`rate`"),
        (MILLIVOLTS[:, 0], {"rate": 1}, r"shape \(400,\)"),
        (np.zeros((9, 7)), {"rate": 1}, r"shape \(9, 7\)"),
        ([[1, 2], [3]], {"rate": 1}, "no table of numbers"),
    ],
    ids=lambda value: str(value)[-24:] if isinstance(value, str) else "",
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=message):
        Read(source, **options)


@pytest.mark.parametrize("cell", ["", "nan", "inf", "#DIV/0!"])
def test_a_missing_value_keeps_its_place(cell):
    read = Read(changed(250, f"0.500,50,{cell},50,50"))
    assert read.flagged(~0) == read.flagged(Flag.NO_VALUE) == [250]
    assert np.isnan(read.values[250]).tolist() == [False, True, False, False]
    assert ["line 252" in message for message in read.said] == [True]


@pytest.mark.parametrize("lost", range(2, 24, 3))
def test_a_cut_last_row_is_named_and_left_out(lost):
    read = Read(CLEAN[:-lost])
    np.testing.assert_allclose(read.values, MILLIVOLTS[:-1] / 1000)
    assert ["line 401: the last row" in message for message in read.said] == [True]


def test_a_whole_number_that_was_cut_is_told_from_one_that_is_shorter():
    falling = "I,Q\n" + "\n".join(f"{n},{n}" for n in range(1200, 998, -1))
    assert (Read(falling, rate=1).capture.length, Read(falling[:-1], rate=1).capture.length) == (202, 201)


def test_gaps():
    lines = rows()
    read = Read(text(lines[:150] + lines[151:300] + lines[350:]))
    assert (read.flagged(Flag.GAP), read.capture.rate) == ([150, 299], RATE)
    (message,) = read.said
    assert "line 152: a gap of 4 ms ends at 0.302 s" in message and "1 more" in message


@pytest.mark.parametrize(
    ("rate", "start", "form"), [(3000, 0, ".3f"), (770, 0, ".3f"), (3000, 0, ".4f"), (1e4, 99.98, "g")]
)
def test_times_with_too_few_digits_are_a_steady_clock_that_may_have_a_gap(rate, start, form):
    time = start + (np.arange(COUNT) + 100 * (np.arange(COUNT) >= 310)) / rate
    read = Read(text(rows(time, form)))
    assert (read.flagged(Flag.GAP), read.capture.rate) == ([310], pytest.approx(rate, rel=0.015))
    np.testing.assert_allclose(read.time, time, atol=1e-3)
    assert np.ptp(np.diff(read.time[:310])) < 1e-9


def test_jitter_is_no_gap():
    steps = np.random.default_rng(0).uniform(0.0005, 0.0035, COUNT)
    steps[200] = 0.05
    time = 1.7e9 + steps.cumsum()
    read = Read(text(rows(time, ".6f")))
    assert read.flagged(Flag.GAP) == [200]
    np.testing.assert_allclose(read.time, time, atol=1e-6, rtol=0)
    assert Read('# format: "sixport-capture"\n# version: 1\n' + text(rows(time, ".6f"))).flagged(Flag.GAP) == []


@pytest.mark.parametrize("step", [1e-3, 0.5])
def test_a_clipped_stretch_is_flagged_and_named_once(step):
    values = np.round(MILLIVOLTS / step) * step
    values[:, 1] = values[:, 1].clip(max=85)
    read = Read(text(rows(values=values)))
    assert read.flagged(Flag.SATURATED) == np.flatnonzero(values[:, 1] == 85).tolist() != []
    assert ["clipped (D4 at 0.085 V)" in message for message in read.said] == [True]


@pytest.mark.parametrize("step", [1e-6, 0.1, 1])
@pytest.mark.parametrize("phase", [9 * TIME, np.sin(20 * TIME), 2 * (3 * TIME - 1).clip(0, 1), 0 * TIME])
def test_round_peaks_and_a_resting_target_are_not_clipped(phase, step):
    values = detectors(phase) + np.random.default_rng(1).normal(0, step / 5, (COUNT, 4))
    assert not Read(np.round(values / step) * step, rate=RATE).flags.any()


def wav(data):
    wavfile.write(file := io.BytesIO(), RATE, data)
    return file.getvalue()


def extensible(rf64):
    """Of 24 bits, with an odd chunk before the samples and one after them."""
    data = b"".join(int(n).to_bytes(3, "little", signed=True) for n in (FRACTIONS * 2**23).ravel())
    guid = bytes.fromhex("0100000000001000800000aa00389b71")
    chunks = b"fmt " + struct.pack("<IHHIIHHHHI", 40, 0xFFFE, 4, RATE, 12 * RATE, 12, 24, 22, 24, 0) + guid
    chunks += b"note\1\0\0\0x\0data" + struct.pack("<I", 2**32 - 1 if rf64 else len(data)) + data + b"LIST\20\0\0\0"
    sizes = b"ds64" + struct.pack("<IQQQI", 28, 0, len(data), COUNT, 0)
    return (b"RF64\xff\xff\xff\xffWAVE" + sizes if rf64 else b"RIFF\0\0\0\0WAVE") + chunks + bytes(16)


@pytest.mark.parametrize(
    ("data", "tolerance"),
    [
        (wav((FRACTIONS * 128 + 128).astype("u1")), 2**-7),
        (wav((FRACTIONS * 2**15).astype("i2")), 2**-15),
        (wav((FRACTIONS * 2**31).astype("i4")), 2**-31),
        (wav(FRACTIONS.astype("f4")), 1e-7),
        (wav(FRACTIONS), 0),
        (extensible(False), 2**-23),
        (extensible(True), 2**-23),
    ],
    ids=["8", "16", "32", "single", "double", "24", "RF64"],
)
def test_wav(data, tolerance):
    assert Read(data).is_clean(FRACTIONS, tolerance)


def test_a_wav_that_was_cut_off_and_one_at_full_scale():
    numbers = (FRACTIONS[:, :2] * 2**15).astype("i2")
    numbers[7, 1], numbers[300, 0] = 32767, -32768
    data = wav(numbers)
    for cut, length in ((data[:-6], COUNT - 2), (data[:40] + bytes(4) + data[44:], COUNT)):
        read = Read(cut, channels="Q,I", unit="2V")
        np.testing.assert_allclose(read.values, numbers[:length, ::-1] / 2**14)
        assert (read.flagged(Flag.SATURATED), len(read.said)) == ([7, 300], 2)
        assert f"it holds {length}" in read.said[0]
    with pytest.raises(InputError, match="has 1 channel,"):
        Read(wav(numbers[:, 0]))


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


TIMED = np.column_stack([TIME, FRACTIONS])


@pytest.mark.parametrize(
    ("array", "channels"),
    [
        (FRACTIONS, 4),
        (FRACTIONS.T, 4),
        (FRACTIONS.T.copy().astype(">f8", order="C"), 4),
        (np.asfortranarray(TIMED), 4),
        (TIMED[:, :3], 2),
        (FRACTIONS[:, :2] @ [1, 1j], 2),
    ],
)
def test_arrays_and_their_files(array, channels):
    for source in (array, npy(array)):
        assert Read(source, rate=RATE).is_clean(FRACTIONS[:, :channels])


def test_a_cut_npy_file_and_a_pickled_one():
    read = Read(npy(FRACTIONS)[:-40], rate=RATE)
    assert read.capture.length == COUNT - 2 and "cut short" in read.said[0]
    with pytest.raises(InputError, match="holds object items"):
        Read(npy(FRACTIONS.astype(object)), rate=RATE)


def test_a_text_is_parsed_once_and_leaves_nothing_behind(here, monkeypatch):
    monkeypatch.setattr("sixport_daq.files.captures.samples._IN_MEMORY", 100)
    monkeypatch.setattr(tempfile, "tempdir", str(here))
    capture = Read(CLEAN).capture
    (here / "c.dat").unlink()
    assert sum(len(block.time) for block in capture.blocks()) == COUNT
    del capture
    gc.collect(0)
    assert list(here.iterdir()) == []


def test_the_stored_sample():
    capture = read_capture(SAMPLES / "2" / "capture.csv")
    (block,) = capture.blocks()
    assert (capture.frequency, capture.length, capture.metadata["level"], block.flags.any()) == (2.4e9, 12, -3, False)
    assert [block.time[1], *block.values[1]] == [0.006813564, 0.040859375, 0.101320312, 0.0347578125, 0.0264453125]


def test_a_sample_table_appears_only_when_it_is_whole(here):
    columns, flags = [np.array([1.7e9 + 1e-6, 1.7e9 + 1]), np.array([1, 2]), np.array([np.nan, 1 / 3])], [0, 4097]
    with SampleTable("t.csv", "test", {"rate": 2}, ["time (s)", "symbol", "re"]) as table:
        table.add(columns, np.array(flags))
        assert not (here / "t.csv").exists()
    with pytest.raises(KeyboardInterrupt), SampleTable("t.csv", "test", {}, ["re"]):
        raise KeyboardInterrupt
    assert [path.read_text() for path in here.iterdir()] == [
        '# format: "test"\n# version: 1\n# rate: 2\ntime (s),symbol,re,flags\n'
        "1700000000.000001,1,nan,\n1700000001,2,0.333333333,saturated gap\n"
    ]


@pytest.mark.parametrize("clock", ["time (s)", "Zeitachse (s)"])  # a table, and a recorder's log
def test_a_column_that_is_not_read_is_named(here, clock):
    header = HEADER.replace("time (s)", clock)
    (here / "more.csv").write_text(text([f"{row},21.5" for row in rows()], f"{header},oven"))
    with pytest.warns(UserWarning, match="the column 'oven' is ignored") as caught:
        read_capture("more.csv")
    assert len(caught) == 1
    (here / "own.csv").write_text(text([f",{row}," for row in rows()], f",{header.replace(clock, 'time (s)')},flags"))
    with warnings.catch_warnings(action="error"):
        read_capture("more.csv", channels="time,D3,D4,D5,D6,skip")
        read_capture("own.csv")
