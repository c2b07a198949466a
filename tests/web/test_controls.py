"""Fields, markers, limits and the log, in a browser. All share one simulator, and each sets what it needs."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.helpers import wait_for
from tests.web.tabs import cell, download, load, serving, type_in

pytestmark = pytest.mark.browser


@pytest.fixture(scope="module")
def address(calibration, tmp_path_factory):
    calibration.save((folder := tmp_path_factory.mktemp("served")) / "bench.cal")
    with serving("--bench", "sim", "--cal", "bench.cal", cwd=folder) as (address, _):
        yield address


@pytest.fixture
def page(page, address):
    page.goto(address)
    expect(page.locator("#rf")).to_have_text("RF ON")
    page.click("#limits summary")
    for button in (page.locator("#remove-limits"), page.locator("#dismiss")):
        button.dispatch_event("click")
    return page


def field(page, name):
    return page.locator(f"#settings [name={name}]")


def sweep(page, start="2.3 GHz", stop="2.6 GHz", points="7"):
    for name, text in {"start": start, "stop": stop, "points": points}.items():
        field(page, name).fill(text)
    page.click("#run")
    expect(page.locator("#loss-legend")).to_contain_text(f"at {start}" if start == stop else "dB, 95 %")
    if start != stop:
        expect(page.locator("#marker-slider")).to_have_attribute("max", str(int(points) - 1))


def sweeps(page):
    return int(found[1]) if (found := re.match(r"Sweep (\d+)", page.inner_text("#activity"))) else 0


def add_limit(page, start, stop, return_loss):
    page.fill("#limit [name=start]", start)
    page.fill("#limit [name=stop]", stop)
    type_in(page, "[name=return_loss]", return_loss)


def test_a_typed_start_holds_when_the_span_is_set_and_the_other_fields_follow(page):
    sweep(page)
    field(page, "start").fill("2.35 GHz")
    field(page, "span").fill("100 MHz")
    expect(field(page, "stop")).to_have_value("2.45 GHz")
    expect(field(page, "centre")).to_have_value("2.4 GHz")
    page.click("#run")
    expect(page.locator("#loss .across").last).to_have_text(re.compile(r"2\.4[45] GHz"))
    expect(field(page, "start")).to_have_value("2.35 GHz")


def test_a_markers_error_goes_when_it_is_mended_and_a_delta_has_no_vswr(page):
    sweep(page)
    for wrong, words in [("9 GHz", "outside the trace"), ("there", "cannot read")]:
        type_in(page, "#marker-1", wrong)
        expect(page.locator("#error")).to_contain_text(words)
        type_in(page, "#marker-1", "2.4 GHz")
        expect(page.locator("#error")).to_be_hidden()
    page.check("#delta")
    expect(cell(page, 3, "Return loss")).to_contain_text("dB")
    expect(cell(page, 3, "VSWR")).to_be_empty()


def test_a_second_limit_adds_to_the_first_and_failures_are_in_words(page):
    sweep(page)
    add_limit(page, "2.3 GHz", "2.4 GHz", "10 dB")
    expect(page.locator("#verdict")).to_have_text("FAIL")
    add_limit(page, "2.45 GHz", "2.45 GHz", "3 dB")
    expect(page.locator("#loss .limit")).to_have_count(2)
    words = r"^Return loss of at least 10 dB fails at 2.3 GHz to 2.35 GHz \(worst \d\.\d+ dB\)$"
    expect(page.locator("#failures")).to_have_text(re.compile(words))
    page.locator("#limit-list button").first.click()
    expect(page.locator("#verdict")).to_have_text("PASS")

    page.click("#remove-limits")
    sweep(page, "2.44 GHz", "2.45 GHz", "2")
    page.click("#to-best")
    expect(page.locator("#marker-1")).to_have_value("2.44 GHz")
    middle = np.median([float(cell(page, 1, "Return loss").inner_text()[:-3]) for _ in range(5)])
    add_limit(page, "2.44 GHz", "2.44 GHz", f"{middle - 0.03} dB")
    expect(page.locator("#failures")).to_contain_text("1 point passes by less than its uncertainty")


def test_the_marker_goes_to_the_fitted_resonance(page):
    for points, words in (("31", r"Resonance at 2\.4[34]\d* GHz .* loaded Q"), ("2", "5 points or more")):
        sweep(page, points=points)
        wait_for(lambda first=sweeps(page): sweeps(page) > first + 1)  # noqa: B008
        page.click("#to-resonance")
        expect(page.locator("#resonance")).to_contain_text(re.compile(words))
        if points == "31":
            expect(page.locator("#marker-1")).to_have_value("2.44 GHz")


def test_refusals_are_in_the_pages_own_words(page):
    add_limit(page, "2.4 GHz", "2.5 GHz", "-10 dB")
    expect(page.locator("#error span")).to_have_text(re.compile(r"^return loss: it is positive here[^_]*$"))
    add_limit(page, "2.5 GHz", "2.4 GHz", "10 dB")
    expect(page.locator("#error span")).to_have_text("To is below From. Exchange them.")
    page.fill("#calibration-points", "")
    page.click("#calibrate")
    expect(page.locator("#error")).to_contain_text("points: type a whole number from 1 to 2,001")
    type_in(page, "[name=averages]", "5000")
    expect(page.locator("#error")).to_contain_text("averages: type a whole number from 1 to 1,000")
    type_in(page, "[name=span]", "-1 MHz")
    expect(page.locator("#error")).to_contain_text("span: it cannot be negative")


def test_the_log_outlasts_apply_and_stop_and_like_the_theme_a_reload(page, here):
    def logged():
        return download(page, "#save-history", here)

    def stop_and_start():
        page.click("#stop")
        expect(page.locator("#activity")).to_have_text("Stopped")
        page.click("#run")

    sweep(page, "2.41 GHz", "2.41 GHz")
    expect(page.locator("#settings")).to_contain_text(re.compile(r"\d of 2,001 readings"))
    page.click("#theme")
    first = logged().time[0]
    for act in (lambda: type_in(page, "[name=averages]", "2"), stop_and_start, page.reload):
        before = wait_for(lambda: sweeps(page))
        act()
        wait_for(lambda before=before: sweeps(page) > before + 4)
        assert logged().time[0] == first
    assert page.get_attribute("#loss .trace", "d").count("M") >= 3  # no line crosses a pause
    expect(page.locator("html")).to_have_class("light")
    page.click("#clear-history")
    wait_for(lambda: page.get_attribute("#loss .trace", "d").count("M") == 1)
    assert logged().time[0] > first


def test_a_limit_gives_its_verdict_at_zero_span(page):
    sweep(page, "2.44 GHz", "2.44 GHz")
    add_limit(page, "2.4 GHz", "2.48 GHz", "18 dB")
    expect(page.locator("#verdict")).to_have_text("PASS")
    expect(page.locator("#failures")).to_contain_text("at 2.44 GHz only")
    sweep(page, "2.4 GHz", "2.4 GHz")
    expect(page.locator("#verdict")).to_have_text("FAIL")
    sweep(page, "2.6 GHz", "2.6 GHz")
    expect(page.locator("#verdict")).to_have_text("No verdict")
    expect(page.locator("#failures")).to_contain_text("No limit covers 2.6 GHz")


def test_a_kit_comes_with_the_files_of_its_standards(page, here):
    (here / "mine.toml").write_text('[standards.match]\nkind = "data"\nfile = "data/match 1.s1p"\n')
    (here / "match 1.s1p").write_text("# GHz S RI R 50\n2 0 0\n3 0 0\n")
    load(page, "kit", here / "mine.toml")
    expect(page.locator("#error span")).to_have_text(re.compile(r"^mine\.toml .*match 1\.s1p.*together with"))
    load(page, "kit", [here / "match 1.s1p", here / "mine.toml"])
    expect(page.locator("#kit option:checked")).to_have_text("mine.toml")
    expect(page.locator("#error")).to_be_hidden()
