"""The front panel's controls, in a browser, against the simulated antenna: 42 Ω at 2.44 GHz behind 60 ps."""

import re
import signal

import numpy as np
import pytest
from playwright.sync_api import expect

from sixport_daq import calibrate
from sixport_daq.sim import Antenna, SimulatedDualBench
from tests.control.dual import NODES, dual_bench_file, dual_calibration
from tests.helpers import BAND, kit_readings, wait_for
from tests.web.tabs import cell, download, load, type_in

pytestmark = pytest.mark.browser


def use_markers_and_zoom(page):
    page.click("#to-best")
    expect(page.locator("#marker-1")).to_have_value("2.44 GHz")
    type_in(page, "#marker-2", "2540M")
    page.check("#delta")
    expect(page.locator("#markers tr").last).to_contain_text("100 MHz")
    expected = np.diff(-20 * np.log10(abs(Antenna()(np.array([2.44e9, 2.54e9])))))
    assert float(cell(page, 3, "Return loss").inner_text().replace("−", "-")[:-3]) == pytest.approx(
        expected[0], abs=0.3
    )
    type_in(page, "#marker-2", "9 GHz")
    expect(page.locator("#error")).to_contain_text("9 GHz is outside the trace")
    page.click("#dismiss")

    page.click("#smith-panel [title='Zoom in']")
    expect(page.locator("#smith")).to_have_attribute("viewBox", re.compile(r" 1\.14 1\.14$"))
    page.hover("#loss")
    page.mouse.wheel(0, -100)
    expect(page.locator("#sweep-zoom")).to_be_visible()
    page.click("#loss-panel [title='Show all']")
    page.click("#loss-panel [title='Zoom in']")
    page.click("#sweep-zoom")
    expect(page.locator("[name=span]")).to_have_value("250 MHz")
    expect(page.locator("[name=centre]")).to_have_value("2.44 GHz")


def use_views_and_extension(page, here):
    for view, traces in [("phase", 1), ("impedance", 2), ("vswr", 1)]:
        page.select_option("#view", view)
        expect(page.locator("#graph .trace")).to_have_count(traces)
    page.click("#extension summary")
    type_in(page, "#extension-1", "60 ps")
    expect(cell(page, 1, "Impedance")).to_have_text(re.compile(r"4(2\.[012]|1\.[89]) . 0\.\dj Ω"))
    expect(page.locator("#save-csv")).not_to_have_class("off")
    sweep = download(page, "#save-csv", here)
    assert np.abs(sweep.gamma - Antenna(delay=0)(sweep.frequency)).max() < 0.005
    assert sweep.power is None and not cell(page, 1, "Incident (dB, relative)").count()

    page.select_option("#view", "power")
    expect(page.locator("#graph .trace")).to_have_count(2)
    expect(page.locator("#graph-legend")).to_contain_text("dB, relative")
    sweep = wait_for(lambda: (saved := download(page, "#save-csv", here)).power and saved).select(frequency="2.44 GHz")
    expect(cell(page, 1, "Incident (dB, relative)")).to_contain_text("±")
    for name in ("incident", "absorbed"):
        shown = cell(page, 1, f"{name.title()} (dB, relative)").inner_text().replace("−", "-").split(" ± ")
        assert float(shown[0]) == pytest.approx(getattr(sweep.power, name)[0], abs=0.06) and not sweep.power.absolute

    page.select_option("#view", "fault")
    type_in(page, "#extension-1", "-20 ns")
    page.locator("[name=q]").fill("1")
    page.locator("[name=resistance]").fill("150")
    type_in(page, "#velocity", "0,5")
    expect(page.locator("#graph text.active")).to_have_text(re.compile(r"echo 0\.50 at 3(\.0\d)? m"))
    type_in(page, "#extension-1", "")
    expect(page.locator("#extended")).to_be_empty()


