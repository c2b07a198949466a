"""A driver is one file."""

import sys

import pytest

from sixport_daq import InputError, drivers
from sixport_daq.benches.opening import load_bench
from sixport_daq.drivers import Detectors, Generator, registry
from tests.helpers import ROOT, example_with

CARD = example_with("CardSettings")
BENCH = """[generator]
driver = "manual"

[detectors]
driver = "card"
span = "500 mV"
"""
BUILT_IN = {**registry.drivers_of(Generator), **registry.drivers_of(Detectors)}


@pytest.fixture
def card(here, monkeypatch):
    """A new file in a folder that counts as part of drivers/."""
    monkeypatch.setattr(drivers, "__path__", [*drivers.__path__, str(here)])
    monkeypatch.setattr(registry, "_registrations", list(BUILT_IN.values()))
    (here / "card.py").write_text(CARD)
    yield here / "card.py"
    del sys.modules["sixport_daq.drivers.card"], drivers.card


def load(here, text):
    (here / "bench.toml").write_text(text)
    return load_bench("bench.toml")


def test_a_new_file_is_all_that_a_driver_needs(here, card):
    assert load(here, BENCH).detectors.read() == [0.25] * 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("span", "spam", "line 6: detectors.spam.*Did you mean 'span'"),
        ('"500 mV"', "0.5", "line 6: detectors.span.*has no unit"),
        ('"card"', '"cart"', "line 4.*Did you mean 'card'"),
        ('"manual"', '"card"', "line 1: generator: there is no driver 'card'"),
    ],
)
def test_mistakes_in_its_table_are_explained_like_any_other(here, card, old, new, message):
    with pytest.raises(InputError, match=message):
        load(here, BENCH.replace(old, new))


def test_a_name_that_is_taken_does_not_replace_a_driver(here, card):
    card.write_text(CARD.replace('"card"', '"scanner"'))
    with pytest.raises(InputError, match=r"drivers\.scanner and .*drivers\.card have a driver 'scanner'"):
        load(here, BENCH.replace('"card"', '"scanner"'))


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_driver_has_its_settings_and_source_in_its_file_and_its_keys_in_the_manual(name):
    entry, page = BUILT_IN[name], (ROOT / "docs" / "instruments.md").read_text(encoding="utf-8")
    assert entry.settings.__module__ == entry.driver.__module__
    assert "\nProtocol" in sys.modules[entry.driver.__module__].__doc__
    fields = entry.settings.model_fields
    keys = [name, *fields, *(fields["commands"].annotation.model_fields if "commands" in fields else ())]
    assert [key for key in keys if f"`{key}`" not in page] == []
