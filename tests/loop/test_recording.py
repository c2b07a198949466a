"""Nothing that was measured is lost, and nothing is measured twice."""

import random
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, Reflectometer, SixportWarning, Sweep, read_readings, solve
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.files.readings import parse_readings
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import BAND, needs_pty, running, sixport, wait_for


@pytest.fixture
def meter(bench, calibration, here):
    with Reflectometer(bench.generator, bench.detectors, calibration, level=-3) as meter:
        yield meter


def lit_rows(path):
    text = Path(path).read_text() if Path(path).exists() else ""
    readings = parse_readings(path, text) if text else None
    return (
        []
        if readings is None
        else list(zip(*(c[~readings.dark] for c in (readings.load, readings.frequency, readings.time)), strict=True))
    )


def stop_after(points):
    def progress(done, _):
        if done == points:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize(
    ("command", "points", "rows_each"),
    [
        (["sweep", "--cal", "bench.cal", "--points", 150, "--averages", 2, "-o", "out.csv"], 150, 2),
        (["calibrate", "--points", 7, "-o", "out.cal"], 49, 5),
    ],
)
@pytest.mark.filterwarnings("ignore:.*middle of a point")
def test_killed_at_random_moments_and_resumed(bench, calibration, here, command, points, rows_each):
    calibration.save("bench.cal")
    dice, record, kept = random.Random(5), f"{command[-1]}.readings.csv", []
    command = [*command, "--bench", "bench.toml", "--start", "2.3GHz", "--stop", "2.6GHz", "--resume"]
    with EmulatedLab(bench, conversion=0.004) as lab:
        (here / "bench.toml").write_text(lab.bench_file())
        for _ in range(3):
            with running(*command) as process:
                wanted = len(kept) + dice.randrange(5, 40)
                wait_for(lambda: len(lit_rows(record)) >= wanted, pause=0.05)  # noqa: B023
                time.sleep(dice.uniform(0, 0.02))
                process.kill()
            now = lit_rows(record)
            assert now[: len(kept)] == kept
            assert not (here / command[command.index("-o") + 1]).exists()
            kept = now
        assert sixport(*command).status == 0
    rows = lit_rows(record)
    assert rows[: len(kept)] == kept
    assert list(Counter(row[:2] for row in rows).values()) == [rows_each] * points
    if command[0] == "sweep":
        sweep = Sweep.read("out.csv")
        assert np.abs(sweep.gamma - bench.truth(sweep.frequency)).max() < 0.004
    else:
        assert np.median(record_of(Calibration.load("out.cal")).findings.typical_uncertainty) < 0.002


@pytest.mark.filterwarnings("ignore:.*middle of a point")
def test_a_recording_cut_at_any_byte_keeps_its_whole_points(meter, here):
    meter.sweep(frequencies=BAND[:3], averages=2, record="raw.csv")
    text = (here / "raw.csv").read_text()
    for end in range(text.index("remaining\n") + 10, len(text)):
        whole = max(text[: end + 1].count(",0\n") - 1, 0)
        assert (~parse_readings("raw.csv", text[:end]).dark).sum() == 2 * whole
    (here / "raw.csv").write_text(text[:-60])
    assert (~meter.sweep(frequencies=BAND[:3], averages=2, record="raw.csv", resume=True).readings.dark).sum() == 6


def test_resuming_refuses_other_settings(meter, here):
    with pytest.raises(KeyboardInterrupt):
        meter.sweep(frequencies=BAND, record="raw.csv", progress=stop_after(4))
    before = (here / "raw.csv").read_bytes()
    with pytest.raises(InputError, match="averages was 1 and is now 2"):
        meter.sweep(frequencies=BAND, averages=2, record="raw.csv", resume=True)
    with pytest.raises(InputError, match="frequencies was"):
        meter.sweep(BAND[0], BAND[-1], len(BAND), log=True, record="raw.csv", resume=True)
    assert (here / "raw.csv").read_bytes() == before


def test_resuming_a_complete_run_says_that_nothing_is_new(meter):
    first = meter.sweep(frequencies=BAND, record="raw.csv")
    with pytest.warns(SixportWarning, match="already complete"):
        assert meter.sweep(frequencies=BAND, record="raw.csv", resume=True).gamma == pytest.approx(
            first.gamma, abs=1e-12
        )


def test_earlier_readings_stay_until_new_ones_are_complete(meter, here):
    meter.sweep(frequencies=BAND, record="raw.csv")
    meter.sweep(frequencies=BAND, record="raw.csv")
    assert [path.name for path in here.iterdir()] == ["raw.csv"]
    with pytest.raises(KeyboardInterrupt):
        meter.sweep(frequencies=BAND, record="raw.csv", progress=stop_after(4))
    with pytest.warns(SixportWarning, match=r"kept as raw\.2\.csv"):
        meter.sweep(frequencies=BAND, record="raw.csv")
    assert [len(lit_rows(name)) for name in ("raw.1.csv", "raw.2.csv", "raw.csv")] == [21, 4, 21]


def test_recorded_readings_solve_again_with_a_newer_calibration(meter, kit):
    first = meter.sweep(frequencies=BAND, record="raw.csv")
    assert solve(read_readings("raw.csv"), meter.calibration).gamma == pytest.approx(first.gamma, abs=1e-12)
    newer = meter.calibrate(kit, frequencies=BAND[::2])
    with pytest.warns(SixportWarning, match="range was 1 and is now null"):
        newer.readings.metadata["bench"]["detector_settings"]["range"] = 1
        again = solve(read_readings("raw.csv"), newer)
    assert 0 < np.abs(again.gamma - first.gamma).max() < 0.003
    assert (
        again.metadata["calibration"]["identifier"] == newer.identifier != first.metadata["calibration"]["identifier"]
    )


@needs_pty
def test_a_full_disk_keeps_the_old_result_and_all_finished_points(calibration, here):
    import resource

    calibration.save("bench.cal")
    (here / "out.s1p").write_text("the result of yesterday")
    command = ["sweep", "--bench", "sim", "--cal", "bench.cal", "--points", 200, "-o", "out.s1p"]
    with running(*command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))) as process:
        errors = process.communicate(timeout=100)[1]
    assert process.returncode == 2
    assert "out.s1p.readings.csv: cannot write" in errors
    assert "--resume" in errors
    assert (here / "out.s1p").read_text() == "the result of yesterday"
    kept = lit_rows("out.s1p.readings.csv")
    assert 30 < len(kept) < 200
    assert sixport(*command, "--resume").status == 0
    assert lit_rows("out.s1p.readings.csv")[: len(kept)] == kept
    assert len(Sweep.read("out.s1p")) == 200
