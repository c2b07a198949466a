"""A user's own driver in a bench file."""

import re
import sys

import pytest

from sixport_daq import InputError, InstrumentError
from sixport_daq.benches.opening import load_bench
from sixport_daq.config.bench import Bench
from sixport_daq.drivers import Switch, registry
from sixport_daq.files.toml import read_toml
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.drivers.connector import watch_connector
from tests.drivers.test_registry import BENCH, CARD
from tests.helpers import ROOT, rf_is_on, sixport

MINE = """from sixport_daq.drivers import Detectors, Generator, Switch
class Card(Detectors):
    def __init__(self, volts): self.volts = volts
    def read(self): return [1 / self.volts] * 4
class Relay(Switch):
    def select(self, position): self.at = position
    def position(self): return self.at
class Half(Generator):
    def tune(self, frequency, level): pass
"""


@pytest.fixture(autouse=True)
def my_lab(here):
    (path := here / "my_lab.py").write_text(MINE)
    yield path
    sys.modules.pop("my_lab", None)


def load(here, table):
    (here / "bench.toml").write_text(f'[generator]\ndriver = "manual"\n[detectors]\n{table}')
    return load_bench("bench.toml")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_manuals_pymeasure_driver_works_with_the_commands(here, my_lab, bench, calibration):
    page = (ROOT / "docs" / "instruments.md").read_text(encoding="utf-8")
    my_lab.write_text(re.search("(# my_lab.py.*?)```", page, re.S)[1])
    calibration.save("today.cal")
    with EmulatedLab(bench, "psg") as lab:
        resource = lab.tables["generator"]["resource"]
        lab.tables["generator"] = {"driver": "my_lab:Psg", "level": "-3 dBm", "options.resource": resource}
        (here / "bench.toml").write_text(lab.bench_file())
        assert "E8257D" in (run := sixport("check", "--quick", "-v")).out and run.status == 0
        delivered = watch_connector(bench)
        run = sixport("sweep", "--bench=bench.toml", "--cal=today.cal", "--frequency=2412345678Hz", "-o", "dut.csv")
        assert run.status == 0, run.err
        assert (delivered[-1], rf_is_on(bench)) == ((2_412_346_000, -3), False)
        assert "2412346000" in (here / "dut.csv").read_text(encoding="utf-8")
    run = sixport("check")
    assert run.status == 3
    assert re.search(r"my_lab:Psg: `open` raised \w+Error.*my_lab.py, line \d+", run.err, re.S)


def test_detectors_and_switches(here):
    path = sys.path.copy()
    switch = '[switch]\ndriver = "my_lab:Relay"\nsettling = "1 s"\nduts = { a = 1 }'
    card = load(here, f'driver = "my_lab:Card"\nlaw = "log"\noptions = {{ volts = 4 }}\n{switch}').detectors
    assert (card.read(), card.law, sys.path) == ([0.25] * 4, "log", path)
    assert registry.make_driver(Switch, read_toml("bench.toml", Bench).switch).settling == 1
    card.volts = 0
    with pytest.raises(InstrumentError, match=r"my_lab:Card: `read` raised ZeroDivisionError.*my_lab.py, line 4"):
        card.read()


def test_one_with_settings_of_its_own(here, my_lab, monkeypatch):
    registry.drivers_of(Switch)
    monkeypatch.setattr(registry, "_registrations", registry._registrations.copy())
    my_lab.write_text(CARD)
    (here / "bench.toml").write_text(BENCH.replace('"card"', '"my_lab:Card"'))
    assert load_bench("bench.toml").detectors.read() == [0.25] * 4


def test_an_entry_point_is_imported_only_when_it_is_named(here, monkeypatch):
    (package := here / "my_lab-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: my-lab\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[sixport_daq.drivers]\nmy-card = my_lab:Card\nmanual = my_lab:Half\n")
    monkeypatch.syspath_prepend(here)
    with pytest.raises(InputError, match="Did you mean 'my-card'"):
        load(here, 'driver = "my-cart"')
    assert "my_lab" not in sys.modules
    assert load(here, 'driver = "my-card"\noptions = { volts = 2 }').detectors.read() == [0.5] * 4


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('"my_lab:Relay"', "line 3: detectors: my_lab:Relay is no subclass of sixport_daq.drivers.Detectors"),
        ('"pathlib:Path"', "no subclass"),
        ('"math:sqrt"', "no subclass"),
        ('"my_lab:Detectors"', "has no `read`"),
        ('"my_lab:Cart"', "no attribute 'Cart'"),
        ('"no_lab:Card"', "No module named 'no_lab'.*current folder"),
        ('"my_lab.py:Card"', 'write "my_lab:Source"'),
        ('"my_lab:Card"', "missing 1 required.*'volts'.*`options`"),
        ('"my_lab:Card"\nvolts = 1', "line 5: detectors.volts: unknown key.*options"),
        ('"my_lab:Card"\ntimeout = "1 s"', "`timeout` would not reach"),
    ],
)
def test_mistakes(here, table, message):
    with pytest.raises(InputError, match=message):
        load(here, f"driver = {table}")


@pytest.mark.parametrize("code", ["import no_library", "def broken(", "raise SystemExit(1)"])
def test_a_module_that_cannot_be_imported(here, my_lab, code):
    my_lab.write_text(code)
    with pytest.raises(InputError, match=r"cannot import my_lab:Card.*my_lab.py, line 1\)\. Correct that"):
        load(here, 'driver = "my_lab:Card"')
