import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from sixport_daq import Sweep
from sixport_daq.plots import canvas
from tests.helpers import BAND, ROOT, SAMPLES, kit_readings, sixport, write_readings

SIM = ["--bench", "sim", "--cal", "bench.cal"]
LIMIT = '[[limit]]\nstart = "2.42G"\nstop = "2.46G"\nmin_return_loss = "10 dB"\n'


@pytest.fixture(autouse=True)
def files(here, calibration):
    calibration.save("bench.cal")


def plotted(*arguments):
    with canvas.off_screen() as figures:
        run = sixport("plot", *arguments)
    return run, figures[0] if figures else None


def lines_of(axes):
    return {line.get_label().strip(): line.get_xydata() for line in axes.lines}


def test_files_are_overlaid_and_judged_each(here):
    sixport("sweep", *SIM, "--points", 51, "-o", "good.csv")
    Path("bad.s1p").write_text("# MHz S RI R 75\n" + "".join(f"{f} 0.5 0\n" for f in range(2400, 2501, 10)))
    Path("limits.toml").write_text(LIMIT)
    run, figure = plotted("good.csv", "b*.s1p", "--kind", "vswr", "--limits", "limits.toml")
    lines = lines_of(figure.axes[0])
    assert (run.status, figure.get_suptitle()) == (1, "Limits: FAIL")
    assert "FAIL: bad.s1p: min_return_loss" in run.out and "FAIL: good" not in run.out
    assert lines["bad.s1p"][:, 1] == pytest.approx(4.5)  # 225 Ω in the first file's 50 Ω
    assert lines["limit"] == pytest.approx(np.array([[2.42, 1.925], [2.46, 1.925]]), abs=1e-3)
    assert Path("good.overlay.vswr.png").exists()
    run, figure = plotted("good.csv", "--kind", "phase", "--limits", "limits.toml")
    assert (run.status, lines_of(figure.axes[0])["dut"][:, 1]) == (0, pytest.approx(Sweep.read("good.csv").phase))
    assert "has two" in sixport("plot", "good.csv", SAMPLES / "1" / "two-port.s2p").err


def test_a_monitors_log_is_plotted_against_time_with_its_own_displacement():
    Path("bench.toml").write_text('[simulator]\ndut = "target"\n')
    options = ["--count", 5, "--displacement", "--fixed-reflection", "0.05", "-o", "log.csv"]
    sixport("monitor", "2.4G", "--bench", "bench.toml", "--cal", "bench.cal", *options)
    rows = [line.split(",") for line in Path("log.csv").read_text().splitlines()[-5:]]
    axes = plotted("log.csv")[1].axes[2]
    assert axes.get_xlabel() == "Time (s)"
    assert axes.lines[0].get_ydata() == pytest.approx([1000 * float(row[-1]) for row in rows])
    assert "monitor's log" in sixport("plot", SAMPLES / "1" / "results.csv", "--kind", "time", "-o", "x.png").err


def test_a_log_keeps_its_displacement_through_a_spreadsheet():
    *head, header, first, second, third = (SAMPLES / "2" / "monitor.csv").read_text().splitlines()
    cells = np.array([row.split(",") for row in (first, second, third)]).T
    total = ["Total", *(str(column.astype(float).sum()) if column[0] else "" for column in cells[1:])]
    Path("log.csv").write_text("\n".join([*head, header.upper(), first, second, third, ",".join(total), ""]))
    run, figure = plotted("log.csv")
    assert run.err.count("is left out") == 1
    assert figure.axes[2].lines[0].get_ydata() == pytest.approx(1000 * cells[-1].astype(float))


def test_check_as_json():
    good, hot = (sixport("check", "--bench", "sim", "--json", "--level", level) for level in (-3, 10))
    found = json.loads(good.out)
    assert (good.status, found["passed"], [*found["detectors"]]) == (0, True, ["D3", "D4", "D5", "D6"])
    assert found["detectors"]["D4"]["reading"] == pytest.approx(0.1, abs=0.01)
    assert (hot.status, "saturated" in json.loads(hot.out)["problems"][0]) == (1, True)


def test_show_and_calibrate_as_json(calibration, bench, kit):
    shown = json.loads(sixport("show", "bench.cal", "--json", "--frequency", "2.4G").out)
    assert shown["frequency"] == [2.4e9]
    assert complex(*shown["junctions"][0]["q5"][0]) == calibration.junction.q_points[8, 1]
    assert len(json.loads(sixport("show", SAMPLES / "2" / "dual.cal", "--json").out)["junctions"]) == 2

    made = json.loads(sixport("calibrate", "--bench", "sim", "--frequency", "2.4G", "-o", "x.cal", "--json").out)
    assert made == json.loads(sixport("show", "x.cal", "--json").out) | {"accepted": True}
    shutil.copy(ROOT / "config" / "kits" / "simulated.toml", "kit.toml")
    write_readings(Path("wrong.csv"), kit_readings(bench, kit, BAND[:1], **{"mismatch-low": 0.6j}))
    run = sixport(
        "calibrate", "--readings", "wrong.csv", "--kit", "kit.toml", "--detector", "diode", "-o", "y.cal", "--json"
    )
    assert (run.status, json.loads(run.out)["suspects"]) == (1, ["mismatch-low"])
