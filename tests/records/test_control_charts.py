"""A folder of verifications, from a bench that is steady, drifts or jumps."""

import json
from dataclasses import replace

import numpy as np
import pytest

from sixport_daq import InputError, certificate, control_chart, solve
from sixport_daq.records.control_charts import shewhart_limits, trend_line
from sixport_daq.results.verification import KnownDevice
from tests.helpers import sixport
from tests.records.test_comparing import DUAL, bench_of, calibrated

DAY, START = 86400, 1_790_000_000


def verified(folder, ports, lengths):
    """A 100 Ω resistor each day, behind a cable that is so much longer. Names are not in the order of time."""
    name = "ring" if ports == 1 else DUAL
    bench, calibration = bench_of.__wrapped__(name), calibrated(name, "nothing", 0)  # afresh, for the same noise
    known = KnownDevice.find("100ohm", calibration, None, 0.01)
    bench.move("nothing")
    for day, bench.length in enumerate(lengths):
        readings = bench.read({"100ohm": known.expected})
        readings = replace(readings, time=np.full(len(readings), float(START + day * DAY)))
        certificate(known.judge(solve(readings, calibration))).save(folder / f"{day}.json")
    return folder


@pytest.mark.filterwarnings("ignore:the detectors disagree")
@pytest.mark.parametrize("ports", [1, 2])
def test_a_drift_within_the_limits_is_a_trend(ports, here):
    run = sixport("compare", verified(here, ports, np.linspace(0, 2e-4, 9)), "--json")
    chart = json.loads(run.out)
    assert run.status == 1
    assert any(one.startswith(f"Trend: the error of ∠{('Γ', 'S11')[ports - 1]}") for one in chart["signals"])
    assert not any(one.startswith("Failed") for one in chart["signals"])
    turn = chart["series"][2]["trend"]
    assert turn[-1] - turn[0] == pytest.approx(-720 * 2e-4 * 2.4e9 / 3e8, rel=0.25)


def test_a_jump_and_a_failure_are_marked(here):
    chart = control_chart(verified(here, 1, [0] * 10 + [3e-4, 0, 3e-3]))
    assert [np.flatnonzero(chart.series[place].marked).tolist() for place in (0, 2)] == [[12], [10, 12]]
    assert "Failed: '100ohm' in 12.json (2026-10-03)." in chart.signals
    chart.plot("chart.svg")
    assert "OUT OF CONTROL" in (here / "chart.svg").read_text(encoding="utf-8")


def test_a_steady_folder_with_other_files_and_copies(here):
    verified(here, 1, [0] * 8)
    (here / "copy.json").write_bytes((here / "3.json").read_bytes())
    (here / "notes.json").write_text("{}")
    assert (run := sixport("compare", ".")).status == 0
    assert run.out.startswith("IN CONTROL: no failure, outlier or trend in 8 verifications")
    assert "count once: copy.json repeats 3.json." in run.out
    assert "count once" not in str(control_chart(["0.json", "1.json"]))
    assert control_chart(["0.json", "1.json"]).verdict.startswith("TOO FEW")
    with pytest.raises(InputError, match="no verification with '10ohm'"):
        control_chart(here, device="10ohm")
    (here / "3.json").write_text((here / "3.json").read_text(encoding="utf-8")[:500])
    with pytest.raises(InputError, match=r"3\.json: this certificate is damaged"):
        control_chart(here)


def test_an_empty_folder_is_refused(here):
    with pytest.raises(InputError, match="no verification in"):
        control_chart(here)


def test_each_rule_has_its_stated_chance():
    steady = np.random.default_rng(0).standard_normal((200, 15))
    outside = [(x < low) | (x > high) for x in steady for low, high in [shewhart_limits(x, 0.02)]]
    assert np.mean(outside, axis=0)[5:].mean() == pytest.approx(0.02, abs=0.01)
    assert np.mean([trend_line(x, 0.1) is not None for x in steady]) == pytest.approx(0.09, abs=0.04)
