import json

import numpy as np
import pytest

from sixport_daq import InputError, Kit, SixportWarning

HERTZ = np.array([0.31e9, 2.4e9, 5.87e9])
JW = 2j * np.pi * HERTZ


def behind(ohms, delay):
    return (ohms - 50) / (ohms + 50) * np.exp(-2 * JW * delay)


OPEN = behind(1 / (JW * (40e-15 + 200e-27 * HERTZ)), 25e-12)
SHORT = behind(JW * (9e-12 + 3e-33 * HERTZ**2), 31e-12)
C_FIRST = behind(1 / (JW * 1e-13 + 1 / (51 + JW * 4e-10)), 12e-12)
L_FIRST = behind(JW * 4e-10 + 1 / (JW * 1e-13 + 1 / 51), 12e-12)
LOAD = {"resistance": 51, "delay": 12, "Cparallel": 1e-13, "Lseries": 4e-10}
POINTS = [{"frequency": f, "Sparams": [{"real": 0.2, "imag": -0.1}]} for f in (1e8, 3e9, 6e9)]
LIBREVNA = [
    ("Open", {"name": "", "Z0": 50.0, "delay": 25, "C0": 40, "C1": 200}),
    ("Short", {"name": "flush", "delay": 31, "L0": 9, "L2": 3}),
    ("Load", {"name": "SMA", "Cfirst": True, **LOAD}),
    ("Load", {"name": "SMA", "Cfirst": False, **LOAD}),
    ("Load", {"name": "measured", "touchstone": {"ports": 1, "datapoints": POINTS}}),
    ("Through", {"delay": 50}),
]
OLDER = {
    "Open": {"Param": {"Delay": 25, "C0": 40, "C1": 200, "Delay_Female": 99}, "Measurements": {"Use": False}},
    "Short": {"Param": {"Delay": 31, "L0": 9, "L2": 3}},
    "Load": {"Param": {"Resistance": 51, "Delay": 12, "C": 1e-13, "L": 4e-10}},
}
XKT = """<?xml version="1.0" encoding="utf-8"?>
<CalKit><ConnectorList><{0}><Family>X</Family><Gender>Male</Gender>{1}</{0}></ConnectorList>
<StandardList>{2}</StandardList></CalKit>"""
COAXIAL = """<OpenStandard><Label>OPEN -M-</Label><C0>4E-14</C0><C1>2E-25</C1>
<Offset><OffsetDelay>2.5E-11</OffsetDelay><OffsetLoss>0</OffsetLoss><OffsetZ0>50</OffsetZ0></Offset></OpenStandard>
<ShortStandard><L0>9E-12</L0><L2>3E-33</L2><Offset><OffsetDelay>3.1E-11</OffsetDelay></Offset></ShortStandard>
<FixedLoadStandard><Label>BROADBAND</Label></FixedLoadStandard><ThruStandard/>
<ArbitraryImpedanceStandard><Label>Z</Label><TerminationImpedance><Real>20</Real><Imag>5</Imag></TerminationImpedance>
</ArbitraryImpedanceStandard>"""
GUIDE = "<ShortStandard><Offset><OffsetDelay>1E-10</OffsetDelay><OffsetZ0>1</OffsetZ0></Offset></ShortStandard>"
SAVER = "Name=mine OpenC0=40 OpenC1=200 OpenDelay=25 ShortL0=9 ShortL2=3 ShortDelay=31 LoadR=51 LoadL=400 LoadC=100"
KITS = {
    "new.calkit": (
        json.dumps({"standards": [{"type": kind, "params": values} for kind, values in LIBREVNA]}),
        {"open": OPEN, "flush": SHORT, "load SMA": C_FIRST, "load SMA 2": L_FIRST, "measured": 0.2 - 0.1j},
    ),
    "old.calkit": (json.dumps({"SOLT": OLDER}), {"open": OPEN, "short": SHORT, "load": C_FIRST}),
    "coaxial.xkt": (
        XKT.format("Coaxial", "<SystemZ0>50</SystemZ0>", COAXIAL),
        {"OPEN -M-": OPEN, "short": SHORT, "BROADBAND": 0, "Z": behind(20 + 5j, 0)},
    ),
    "guide.xkt": (
        XKT.format("Waveguide", "<CutoffFrequencyHz>2e8</CutoffFrequencyHz><SystemZ0>1</SystemZ0>", GUIDE),
        {"short": behind(0, 1e-10 * np.sqrt(1 - (2e8 / HERTZ) ** 2))},
    ),
    "NanoVNASaver.ini": (
        "[CalibrationStandards]\nsize=1\n" + "".join(f"1\\{entry}\n" for entry in [*SAVER.split(), "LoadDelay=12"]),
        {"open": OPEN, "short": SHORT, "load": L_FIRST},
    ),
}


