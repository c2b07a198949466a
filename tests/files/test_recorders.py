"""Captures as oscilloscopes, LabVIEW and radio tools save them."""

import io
import json
import sys
import tarfile

import nptdms
import numpy as np
import pytest
import sigmf

from sixport_daq import InputError, SixportWarning, read_capture
from sixport_daq.core.flags import Flag
from sixport_daq.files.captures.sigmf import SigmfWriter
from tests.helpers import SAMPLES, sixport

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("error::sixport_daq.SixportWarning")]
COUNT, STEP = 120, 0.002
TIME = np.arange(COUNT) * STEP
VOLTS = (0.4 * np.cos(37 * TIME[:, None] + [0.1, 1.7, 3.2, 4.6]) + 0.45).round(5)


def whole(capture):
    return [np.concatenate(part) for part in list(zip(*capture.blocks(), strict=True))[1:]]


def opened(here, text, **options):
    (here / "c.txt").write_text(text, encoding="utf-8")
    return read_capture("c.txt", **options)


def check(capture, values=VOLTS[:, :2], unit="V", start=0.0, tolerance=1e-9):
    time, found, flags = whole(capture)
    assert (capture.rate, capture.unit, flags.any()) == (pytest.approx(1 / STEP), unit, False)
    np.testing.assert_allclose(found, values, atol=tolerance, rtol=0)
    np.testing.assert_allclose(time, start + TIME, atol=1e-9)


def rows(form):
    """`form` knows the sample's number n, its time t and ms, and the channels a to d in V and A and B in mV."""
    return "".join(
        form.format(n=n, t=t, ms=1e3 * t, a=a, b=b, c=c, d=d, A=1e3 * a, B=1e3 * b) + "\n"
        for n, (t, (a, b, c, d)) in enumerate(zip(TIME, VOLTS, strict=True))
    )


PLAIN, MILLI = rows("{t:.6e},{a:.5f},{b:.5f}"), rows("{ms:.3f},{A:.2f},{B:.2f}")
RIGOL = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1.000000e-01,2.000000e-03\n" + rows("{n},{a:.5e},{b:.5e},")
SETTINGS = "Record Length,Analog:120\nSample Interval,CH1:1e-12 CH2:1e-12\nVertical Units,CH1:V CH2:V,,\n"
BESIDE = ["Record Length,1.2e2", "Sample Interval,2e-3", ",", "Source,CH1", "Vertical Units,V", "Horizontal Units,s"]
SCOPES = {
    "Rigol DS1000E": "X,CH1,CH2,\nSecond,Volt,Volt,\n" + PLAIN.replace("\n", ",\n"),
    "Rigol DS1000B": ",CH2,CH4\nSecond,Volt,Volt\n" + PLAIN.replace("\n", ", \n"),
    "Rigol DHO": "CH1V,CH2V,t0 =0.000000e+00, tInc = 2.000000e-03,\n" + rows("{a:.5e},{b:.5e},,"),
    "Rigol DHO, with times": "Time(s),CH1V,CH2V\n" + PLAIN,
    "Siglent": SETTINGS + "Source,CH1,CH2\nSecond,Volt,Volt\n" + PLAIN,
    "Siglent X-E": SETTINGS + "Source,CH1,CH2\nSecond,Value,Value\n" + PLAIN,
    "Keysight": "x-axis,1,2\nsecond,Volt,Volt\n" + PLAIN,
    "Tektronix MSO": "Model,MSO44\nHorizontal Units,s,,Horizontal Units,s\nVertical Units,V,,Vertical Units,V\n\n"
    + f"TIME,CH1,CH2\n{PLAIN}",
    "Tektronix TBS": "".join(
        "{0},,{1},{2},,{0},,{1},{3},\n".format(beside, *row.split(","))
        for beside, row in zip(BESIDE + [","] * COUNT, PLAIN.split(), strict=False)
    ),
    "PicoScope": "Time,Channel A,Channel B\n(ms),(mV),(mV)\n\n" + MILLI,
    "PicoScope, in German": ("Zeit;Kanal A;Kanal B\n(ms);(mV);(mV)\n\n" + MILLI.replace(",", ";")).replace(".", ","),
    "units in the headings": "Elapsed [ms],left [mV],right [mV]\n" + MILLI,
    "units in words": "when in ms\tleft in mV\tright in mV\n" + MILLI.replace(",", "\t"),
    "spaces": "# t (ms)  left (mV)  right (mV)\n" + MILLI.replace(",", "  "),
    "a rule below": "Time,Channel A,Channel B\n(ms),(mV),(mV)\n---,---,---\n" + MILLI,
    "notes beside it": "X,CH1,CH2,note\nSecond,Volt,Volt,\n" + PLAIN.replace("\n", ",#1 well\n"),
    "two units": "Time,Channel A,Channel B\n(ms),(V),(mV)\n" + rows("{ms:.3f},{a:.5f},{B:.2f}"),
}


