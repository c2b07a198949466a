"""Files as each version of each format stored them. They must open whole in every later release: never remake them."""

import json

import numpy as np
import pytest

from sixport_daq import Calibration, InputError, Kit, Limits, Sweep, calibrate, read_readings, solve
from sixport_daq.benches.opening import load_bench
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.results import BUDGET
from sixport_daq.sim import Antenna
from tests.helpers import SAMPLES

FOLDER = SAMPLES / "1"


@pytest.mark.parametrize("name", ["results.csv", "results.s1p"])
def test_stored_readings_and_calibration_give_the_stored_results(name):
    stored, calibration = Sweep.read(FOLDER / name), Calibration.load(FOLDER / "calibration.cal")
    again = solve(read_readings(FOLDER / "readings.csv"), calibration)
    assert again.gamma == pytest.approx(stored.gamma, abs=1e-6)
    assert again.uncertainty == pytest.approx(stored.uncertainty, rel=0.05)
    assert stored.gamma == pytest.approx(Antenna()(stored.frequency), abs=0.004)
    assert stored.metadata["calibration"]["identifier"] == calibration.identifier
    assert Limits.load(FOLDER / "limits.toml").check(stored)


def test_version_1_results_have_the_whole_budget_with_the_newer_parts_zero():
    budget = Sweep.read(FOLDER / "results.csv")[0].budget
    sizes = [np.sqrt(np.trace(budget[source])) for source in BUDGET]
    assert sizes == pytest.approx([0.000599, 0.000646, 0.000903, 0.00101, 0, 0, 0, 0], rel=0.005)


def test_version_2_results():
    table, touchstone = (Sweep.read(SAMPLES / "2" / name) for name in ("results.csv", "results.s1p"))
    sizes = [np.sqrt(np.trace(table[0].budget[source])) for source in BUDGET]
    assert sizes == pytest.approx([0.000599, 0.000646, 0.000903, 0.00101, 0, 0.0002, 0.0015, 0.0007], rel=0.005)
    assert table.gamma == pytest.approx(Antenna()(table.frequency), abs=0.004)
    assert touchstone.gamma == pytest.approx(table.gamma)
    assert touchstone.covariance == pytest.approx(table.covariance)
    assert (touchstone.metadata, touchstone[0].load) == (table.metadata, "antena-ñ")


def test_a_version_2_calibration_keeps_its_roughness_and_follows_temperature():
    calibration = Calibration.load(SAMPLES / "2" / "calibration.cal")
    sweep = solve(read_readings(SAMPLES / "2" / "readings.csv"), calibration)
    assert sweep.gamma == pytest.approx([-0.274856 + 0.086453j, 0.026204 + 0.093108j], abs=2e-6)
    assert sweep.uncertainty == pytest.approx([0.0154, 0.0160], rel=0.05)
    assert ("rough bench" in calibration.notes[0], round(np.ptp(calibration.readings.temperature))) == (True, 5)


def test_typed_constants():
    calibration = calibrate(junction=FOLDER / "junction.toml", detector="power")
    assert calibration.junction.q_points[0] == pytest.approx(2 * np.exp(1j * np.radians([300, 60, 180])))


def test_a_version_2_monitor_log():
    log = Sweep.read(SAMPLES / "2" / "monitor.csv")
    assert log.gamma == pytest.approx(Antenna()(np.full(3, 2.44e9)), abs=0.004)
    assert (tuple(log.budget), log.metadata["settings"]["level"]) == (BUDGET, -3)
    assert (np.diff(log.time) > 0).all()


def test_a_calibration_holds_all_that_it_takes_to_refit():
    stored = Calibration.load(FOLDER / "calibration.cal")
    assert calibrate(stored.readings, stored.kit).junction.q_points == pytest.approx(stored.junction.q_points, abs=0.01)
    assert stored.kit.standards == Kit.load(FOLDER / "kit.toml").standards
    assert stored.readings.metadata["bench"]["generator"] == "simulated generator"


def test_a_refreshed_calibration_keeps_its_origin():
    refreshed = Calibration.load(FOLDER / "refreshed.cal")
    assert record_of(refreshed).parent.identifier == Calibration.load(FOLDER / "calibration.cal").identifier
    assert solve(read_readings(FOLDER / "readings.csv"), refreshed).gamma[2] == pytest.approx(
        Antenna()(2.44e9), abs=0.005
    )


def test_stored_csv_results_can_show_their_circles(here):
    options = {"kind": "circles", "frequency": "2.44 GHz", "calibration": Calibration.load(FOLDER / "calibration.cal")}
    assert len(Sweep.read(FOLDER / "results.csv").plot("x.png", **options).axes[0].patches) == 3
    with pytest.raises(InputError, match="keep in CSV"):
        Sweep.read(FOLDER / "results.s1p").plot("x.png", **options)


def test_the_bench_file():
    setup = load_bench(FOLDER / "bench.toml")
    assert (setup.level, setup.rig.max_level, setup.detectors.settings["channels"]) == (-1, 5, ("D4", "D3", "D5", "D6"))


def test_a_calibration_opens_with_numpy_alone_and_its_version_is_checked(here, calibration):
    calibration.save("x.cal")
    with np.load("x.cal", allow_pickle=False) as file:
        arrays = dict(file)
    metadata = json.loads(str(arrays["metadata"]))
    assert (metadata["version"], arrays["pairs"].shape) == (2, (21, 4, 2))
    np.savez("new.npz", **arrays | {"metadata": json.dumps(metadata | {"version": 5})})
    with pytest.raises(InputError, match="Update sixport-daq"):
        Calibration.load("new.npz")
    np.savez("objects.npz", **arrays | {"pairs": np.array([{}], dtype=object)})
    (here / "cut.cal").write_bytes((here / "x.cal").read_bytes()[:5000])
    for name in ("objects.npz", "cut.cal"):
        with pytest.raises(InputError, match=f"{name}: not a calibration file, or damaged"):
            Calibration.load(name)
