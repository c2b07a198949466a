import pytest
from playwright.sync_api import expect

from sixport_daq import InputError, read_batch
from sixport_daq.sim import Antenna
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.web.commands import parse_command
from tests.helpers import rf_is_on
from tests.web.tabs import load, type_in

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.mark.parametrize("name", ["../up", "a/b", "a\\b", "C:", "CON", "com1.x", "lot.", ".", ""])
def test_a_batchs_name_is_never_a_path(name):
    with pytest.raises(InputError, match=r"^name: "):
        parse_command(f'{{"do": "resume_batch", "name": "{name.replace(chr(92), chr(92) * 2)}"}}')


@pytest.mark.browser
def test_a_batch_is_scanned_retested_stopped_and_resumed(serve, page, bench, calibration, here):
    def press(label):
        page.locator("#choices").get_by_role("button", name=label).click()

    def asks(text):
        expect(page.locator("#question")).to_contain_text(text)
        assert not rf_is_on(bench)

    calibration.save("today.cal")
    (here / "limits.toml").write_text('[[limit]]\nstart = "2.43 GHz"\nstop = "2.45 GHz"\nmin_return_loss = "12 dB"')
    (here / "serials.txt").write_text(f"A1\n{MARKUP}\nA3\n")
    with EmulatedLab(bench) as lab:
        (here / "bench.toml").write_text(lab.bench_file())
        page.goto(serve("--bench", "bench.toml", "--cal", "today.cal")[0])
        expect(page.locator("#rf")).to_have_text("RF off")
        for field, text in {"start": "2.4 GHz", "stop": "2.5 GHz", "points": "11"}.items():
            page.fill(f"#settings [name={field}]", text)
        page.click("#batch summary")
        type_in(page, "#batch [name=name]", "lot-1")
        expect(page.locator("#error")).to_contain_text("Add some under Limits")
        page.click("#limits summary")
        load(page, "limits", "limits.toml")
        load(page, "serials", "serials.txt")
        expect(page.locator("#serials-name")).to_have_text("serials.txt: 3 devices")
        expect(page.locator("#limits-name")).to_have_text("limits.toml")
        page.click("#start-batch")
        asks("Connect the check standard")
        press("Measure")
        asks("Connect 'A1'")
        page.keyboard.type("A1\n")  # as a scanner does
        asks(MARKUP)
        expect(page.locator("#batch-last strong")).to_have_text("PASS A1")
        bench.connect(Antenna(resonance=2.5e9))
        page.keyboard.press("Enter")
        asks("Connect 'A3'")
        expect(page.locator("#batch-last.FAIL")).to_contain_text(MARKUP)
        expect(page.locator("#run")).to_be_disabled()
        page.reload()
        bench.connect(Antenna())
        press("Retest")
        expect(page.locator("#batch-yield")).to_have_text("Yield 100 % of 2: 2 passed. First-pass yield 50 %.")
        page.click("#stop")
        expect(page.locator("#batch-overlay")).to_be_visible()
        expect(page.locator("#batch-notes")).to_contain_text("No check standard has followed A1")

        page.click("#batch summary")
        page.click("#resume-batch")
        for question, answer in [("check", "Measure"), ("'A3'", "Measure"), ("end", "Finish"), ("check", "Measure")]:
            asks(question)
            press(answer)
        expect(page.locator("#save-batch")).to_be_visible()
        expect(page.locator("#batch-rows td:first-child")).to_have_text(["A3", MARKUP, "A1"])
        assert page.locator("#batch-panel img, #messages img").count() == 0
        with page.expect_download() as event:
            page.click("#save-batch")
        assert event.value.path().read_bytes() == (here / "lot-1" / "batch-table.csv").read_bytes()
    assert read_batch("lot-1")