@pytest.mark.parametrize("channels", ["I,Q", "time,I,Q", "skip,I,Q"])
@pytest.mark.parametrize("kind", SCOPES)
def test_an_oscilloscopes_header_gives_the_rate_and_the_units(here, kind, channels):
    check(opened(here, SCOPES[kind], channels=channels))


@pytest.mark.parametrize("channels", ["I,Q", "time,I,Q", "skip,I,Q", "skip,I,Q,skip,skip"])
def test_a_column_that_counts_increments(here, channels):
    check(opened(here, RIGOL, channels=channels), start=-0.1)
    check(opened(here, RIGOL.replace(",", ";").replace(".", ","), channels=channels), start=-0.1)


def test_four_inputs_and_headings_that_name_them(here):
    body = rows("{t:.6e},{a:.5f},{b:.5f},{c:.5f},{d:.5f}")
    scope = "X,CH1,CH2,CH3,CH4\nSecond,Volt,Volt,Volt,Volt\n" + body
    check(opened(here, scope, channels="D4,D3,D5,D6"), VOLTS[:, [1, 0, 2, 3]])
    check(opened(here, scope, channels="Q,skip,I,skip"), VOLTS[:, [2, 0]])
    check(opened(here, "X,D3,D4,D5,D6\ns,V,V,V,V\n" + body), VOLTS)


def test_the_unit_of_a_tables_time_is_never_passed_over(here):
    check(opened(here, "Time,I,Q\nms,counts,counts\n" + MILLI), 1e3 * VOLTS[:, :2], "")
    check(opened(here, "Time,CH1,CH2\n" + MILLI, channels="time_ms,I,Q", unit="mV"))
    with pytest.warns(SixportWarning, match="taken for seconds, though its header has 'ms'"):
        opened(here, "Logger: time in ms, then both inputs\n" + MILLI, channels="time,I,Q")
    for text in (SCOPES["PicoScope"], "time (ms),I (mV),Q (mV)\n" + MILLI):
        with pytest.warns(SixportWarning, match="read in ms, as its header says"):
            check(opened(here, text, channels="time_us,I,Q"))


def lvm(columns="No", segments=((0, COUNT, 0.0, "10:00:00"),), comment=""):
    """Each segment has its first row, the one after its last, its X0 and its time of day."""
    form = {"No": "\t{a:f}\t{b:f}", "One": "{t:f}\t{a:f}\t{b:f}", "Multi": "{t:f}\t{a:f}\t{t:f}\t{b:f}"}[columns]
    lines, gap = rows(form + comment).splitlines(keepends=True), "\t" * (1 + (columns == "Multi"))
    text = f"LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t.\nX_Columns\t{columns}\n***End_of_Header***\t\n"
    for first, end, start, stamp in segments:
        stated = {"Time": stamp, "Y_Unit_Label": "Volts", "X_Dimension": "Time", "X0": start, "Delta_X": STEP}
        text += "\t\nChannels\t2\t\t\n" + "".join(f"{key}\t{one}{gap}{one}\t\n" for key, one in stated.items())
        text += "***End_of_Header***\t\t\nX_Value\tVoltage_0" + "\tX_Value" * (columns == "Multi")
        text += "\tVoltage_1\tComment\n" + "".join(lines[first:end])
    return text


@pytest.mark.parametrize("columns", ["No", "One", "Multi"])
def test_labview(here, columns):
    for text in (lvm(columns, comment="\tall well"), lvm(columns).replace(".", ","), lvm(columns).replace("\t", ",")):
        check(opened(here, text, channels="I,Q"))
    check(opened(here, lvm(columns).replace("Voltage_0", "Q").replace("Voltage_1", "I")), VOLTS[:, [1, 0]])