def use_limits_and_files(page, here, bench, kit):
    page.click("#limits summary")
    page.fill("#limit [name=start]", "2.4G")
    page.fill("#limit [name=stop]", "2.48G")
    type_in(page, "[name=return_loss]", "5 dB")
    expect(page.locator("#verdict")).to_have_text("PASS")
    expect(page.locator("#loss .limit")).to_have_count(1)
    (here / "strict.toml").write_text('[[limit]]\nstart = "2.4 GHz"\nstop = "2.5 GHz"\nmax_vswr = 2\n')
    load(page, "limits", here / "strict.toml")
    expect(page.locator("#verdict")).to_have_text("FAIL")
    expect(page.locator("#failures")).to_contain_text("VSWR of at most 2 fails")
    page.click("#remove-limits")
    expect(page.locator("#verdict")).to_be_hidden()

    page.click("#reference summary")
    (here / "zero.s1p").write_text("# GHz S RI R 50\n2 0 0\n3 0 0\n")
    load(page, "reference", here / "zero.s1p")
    expect(page.locator("#difference")).to_contain_text("up to 0.50")
    expect(page.locator("#smith .reference")).to_have_count(1)
    page.click("#remove-reference")
    expect(page.locator("#smith .reference")).to_have_count(0)

    load(page, "calibration", here / "zero.s1p")
    expect(page.locator("#error")).to_contain_text(re.compile(r"^zero\.s1p"))
    calibrate(kit_readings(bench, kit, BAND[8:11]), kit, detector="diode").save("narrow.cal")
    load(page, "calibration", here / "narrow.cal")
    expect(page.locator("#calibration-health")).to_contain_text("narrow.cal")
    expect(page.locator("#calibration-verdict")).to_contain_text("good to about ±0.00")
    expect(page.locator("#calibration-details")).to_be_hidden()
    page.click("#calibration-more summary")
    expect(page.locator("#calibration-details")).to_contain_text("χ² per degree of freedom")
    expect(page.locator("[name=span]")).to_have_value("50 MHz")


def watch_one_frequency(page, here):
    page.fill("[name=centre]", "2.41 GHz")
    type_in(page, "[name=span]", "0")
    expect(page.locator("#loss-legend")).to_contain_text("at 2.41 GHz")
    expect(cell(page, 1, "VSWR")).to_have_text(re.compile(r"3\.0|2\.99"))
    page.locator("[name=resistance]").fill("50")
    expect(cell(page, 1, "VSWR")).to_have_text(re.compile(r"^1\.0"))
    log = download(page, "#save-history", here)
    assert (log.vswr[0] > 2.9, log.vswr[-1] < 1.1, (np.diff(log.time) > 0).all()) == (True, True, True)


def test_every_control_and_a_lost_connection(serve, page, bench, kit, calibration, here):
    calibration.save("bench.cal")
    address, server = serve("--bench", "sim", "--cal", "bench.cal")
    page.clock.install()
    page.goto(address)
    expect(page.locator("#save-csv")).not_to_have_class("off")
    use_markers_and_zoom(page)
    use_views_and_extension(page, here)
    use_limits_and_files(page, here, bench, kit)
    watch_one_frequency(page, here)

    page.set_viewport_size({"width": 360, "height": 700})
    wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360, 10)
    page.locator("#dut").scroll_into_view_if_needed()
    expect(page.locator("#stop")).to_be_in_viewport()

    if hasattr(signal, "SIGSTOP"):  # a frozen server keeps its connection open
        server.send_signal(signal.SIGSTOP)
        wait_for(lambda: page.clock.fast_forward(7000) or page.inner_text("#rf") == "RF unknown")
        server.send_signal(signal.SIGCONT)
    expect(page.locator("#rf")).to_have_text("RF ON")
    server.kill()
    expect(page.locator("#rf")).to_have_text("RF unknown")
    expect(page.locator("#offline")).to_contain_text("RF may be on")


def test_a_dual_bench_shows_all_four_parameters(serve, page, here):
    dual_calibration().save("dual.cal")
    page.goto(serve("--bench", dual_bench_file(here), "--cal", "dual.cal")[0])
    expect(page.locator("#save-s1p")).to_have_text(".s2p")
    type_in(page, "[name=points]", "3")
    expect(page.locator("#loss .trace")).to_have_count(4)
    expect(page.locator("#smith .trace")).to_have_count(2)
    page.select_option("#view", "power")
    expect(page.locator("#graph-legend")).to_contain_text("port 1")
    expect(cell(page, 1, "Absorbed at 1 (dB, relative)")).to_contain_text("±")
    page.select_option("#view", "delay")
    expect(page.locator("#graph-legend")).to_contain_text("S21S12")
    truth = SimulatedDualBench(dut="isolator").truth(np.linspace(*NODES, 3))
    shown = float(cell(page, 1, "S21 loss, phase").inner_text().split()[0])
    assert shown == pytest.approx(-20 * np.log10(abs(truth[1, 1, 0])), abs=0.2)
    assert np.abs(download(page, "#save-s1p", here).s - truth).max() < 0.02