def load(here, name, text):
    (here / name).write_text(text, encoding="utf-8")
    return Kit.load(name)


@pytest.mark.parametrize("name", KITS)
def test_each_standard_has_the_gamma_of_its_circuit(here, name):
    text, expected = KITS[name]
    with pytest.warns(SixportWarning, match="states no uncertainties"):
        kit = load(here, name, text)
    assert list(kit.standards) == list(expected)
    for standard, gamma in expected.items():
        assert kit.gamma(standard, HERTZ) == pytest.approx(gamma, abs=1e-5)


def test_what_is_left_out_or_holds_in_a_band_only_is_named(here):
    more = "<SlidingLoadStandard><Label>SLIDE</Label></SlidingLoadStandard>"
    more += (
        "<FixedLoadStandard><Label>LOW</Label><MaximumFrequencyHz>2000000000</MaximumFrequencyHz></FixedLoadStandard>"
    )
    with pytest.warns(SixportWarning, match="Left out.*'SLIDE'.*'LOW' is meant for 0 Hz to 2 GHz"):
        load(here, "k.xkt", XKT.format("Coaxial", "<MaximumFrequencyHz>9e9</MaximumFrequencyHz>", more))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("k.calkit", "\0\1\2", "LibreVNA.*Rohde & Schwarz"),
        ("k.calkit", '{"standards": [{"type": "Open"}]}', "'params' is missing"),
        ("k.calkit", '{"standards": [{"type": "Open", "params": {"Z0": -5}}]}', "open.offset_z0"),
        ("k.xkt", "<CalKit>", "Keysight.*line 1"),
        ("k.xkt", "<CalKit/>", "Keysight.*no short, open or load"),
        ("k.ckt", "", "Save it as .xkt"),
        ("k.ini", "[General]\n", "NanoVNA-Saver"),
    ],
)
def test_what_cannot_be_read_has_its_format_named(here, name, text, message):
    with pytest.raises(InputError, match=message):
        load(here, name, text)


@pytest.mark.parametrize("unit", ["dB/sqrt(GHz)", "dB/√GHz", "db / GHz^0.5"])
@pytest.mark.parametrize("offset", ['offset_length = "20 mm"', 'offset_delay = "40 ps"'])
def test_a_loss_in_decibels_is_that_of_the_way_there_and_back(here, unit, offset):
    kit = load(here, "k.toml", f'[standards.s]\nkind = "short"\noffset_loss = "0.01 {unit}"\n{offset}\n')
    # At a quarter wave, the line's own reactance does not add to the loss.
    quarter = 1 / (4 * kit.standards["s"].delay)
    assert -20 * np.log10(abs(kit.gamma("s", quarter))) == pytest.approx(0.01 * (quarter / 1e9) ** 0.5, rel=0.01)


@pytest.mark.parametrize(("loss", "message"), [("0.01 dB/sqrt(GHz)", "offset_length"), ("0.01 dB", "sqrt")])
def test_a_loss_in_decibels_that_is_unclear_is_refused(here, loss, message):
    with pytest.raises(InputError, match=f"line 3.*{message}"):
        load(here, "k.toml", f'[standards.s]\nkind = "short"\noffset_loss = "{loss}"\n')