def test_labviews_segments_follow_each_other_or_leave_a_gap(here):
    first = (0, 50, 0.0, "23:59:59.95")
    for second in ((0.1, "00:00:00.05"), (0.0, "00:00:00.05"), (0.0, "23:59:59.95")):
        check(opened(here, lvm(segments=[first, (50, COUNT, *second)]), channels="I,Q"))
    for second in ((0.6, "00:00:00.55"), (0.0, "00:00:00.55")):
        with pytest.warns(SixportWarning, match="a gap of 502 ms"):
            opened(here, lvm(segments=[first, (50, COUNT, *second)]), channels="I,Q")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RIGOL, {}, "name no detectors.*--channels"),
        (RIGOL, {"channels": "I,Q,skip"}, "column 1 is the time"),
        (RIGOL, {"channels": "I,Q", "rate": 100}, "has 500 samples a second"),
        (RIGOL.replace("2.000000e-03", "0"), {"channels": "I,Q"}, "no Increment"),
        (SCOPES["PicoScope"].replace("(ms)", "(ticks)"), {"channels": "time,I,Q"}, "cannot be in 'ticks'"),
        (SCOPES["PicoScope"].replace("(mV)\n", "(mA)\n"), {"channels": "I,Q"}, "'mV', 'mA'"),
        (lvm().replace("Dimension\tTime", "Dimension\tFrequency"), {"channels": "I,Q"}, "against frequency"),
        (lvm().replace("Delta_X", "Other"), {"channels": "I,Q"}, "neither times nor"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_refusals(here, text, options, message):
    with pytest.raises(InputError, match=message):
        opened(here, text, **options)


def recording(here, data, kind, captures=({"core:sample_start": 0, "core:frequency": 24e9},), **fields):
    stated = {"core:datatype": kind, "core:sample_rate": 1 / STEP, "core:version": "1.2.0"}
    stated |= {f"core:{key}": value for key, value in fields.items()}
    (here / "r.sigmf-meta").write_text(json.dumps({"global": stated, "captures": captures, "annotations": []}))
    (here / "r.sigmf-data").write_bytes(data)
    return "r.sigmf-meta"


WIDE = [f"{kind}_{end}" for kind in ("f64", "f32", "i32", "i16", "u32", "u16") for end in ("le", "be")]
SINGLES = VOLTS[:, :2].astype("<f4").tobytes()


@pytest.mark.parametrize("kind", [*WIDE, "i8", "u8"])
def test_sigmf_of_each_type(here, kind):
    bits = int(kind[1:].partition("_")[0])
    full = 1 if kind[0] == "f" else 2 ** (bits - 1)
    numbers = ((VOLTS - 0.45 + (kind[0] == "u")) * full).astype(f"{'<>'[kind.endswith('be')]}{kind[0]}{bits // 8}")
    tolerance = 1e-7 if kind[0] == "f" else 1 / full
    capture = read_capture(recording(here, numbers[:, :2].tobytes(), "c" + kind))
    check(capture, VOLTS[:, :2] - 0.45, "", tolerance=tolerance)
    assert capture.frequency == 24e9
    np.testing.assert_allclose(whole(capture)[1] @ [1, 1j], sigmf.fromfile("r").read_samples(), atol=1e-6)
    recording(here, numbers.tobytes(), "r" + kind, num_channels=4)
    check(read_capture("r.sigmf-data", unit="2V"), 2 * (VOLTS - 0.45), tolerance=2 * tolerance)


def test_sigmf_in_an_archive_and_between_other_bytes(here):
    recording(here, SINGLES, "cf32_le")
    with tarfile.open("all.sigmf", "w") as archive:
        for name in ("r.sigmf-data", "r.sigmf-meta"):
            archive.add(name, f"r/{name}")
    check(read_capture("all.sigmf"), unit="", tolerance=1e-7)
    (here / "raw.dat").write_bytes(b"head" + SINGLES[:400] + b"mid" + SINGLES[400:] + b"tail!")
    segments = [{"core:sample_start": 0, "core:header_bytes": 4}, {"core:sample_start": 50, "core:header_bytes": 3}]
    name = recording(here, b"", "cf32_le", segments, dataset="raw.dat", trailing_bytes=5)
    check(read_capture(name), unit="", tolerance=1e-7)


def test_our_own_sigmf_keeps_its_gaps_and_flags(here):
    time, flags = TIME + 0.1 * (np.arange(COUNT) >= 70), np.zeros(COUNT, dtype=int)
    flags[70], flags[20:25] = Flag.GAP, Flag.DISAGREE
    with SigmfWriter("own", 1 / STEP, 2.4e9) as writer:
        writer.add(VOLTS[:, :2] @ [1, 1j], flags, time)
    with pytest.warns(SixportWarning, match="a gap of 102 ms"):
        found = whole(read_capture("own.sigmf-meta"))
    assert (found[0], found[2].tolist()) == (pytest.approx(time), flags.tolist())
    (here / "own.sigmf-data").write_bytes(SINGLES[:400])
    with pytest.warns(SixportWarning, match="checksum"):
        read_capture("own.sigmf-meta")
    assert sixport("iq", "own.sigmf-data", "-o", "own.sigmf-meta").status == 2


@pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")
def test_the_stored_sigmf_holds_what_the_stored_table_does():
    table, pair = (whole(read_capture(SAMPLES / "2" / name))[1] for name in ("iq.csv", "iq.sigmf-meta"))
    np.testing.assert_allclose(pair[: len(table)], table[: len(pair)], atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("cf16_le", {}, "none of SigMF's sample types"),
        ("rf32_le", {}, "1 number in a sample"),
        ("cf32_le", {"sample_rate": -1}, "core:sample_rate is -1"),
        ("cf32_le", {"dataset": "other.dat"}, "other.dat, which is missing"),
        ("cf32_le", {"captures": [{"core:frequency": 1e9}, {"core:frequency": 2e9}]}, "frequency changes"),
        ("cf32_le", {"captures": 3}, "metadata is damaged"),
    ],
)
def test_sigmf_refusals(here, kind, options, message):
    with pytest.raises(InputError, match=message):
        read_capture(recording(here, SINGLES, kind, **options))


