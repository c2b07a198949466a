"""A lab's day on an emulated bench: from a kit with serial numbers to a certificate and a yield, despite a kill."""

import json
import re
import subprocess
from itertools import count

from sixport_daq import Sweep, read_batch
from sixport_daq.sim import Antenna
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import ROOT, running, sixport

SERIALS = [f"ANT-{number:03}" for number in range(1, 21)]
RESONANCES = {serial: 2.435e9 + 0.5e6 * place for place, serial in enumerate(SERIALS)}
RESONANCES |= {"ANT-004": 2.39e9, "ANT-017": 2.5e9}
BAND = "--start", "2.42GHz", "--stop", "2.46GHz"


def operate(process, bench, killed_at=None):
    """Connects what is asked for, and scans its label. Returns the devices that were asked for."""

    def deadly(frequency):
        if frequency.max() > 2.445e9:  # in the middle of its sweep
            process.kill()
        return Antenna()(frequency)

    said, asked = "", []
    while character := process.stderr.read(1):
        said += character
        if question := re.search(r"^(?:Connect '(.*)'\. |(The list)|.*check standard).*\(.*\) $", said, re.MULTILINE):
            said, serial = "", question[1]
            if serial:
                asked.append(serial)
                bench.connect(deadly if serial == killed_at else Antenna(RESONANCES[serial]))
            print("/q" if question[2] else serial or "", file=process.stdin, flush=True)
    process.wait()
    return asked


def test_from_the_kit_to_the_certificate_and_the_yield(here, bench):
    numbers, kit = count(101), (ROOT / "config" / "kits" / "simulated.toml").read_text(encoding="utf-8")
    kit = re.sub(r"\[standards\..*\]", lambda table: f'{table[0]}\nserial = "STD-{next(numbers)}"', kit)
    (here / "kit.toml").write_text(f'serial = "KIT-77"\n{kit}', encoding="utf-8")
    (here / "limits.toml").write_text('[[limit]]\nstart = "2.42 GHz"\nstop = "2.46 GHz"\nmin_return_loss = "12 dB"')
    (here / "serials.csv").write_text("\n".join(["Serial number", *SERIALS]))
    on_bench = "--bench", "bench.toml", "--cal", "today.cal"
    with EmulatedLab(bench) as lab:
        (here / "bench.toml").write_text(lab.bench_file())
        run = sixport("calibrate", *on_bench[:2], "--kit", "kit.toml", *BAND, "--points", 3, "-o", "today.cal")
        assert run.status == 0, run.err
        assert sixport("verify", "check", *on_bench, "-o", "verified.json").status == 0

        given = *on_bench, *BAND, "--points", 5, "--limits", "limits.toml", "--serials", "serials.csv"
        with running("batch", *given, "--check-every", 8, "-o", "lot", stdin=subprocess.PIPE) as process:
            assert operate(process, bench, killed_at="ANT-012") == SERIALS[:12]
            assert process.returncode != 0 and process.stdout.read() == ""
        saved = {path: path.read_bytes() for path in (here / "lot").glob("*.csv")}
        assert read_batch("lot").table()["check standard"] == ["confirmed"] * 8 + ["unchecked"] * 3

        with running("batch", "-o", "lot", "--resume", stdin=subprocess.PIPE) as process:
            assert operate(process, bench) == SERIALS[11:]
            printed = process.stdout.read()
    assert process.returncode == 1
    assert printed.startswith("Yield 90 % of 20: 18 passed, 2 failed.\nFailed: ANT-004, ANT-017\n")
    assert {path: path.read_bytes() for path in saved} == saved

    table = read_batch("lot").table()
    assert (table["serial"], table["measurements"], table["check standard"]) == (SERIALS, [1] * 20, ["confirmed"] * 20)
    for serial, file in zip(SERIALS, table["file"], strict=True):  # each under its own name
        sweep = Sweep.read(here / "lot" / file)
        assert abs(sweep.gamma - Antenna(RESONANCES[serial])(sweep.frequency)).max() < 0.005
    assert (here / "lot" / "batch-overlay.png").stat().st_size > 10_000

    parts = "today.cal", "verified.json", "--limits", "limits.toml"
    assert sixport("report", *parts, f"lot/{table['file'][0]}", "-o", "first.html").status == 0
    page = (here / "first.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("PASS", "KIT-77", "STD-101", "ANT-001", "imulated"))
    assert sixport("report", *parts, f"lot/{table['file'][3]}", "-o", "bad.json").status == 1
    assert json.loads((here / "bad.json").read_text(encoding="utf-8"))["passed"] is False
