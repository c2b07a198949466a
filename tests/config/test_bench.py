import pytest

from sixport_daq import InputError, Kit
from sixport_daq.benches.opening import load_bench
from sixport_daq.drivers.scpi_dialect import pick_dialect
from sixport_daq.drivers.scpi_generator import GENERATORS, GeneratorDialect
from tests.helpers import ROOT

BENCH = """[generator]
driver = "scpi"
resource = "TCPIP::192.0.2.10::5025::SOCKET"
level = "-1 dBm"
max_level = "5 dBm"

[detectors]
driver = "text-stream"
port = "/dev/ttyACM0"
baud = 9600
channels = ["D4", "D3", "D5", "D6"]
unit = "mV"
law = "diode"
"""


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*/*.toml")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("error")
def test_the_examples_load_without_touching_an_instrument(path):
    if path.parent.name == "kits":
        assert len(Kit.load(path).standards) >= 5
    else:
        setup = load_bench(path)
        assert setup.level <= setup.rig.max_level


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_level", "max_lvel", "line 5: generator.max_lvel.*Did you mean 'max_level'"),
        ("[detectors]", "[detector]", "line 7.*Did you mean 'detectors'"),
        ('"text-stream"', '"textstream"', "Did you mean 'text-stream'"),
        ('driver = "scpi"', "", "generator.*needs the key `driver`"),
        ('"-1 dBm"', "-1", "line 4.*has no unit"),
        ('"-1 dBm"', '"9 dBm"', "above max_level"),
        ('"D4", "D3"', '"D3", "D3"', "line 11.*each detector once"),
        ('unit = "mV"', "", "detectors.unit.*missing"),
        ('"mV"', '"counts"', "line 12.*one step"),
        ('"mV"', '"dBm"', 'law = "power"'),
        ('"/dev/ttyACM0"', '"spy://x?file=y"', "line 9.*COM3"),
        ("baud = 9600", 'mains = "55 Hz"', 'line 10.*"50 Hz" or "60 Hz"'),
        ("baud = 9600", "mains = 50", "line 10.*has no unit"),
        ("baud = 9600", "mains_periods = 2", "needs `mains`"),
        ("baud = 9600", "dummy_read = true", "text-stream has no `dummy_read`.*buffer"),
        ("baud = 9600", 'settling = "1 s"', r"Put it in \[generator\]"),
        ("[generator]", "version = 2\n[generator]", "version 2 is not known"),
        ("\n\n", '\n[generator.commands]\nlevel = "POW {dbm};*RST"\n', "generator.commands.level.*one command"),
        ("\n\n", '\n[generator.commands]\nlevel = "POW {dbm.real}"\n', "In braces it may have {dbm}"),
    ],
)
def test_mistakes_name_the_line_the_key_and_the_remedy(here, old, new, message):
    (here / "bench.toml").write_text(BENCH.replace(old, new))
    with pytest.raises(InputError, match=f"bench.toml.*{message}"):
        load_bench("bench.toml")


@pytest.mark.parametrize(
    ("identity", "name"),
    [
        ("Agilent Technologies,N5181A,MY1,A.01.80", "keysight"),
        ("Agilent Technologies,8648C,1,B.04", "hp-8648"),
        ("Rohde&Schwarz,SGS100A,1,3", "rohde-schwarz"),
        ("RIGOL TECHNOLOGIES,DSG830,1,1", "rigol"),
        ("Other,Model,1,1", "generic"),
    ],
)
def test_the_dialect_follows_the_identity_and_overrides_win(identity, name):
    picked, commands = pick_dialect(GENERATORS, identity, None, GeneratorDialect(level="AMPL {dbm}"))
    assert (picked, commands.level) == (name, "AMPL {dbm}")