def tdms(here, columns, cut=0, **properties):
    with nptdms.TdmsWriter(file := io.BytesIO()) as writer:
        for part in (slice(50), slice(50, None)):
            writer.write_segment([nptdms.ChannelObject("run", name, one[part], properties) for name, one in columns])
    (here / "c.tdms").write_bytes(file.getvalue()[: -cut or None])
    return "c.tdms"


def test_tdms(here, monkeypatch):
    inputs = [(f"Dev1/ai{n}", one) for n, one in enumerate(VOLTS.T)]
    name = tdms(here, inputs, wf_increment=STEP, unit_string="Volts")
    check(read_capture(name, channels="D4,D3,D5,D6"), VOLTS[:, [1, 0, 2, 3]])
    with pytest.raises(InputError, match=r"--channels.*Dev1/ai0, Dev1/ai1"):
        read_capture(name)
    stamps = np.datetime64("2024-05-01") + (1e6 * TIME).round().astype("m8[us]")
    timed = read_capture(tdms(here, [("Time", stamps), ("I (mV)", 1e3 * VOLTS[:, 0]), ("Q (mV)", 1e3 * VOLTS[:, 1])]))
    assert timed.rate == pytest.approx(1 / STEP, rel=1e-4) and whole(timed)[1] == pytest.approx(VOLTS[:, :2])
    with pytest.warns(SixportWarning, match="the column 'oven' is ignored"):
        read_capture(tdms(here, [*zip(("I", "Q", "oven"), VOLTS.T, strict=False)], wf_increment=STEP))
    with pytest.warns(SixportWarning, match="cut short"):
        assert read_capture(tdms(here, inputs, 80, wf_increment=STEP), channels="D3,D4,D5,D6").length == COUNT - 10
    (here / name).write_bytes(b"TDSm" + bytes(range(200)))
    with pytest.raises(InputError, match=r"c\.tdms"):
        read_capture(name)
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(InputError, match=r'pip install "\.\[tdms\]"'):
        read_capture(name)
