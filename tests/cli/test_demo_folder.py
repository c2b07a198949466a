"""A demo replaces only what a demo wrote."""

import shutil
from pathlib import Path

import pytest

from sixport_daq.cli import demos
from sixport_daq.cli.demo import RECEIPT
from tests.helpers import SAMPLES, sixport


@pytest.fixture
def demo(here, monkeypatch):
    def run(text):
        monkeypatch.setattr(demos, "show_sweep", lambda folder, *_, **__: (folder / "antenna.s1p").write_text(text))
        done = sixport("demo", ".")
        assert done.status == 0
        return {path.name: path.read_text() for path in here.glob("antenna*")}, "is kept as" in done.err

    return run


def test_a_users_file_is_kept_and_a_demos_is_replaced(demo):
    Path("antenna.s1p").write_text("mine")
    assert demo("first") == ({"antenna.s1p": "first", "antenna.1.s1p": "mine"}, True)
    assert demo("second") == ({"antenna.s1p": "second", "antenna.1.s1p": "mine"}, False)
    Path("antenna.s1p").write_text("edited")
    assert demo("third") == ({"antenna.s1p": "third", "antenna.1.s1p": "mine", "antenna.2.s1p": "edited"}, True)


def test_a_stored_receipt_holds_and_a_damaged_one_loses_nothing(demo):
    Path("antenna.s1p").write_text("first")
    shutil.copy(SAMPLES / "2" / "demo-receipt.json", RECEIPT)
    assert demo("second") == ({"antenna.s1p": "second"}, False)
    Path(RECEIPT).write_text("[")
    assert demo("third") == ({"antenna.s1p": "third", "antenna.1.s1p": "second"}, True)


def test_the_near_field_demo(here, monkeypatch):
    monkeypatch.setattr(demos, "_ROW", 4)
    run = sixport("demo", "--near-field", "shown")
    assert (run.status, "16 spots" in run.out, "warning" in run.err) == (0, True, False)
    assert len(list((here / "shown").glob("surface*"))) == 3
