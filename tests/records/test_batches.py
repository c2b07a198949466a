"""Batches from Python and the command line, on one port and two."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sixport_daq import CalibrationRejected, InputError, Reflectometer, Sweep, read_batch
from sixport_daq.records.batch_entries import Check, judged, with_standing
from sixport_daq.records.batch_folder import as_mask
from sixport_daq.sim import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.devices import Attenuator
from tests.control.dual import NODES, dual_calibration
from tests.helpers import SAMPLES, rf_is_on, sixport

SPAN = '[[limit]]\nstart = "2.4 GHz"\nstop = "2.425 GHz"\n'
LIMITS = {1: SPAN + 'min_return_loss = "10 dB"\n', 2: SPAN + 'max_insertion_loss = "10 dB"\n'}
MARGINS = {"good": 3, "bad": -3, "near": 0}  # dB


class Line:
    """A bench, and hands that connect devices which keep the limit by so much."""

    def __init__(self, ports, calibration):
        self.ports, self.asked = ports, []
        self.bench = bench = SimulatedBench() if ports == 1 else SimulatedDualBench()
        self.meter = Reflectometer(bench.generator, bench.detectors, calibration, level=-3, feed=bench.feed)
        Path("limits.toml").write_text(LIMITS[ports])

    def put(self, kind):
        margin = MARGINS[kind]
        self.bench.connect(10 ** (-(10 + margin) / 20) if self.ports == 1 else Attenuator(10 - margin))

    def batch(self, folder="lot", kinds=(), hook=lambda name: None, **options):
        kinds = iter(kinds)

        def connect(name):
            assert not rf_is_on(self.bench) or not self.asked
            self.asked.append(name)
            if "check" not in name:
                self.put(next(kinds, "good"))
            return hook(name)

        first = {} if options.get("resume") else {"limits": "limits.toml", "frequencies": NODES}
        return self.meter.batch(folder, connect=connect, **first | options)


@pytest.fixture(params=[1, 2], ids=["single", "dual"])
def line(request, here, calibration):
    line = Line(request.param, calibration if request.param == 1 else dual_calibration())
    with line.meter:
        yield line


@pytest.fixture
def single(here, calibration):
    line = Line(1, calibration)
    with line.meter:
        yield line


def verdicts(batch):
    return {one.serial: [each.verdict for each in one.measurements] for one in batch.devices}


def rows_of(path):
    lines = Path(path).read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("# ")))


def test_verdicts_retests_yields_and_spread(line):
    def retest_once(result):
        return "redo" if result.verdict == "FAIL" and line.asked.count(result.serial) == 1 else None

    kinds = ["good", "bad", "good", "near", "bad", "bad"]
    batch = line.batch(kinds=kinds, serials="A1..A5", check_every=3, on_result=retest_once)
    assert verdicts(batch) == {
        "A1": ["PASS"],
        "A2": ["FAIL", "PASS"],
        "A3": ["UNDECIDED"],
        "A4": ["FAIL", "FAIL"],
        "A5": ["PASS"],
    }
    assert [place for place, name in enumerate(line.asked) if "check" in name] == [0, 4, 8, 10]
    assert (batch.first_pass_yield, batch.final_yield, bool(batch)) == (0.4, 0.6, False)
    assert batch.headline == "Yield 60 % of 5: 3 passed, 1 failed, 1 undecided. First-pass yield 40 %."
    [spread] = batch.spread.values()
    assert [spread["least"], spread["largest"]] == pytest.approx([7, 13], abs=0.2)
    assert spread["deviation"] == pytest.approx(np.std([13, 13, 10, 7, 13], ddof=1), abs=0.1)
    again = read_batch("lot")
    assert (str(again), again.table()) == (str(batch), batch.table())
    figure = again.plot("overlay.svg")
    assert sum(len(one.get_segments()) for one in figure.axes[0].collections) == 5
    assert sum(bar.get_height() for bar in figure.axes[1].patches) == 5


def test_a_failed_check_voids_the_devices_since_the_last_good_one(line):
    def spoil(name):
        if name == "A4":  # the test port's cable is bent from now on
            handler = line.meter._engine.handler
            attach = handler.hands.attach
            handler.hands.attach = lambda hertz, s, *more: attach(hertz, s * np.exp(0.1j), *more)

    with pytest.raises(CalibrationRejected, match=r"failed twice.*2 void devices"):
        line.batch(kinds=["good", "good", "bad"], hook=spoil, serials="A1..A5", check_every=2)
    assert not rf_is_on(line.bench)
    batch = read_batch("lot")
    assert [one.verdict for one in batch.devices] == ["PASS", "PASS", "VOID", "VOID"]
    assert (batch.final_yield, bool(batch), batch.remaining) == (1, False, ["A3", "A4", "A5"])

    del line.meter._engine.handler.hands.attach
    batch = line.batch(resume=True)
    assert verdicts(batch)["A3"] == ["FAIL", "PASS"]
    assert (batch.first_pass_yield, len(batch.devices), bool(batch)) == (1, 5, True)


def test_what_a_check_vouches_for(single):
    one = single.batch(serials=["A"], check_every=0).devices[0].measurements[0]
    good = Check("check", 0.001, True, "PASS", one.calibration)
    bad = replace(good, passed=False, words="FAIL")
    for after, standing in [
        ([], "unchecked"),
        ([good, bad, bad], "confirmed"),
        ([bad, good], "confirmed"),
        ([bad], "void"),
        ([bad, bad, good], "void"),
        ([bad, one, good], "void"),
        ([bad, replace(good, calibration="new")], "void"),
        ([bad, replace(good, uncertainty=0.1)], "void"),
        ([replace(good, calibration="new")], "unchecked"),
    ]:
        assert with_standing([one, *after])[0].standing == standing, after


def points(loss, u=0.001, flags=(0, 0)):
    budget = {"noise": np.tile(u**2 * np.eye(2), (2, 1, 1))}
    gamma, zero = 10 ** (-np.array(loss) / 20) + 0j, np.zeros(2)
    return Sweep(np.array(NODES), gamma, budget, np.array(flags), np.array(["dut"] * 2, dtype=object), zero, zero)


@pytest.mark.parametrize("guard_band", ["", "guard_band = true\n"])
@pytest.mark.parametrize(
    ("result", "verdict", "reason"),
    [
        (points([10.1, 20]), "PASS", ""),
        (points([10.03, 20]), "UNDECIDED", "within the uncertainty at 2.4 GHz"),
        (points([9.97, 20]), "UNDECIDED", "within the uncertainty at 2.4 GHz"),
        (points([9.9, 20]), "FAIL", "fails at 2.4 GHz (worst 9.9 dB)"),
        (points([3, 20], flags=(1, 0)), "UNDECIDED", "flagged points at 2.4 GHz"),
        (points([3, 9], flags=(1, 0)), "FAIL", "fails at 2.425 GHz (worst 9 dB)"),
        (points([9.99, 20], u=np.nan), "FAIL", "fails at 2.4 GHz"),
    ],
)
def test_too_near_on_either_side_is_undecided(here, guard_band, result, verdict, reason):
    (here / "limits.toml").write_text(guard_band + LIMITS[1])
    measurement = judged("A", result, as_mask("limits.toml"), here)
    assert measurement.verdict == verdict
    assert reason in "".join(measurement.reasons)


def test_a_serial_number_is_never_a_path_and_stays_text(single, here):
    serials = [
        "../up",
        "C:\\x",
        "CON",
        "nul.txt",
        "ab",
        "AB",
        "a.",
        "=1+1",
        "00123",
        "#5",
        'a,"b"',
        "$x$<b>",
        "序" * 100,
    ]
    scanner = iter(serials)
    batch = single.batch("deep/lot", serials=lambda: next(scanner, None), check_every=0)
    assert [one.serial for one in read_batch("deep/lot").devices] == serials
    assert "differ only in capitals" in str(batch)
    names = [path.name for path in here.rglob("*.csv") if path.parent == here / "deep" / "lot"]
    assert len({name.lower() for name in names}) == len(list(here.rglob("*.csv"))) == len(serials)
    assert all(name[:4].isdigit() and name.isascii() and name.count(".") == 1 and len(name) < 50 for name in names)
    batch.save("table.csv")
    assert [row["serial"] for row in rows_of("table.csv")][7:11] == ["'=1+1", "'00123", "'#5", 'a,"b"']


def test_resuming_keeps_the_settings_and_notices_a_changed_folder(single, here):
    single.batch(kinds=["bad"], hook=lambda name: "stop" if name == "A3" else None, serials="A1..A3", check_every=0)
    with pytest.raises(InputError, match="holds a batch's measurements already"):
        single.batch(serials="A1..A3")
    (here / "easy.toml").write_text(LIMITS[1].replace("10 dB", "5 dB"))
    for change, words in [
        ({"limits": "easy.toml"}, "min_return_loss of limit 1 was 10.0 and is now 5.0"),
        ({"averages": 2}, "averages was 1"),
        ({"adjust": lambda sweep: sweep.renormalize(75)}, "operations was"),
    ]:
        with pytest.raises(InputError, match=words):
            single.batch(resume=True, **change)
    shutil.copy("lot/0002-A2.csv", "lot/0002-A2 - Copy.csv")
    (here / "lot" / ".0003-A3.csv.1234.part").write_text("# format: cut short by a kill")
    read_batch("lot").save("lot/batch-table.csv")
    (here / "lot" / "A9.s1p").touch()
    batch = single.batch(resume=True)
    assert verdicts(batch) == {"A1": ["FAIL"], "A2": ["PASS"], "A3": ["PASS"]}
    assert "no part of the batch: A9.s1p." in str(batch) and not (here / "lot" / "batch-table.csv").exists()
    assert read_batch("lot", "easy.toml").final_yield == 1

    (here / "lot" / "0001-A1.csv").unlink()
    assert "gone from the folder, so the yield may be wrong: 1." in str(read_batch("lot"))
    (here / "lot" / "0003-A3.csv").write_text("")
    with pytest.raises(InputError, match=r"0003-A3\.csv.*move that file"):
        read_batch("lot")


def test_two_programs_do_not_write_over_each_other(single):
    def other(name):
        Path("lot/0001-B.csv").write_text("theirs")

    with pytest.raises(InputError, match="another program"):
        single.batch(hook=other, serials=["A"], check_every=0)


def test_any_folder_of_results(line, here):
    (folder := here / "old").mkdir()
    for name, kind in {"a": "good", "b": "bad", "c": "near"}.items():
        line.put(kind)
        sweep = line.meter.sweep(frequencies=NODES, record=folder / f"{name}.readings.csv")
        sweep.save(folder / f"{name}.s{line.ports}p")
    sweep.save(folder / "c.csv")
    (folder / "notes.txt").write_text("made by hand")
    batch = read_batch(folder, "limits.toml")
    assert verdicts(batch) == {"a": ["PASS"], "b": ["FAIL"], "c": ["UNDECIDED"]}
    batch.save(folder / "table.csv")
    sweep[:1].save(folder / "short.csv")
    run = sixport("batch", "old", "--limits", "limits.toml", "--json")
    found = json.loads(run.out)
    assert (run.status, found["counts"]) == (1, {"PASS": 1, "FAIL": 1, "UNDECIDED": 1, "VOID": 0})
    [left_out] = [note for note in found["notes"] if note.startswith("Left out")]
    assert "short.csv" in left_out and "does not cover" in left_out


def test_typing_and_scanning_at_the_console(here, calibration):
    calibration.save("today.cal")
    (here / "limits.toml").write_text(LIMITS[1].replace("10 dB", "6 dB"))
    given = "--bench", "sim", "--cal", "today.cal", "--limits", "limits.toml", "--start", "2.4GHz", "--stop", "2.425GHz"
    # A label at the check standard's question; Enter; a skip; A4 out of turn; a stranger; A1 again; the one before.
    typed = ["A1", "", "", "/s", "A4", "B9", "", "n", "A1", "y", "/R", "/q", ""]
    run = sixport("batch", *given, "--points", 2, "--serials", "A1..A4", "-o", "lot", typed="\n".join(typed) + "\n")
    assert run.status == 1
    assert run.out.startswith("Yield 100 % of 2: 2 passed.")
    assert "Not measured yet: A2, A3." in run.out
    assert "'B9' is not on the list" in run.err and "'A1' was measured already: PASS" in run.err
    assert [(row["serial"], row["measurements"]) for row in rows_of("lot/batch-table.csv")] == [
        ("A1", "3"),
        ("A4", "1"),
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--bench sim --cal today.cal -o lot", "judged by limits"),
        ("--bench sim --cal today.cal -o lot --limits limits.toml --start 2.41GHz", "does not cover limit 1"),
        ("--bench sim --cal today.cal -o lot --limits limits.toml --check short", "was in the fit"),
        ("--bench sim --cal today.cal -o lot --limits limits.toml --dut left", "chosen by a switch"),
        ("--bench sim --cal today.cal -o limits.toml --limits limits.toml", "cannot write"),
        ("--bench sim --cal today.cal -o lot --resume", "no batch to resume"),
        (". --limits limits.toml --points 5", "--points is for measuring"),
        (". --limits limits.toml", "no results to judge"),
        (".", "no limits of its own"),
        ("lot", "cannot read this folder"),
    ],
)
def test_refusals_come_before_any_file(here, calibration, arguments, cause):
    calibration.save("today.cal")
    (here / "limits.toml").write_text(LIMITS[1])
    run = sixport("batch", *arguments.split())
    assert (run.status, cause in run.err, (here / "lot").exists()) == (2, True, False), run.err


def test_the_stored_sample_opens():
    batch = read_batch(SAMPLES / "4" / "batch")
    assert verdicts(batch) == {"007": ["PASS"], "008": ["FAIL", "PASS"]}
    assert (batch.remaining, batch.table()["check standard"]) == (["009"], ["confirmed"] * 2)
    assert [row["serial"] for row in rows_of(SAMPLES / "4" / "batch" / "batch-table.csv")] == ["'007", "'008"]
