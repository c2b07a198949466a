"""The stored form of a certificate."""

import json

import numpy as np
import pytest

from sixport_daq import InputError
from sixport_daq.records.contents import NoCertificate, read_certificate
from tests.helpers import SAMPLES

SAMPLE = SAMPLES / "4" / "verification.json"


def test_the_sample_opens_whole():
    stored = read_certificate(SAMPLE)
    (check,) = stored.verifications
    assert (stored.passed, stored.simulated, stored.calibration.kit.serial) == (True, True, "K-0421")
    assert (check.device.serial, check.conditions.temperature) == ("SN-check", 23.5)
    assert check.errors().shape == (21, 1)
    assert check.points().gamma - check.differences()[:, 0] == pytest.approx(
        np.exp(-4j * np.pi * 140e-12 * np.linspace(2.2e9, 2.7e9, 21)) / 3
    )
    assert json.loads(stored.as_json()) == json.loads(SAMPLE.read_text())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_it_reads_the_same_however_it_is_saved(tmp_path, encoding):
    text = json.dumps(json.loads(SAMPLE.read_text()), indent=4, ensure_ascii=False)
    (path := tmp_path / "again.json").write_text(text, encoding=encoding, newline="\r\n")
    assert read_certificate(path).number == read_certificate(SAMPLE).number


@pytest.mark.parametrize(
    ("change", "words", "foreign"),
    [
        (lambda text: text[:-200], "damaged", False),
        (lambda text: text.replace('"version": 1', '"version": 2'), "Update", False),
        (lambda text: text.replace('"flags": [[], ', '"flags": ['), "verifications.0: its lists differ", False),
        (lambda text: text.replace('"flags": [[], ', '"flags": [["odd"], '), "'odd' is not a flag", False),
        (lambda text: text.replace('"lab"', '"room"'), "damaged", False),
        (lambda text: "// checked\n" + text, "damaged", False),
        (lambda text: text.replace("2.448", "NaN"), "coverage_factor", False),
        (lambda _: '{"version": 1}', "not a certificate", True),
        (lambda _: "<html>about the sixport-certificate</html>", "not a certificate", True),
    ],
)
def test_a_damaged_one_is_told_from_another_kind_of_file(tmp_path, change, words, foreign):
    (path := tmp_path / "x.json").write_text(change(SAMPLE.read_text()))
    with pytest.raises(InputError, match=f"x.json.*{words}") as caught:
        read_certificate(path)
    assert isinstance(caught.value, NoCertificate) == foreign
