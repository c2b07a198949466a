"""The page, in a browser and on paper."""

import re
import shutil
import subprocess
from dataclasses import replace

import pytest

from sixport_daq import Calibration, certificate
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.records.contents import read_certificate
from sixport_daq.results.verification import known_of
from tests.helpers import skip_for_want_of
from tests.records.labs import calibrated, kit_of, kit_text, measured
from tests.web.conftest import browser  # noqa: F401

pytestmark = pytest.mark.browser
MARKUP = '</script></style><b id=x>"$_{&amp;<!--'


def test_markup_in_every_name_stays_text(here, browser):  # noqa: F811
    result, sweep = measured(1)
    record = record_of(calibrated(1))
    text = re.sub(r'(serial|certificate|name) = "(.*)"', rf"\1 = '\2{MARKUP}'", kit_text())
    calibration = Calibration(replace(record, kit=kit_of(text), settings=record.settings | {"operator": f"op{MARKUP}"}))
    known = replace(known_of(result), kit=calibration.kit, calibration=calibration)
    metadata = sweep.metadata | {"lab": {"name": f"lab{MARKUP}"}, "bench": {"generator": f"source{MARKUP}"}}
    device = replace(sweep, load=sweep.load + MARKUP, metadata=metadata | {"operations": [f"moved{MARKUP}"]})
    (file := here / "a&amp;b.txt").write_text("")
    made = certificate(device, known.judge(result.sweep), serial=f"A{MARKUP}", inputs=[file])
    made.save("page.html")
    made.save("page.json")
    assert read_certificate("page.html") == read_certificate("page.json")

    page, fetched = browser.new_page(), []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto(address := (here / "page.html").as_uri())
    shown = page.inner_text("body")
    for name in ("op", "lab", "source", "dut", "moved", "A", "K-0421", "C-118", "SN-open", "SN-check", "simulated"):
        assert name + MARKUP in shown
    assert file.name in shown
    assert (page.locator("b").count(), page.locator("script").count()) == (0, 1)
    assert [url for url in fetched if not url.startswith("data:")] == [address]
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3


def test_a_two_ports_fits_the_paper_and_is_marked_on_every_page(here, browser):  # noqa: F811
    if not shutil.which("pdftotext"):
        skip_for_want_of("pdftotext is not on the path; on Debian install poppler-utils")
    (limits := here / "limits.toml").write_text(
        '[[limit]]\nstart="2.42 GHz"\nstop="2.46 GHz"\nmax_insertion_loss="9 dB"'
    )
    certificate(*measured(2), limits=limits, serial="9" * 150).save("page.html")
    page = browser.new_page(viewport={"width": round(178 / 25.4 * 96), "height": 900})  # A4 less its margins
    page.goto((here / "page.html").as_uri())
    page.emulate_media(media="print")
    widest = "Math.max(...[...document.querySelectorAll('table, img')].map(one => one.getBoundingClientRect().right))"
    assert page.evaluate(widest) <= page.viewport_size["width"]
    for paper in ("A4", "Letter"):
        page.pdf(path="page.pdf", format=paper)
        pages = subprocess.check_output(["pdftotext", "page.pdf", "-"], encoding="utf-8").split("\f")[:-1]
        assert 3 <= len(pages) <= 5
        assert "PASS" in pages[0]
        for number, text in enumerate(pages, 1):
            assert "SIMULATED BENCH" in text
            assert f"Page {number} of {len(pages)}" in text
