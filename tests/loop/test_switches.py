import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from sixport_daq import (
    Calibration,
    CalibrationRejected,
    InputError,
    Reflectometer,
    SixportWarning,
    Sweep,
)
from sixport_daq.benches.opening import load_bench
from sixport_daq.control.controller import Controller
from sixport_daq.control.state import SweepSettings
from sixport_daq.loop.series import Intervals
from sixport_daq.reflectometer import engine_of
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.sim.parasitics import SwitchPath
from tests.benchmarks import day
from tests.helpers import open_lab, sixport, wait_for

BAND = (2.4e9, 2.45e9, 2)


def switched(calibration=None):
    bench = SimulatedBench(switch=True)
    meter = Reflectometer(bench.generator, bench.detectors, calibration, level=-3, **bench.switching)
    return meter, meter.switch.relays


@pytest.fixture(scope="module")
def made(kit, tmp_path_factory):
    """A folder with a bench file, and a kit and a calibration for each DUT."""
    folder, (meter, _) = tmp_path_factory.mktemp("switch"), switched()
    (folder / "bench.toml").write_text('[simulator]\ndut = "switch"\n')
    for dut in ("antenna", "spare"):
        own = meter.characterise(folder / f"{dut}.toml", kit, *BAND, dut=dut)
        meter.calibrate(own, *BAND).save(folder / f"{dut}.cal")
    return folder


def is_true(sweep, relays):
    truth = relays.load(relays.duts[sweep.load[0]], sweep.frequency)
    return np.all(np.abs(sweep.gamma - truth) < 4 * sweep.uncertainty) and sweep.uncertainty.max() < 0.01


def test_a_path_is_passive_and_its_s_matrix_gives_the_same_reflection():
    path, frequency, gamma = SwitchPath(np.random.default_rng(0)), np.array([1e9, 3e9]), np.array([0.9j, -0.4])
    (s11, s12), (s21, s22) = (s := path.s_matrix(frequency)).transpose(1, 2, 0)
    assert np.allclose(s11 + s12 * s21 * gamma / (1 - s22 * gamma), path(frequency, gamma))
    assert 0.9 < np.linalg.svd(s)[1].max() < 1


def test_one_sweep_visits_each_dut_at_its_own_plane_and_resumes(made, here):
    duts = [f"--dut={name}={made / name}.cal" for name in ("antenna", "spare")]
    command = ["sweep", "--bench", made / "bench.toml", *duts, "--points=2", "--repeat=2", "-o", "run.csv"]
    run = sixport(*command, "--refresh-every=1h", "--verify-every=0")
    assert (run.status, run.err.count("Refreshed"), run.err.count("Verified")) == (0, 2, 4), run.err
    for name in ("antenna", "spare"):
        sweep = Sweep.read(f"run-{name}-0002.csv")
        assert set(sweep.load) == {name}
        assert is_true(sweep, switched()[1])
        assert sweep.metadata["calibration"]["identifier"] == Calibration.load(f"run-{name}-0001.csv.cal").identifier
    Path("run-spare-0002.csv.readings.csv").unlink()
    run = sixport(*command, "--refresh-every=1h", "--resume")
    assert (run.status, run.err.count("Refreshed")) == (0, 1), run.err


def test_a_calibration_finds_its_dut_and_is_refused_for_another(made):
    meter, relays = switched(made / "spare.cal")
    assert (meter.measure(BAND[0]).load, relays.connected) == ("spare", "spare")
    with pytest.raises(InputError, match="is for the DUT 'spare', and 'antenna' lies behind another path"):
        meter.sweep(*BAND, name="antenna")
    with pytest.raises(InputError, match=r"no DUT 'spar'.*Did you mean 'spare'"):
        next(meter.series(*BAND, duts=["spar"]))


def test_a_real_kit_is_not_mistaken_for_the_standards_of_the_same_names(kit, made):
    meter, asked = Reflectometer.open(made / "bench.toml"), []
    meter.calibrate(kit, *BAND, dut="spare", connect=asked.append)
    assert (asked[:3], meter.switch.relays.moves) == (["short", "open", "load"], 1)
    with pytest.raises(InputError, match="not made with the switch's standards"):
        next(meter.series(*BAND, refresh_every="1 h"))


def test_a_switch_that_loses_power_during_a_reading_is_put_back(made):
    meter, relays = switched(made / "antenna.cal")
    with pytest.warns(SixportWarning, match="is in no position, and 'antenna' is at '6'"):
        sweep = meter.sweep(*BAND, progress=lambda *_: relays.move(None, commanded=False))
    assert is_true(sweep, relays)
    assert (relays.moves, relays.moves_with_rf) == (2, 0)


def test_a_worn_path_fails_the_verification_even_after_a_new_calibration(made):
    meter, relays = switched(made / "antenna.cal")
    relays.paths[relays.standards["check"]] = SwitchPath(np.random.default_rng(1))
    with pytest.warns(SixportWarning, match="afresh"), pytest.raises(CalibrationRejected, match="'check' failed"):
        next(meter.series(*BAND, verify_every="1 h"))


def test_the_controller_keeps_a_calibration_up_between_sweeps(made):
    first = Calibration.load(made / "spare.cal")
    with closing(Controller(str(made / "bench.toml"), first, None)) as controller, controller.watched(lambda: None):
        controller.start(SweepSettings(*BAND, -3), "spare", Intervals(refresh=3600, verify=3600))
        sweep = wait_for(lambda: controller.finished)
        assert controller.state["switch"]["duts"] == ["antenna", "spare"]
        assert controller.state["upkeep"].startswith("Verified")
        assert sweep.metadata["calibration"]["identifier"] == controller.calibration.identifier != first.identifier
    assert is_true(sweep, switched()[1])


def test_the_stored_coefficients_of_a_librecal_become_the_kit(kit, here):
    with EmulatedLab(SimulatedBench(), switch="librecal", settling=0, conversion=0) as lab:
        lab.switches[0].warm_up, lab.tables["switch"]["warm_up"] = 0.2, "0.3 s"
        lab.switches[0]._restart()
        lab.switches[0].inject("garble", after=100)
        with pytest.warns(SixportWarning) as heard, open_lab(lab) as meter:
            own = meter.characterise("unit.toml", kit, stored=True)
        assert any("reach its temperature" in str(one.message) for one in heard)
        assert (lab.switches[0].faults_made, lab.relays.moves, lab.switches[0].errors) == (1, 0, [])
        with open_lab(lab) as meter:
            meter.calibrate(own, *BAND)
            sweep = meter.sweep(*BAND)
    assert np.abs(sweep.gamma - lab.bench.truth(sweep.frequency)).max() < 0.01


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "nothing is wired"),
        ('standards = { a = "open", b = "open" }', "'a' and 'b' both have the position 'open'"),
        ('standards = { a = "open" }\nduts = { a = "through-2" }', "both the standards and the DUTs"),
        ('duts = { a = "through-1" }', "no position 'through-1'"),
        ("duts = { a = 1.5 }", r"switch\.duts\.a: 1.5 is no position"),
    ],
)
def test_mistakes_in_the_table(here, table, message):
    others = '[generator]\ndriver = "manual"\n[detectors]\ndriver = "serial-adc"\nport = "none"\n'
    Path("bench.toml").write_text(f'{others}[switch]\ndriver = "librecal"\nport = "none"\n{table}\n')
    with pytest.raises(InputError, match=message):
        load_bench("bench.toml")


def test_the_real_kits_error_is_shared_by_the_standards_and_reaches_every_result(kit, tmp_path):
    """Taken for each standard's own, it let the fit bend to the diodes' faults, which tripled the error."""
    bench, band = SimulatedBench(seed=2, effects="lab", switch=True), (*day.BAND, 3)
    options = {"level": -3, **bench.switching}
    meter = Reflectometer(bench.generator, bench.detectors, **options)
    with warnings.catch_warnings(action="ignore", category=SixportWarning):
        own = meter.characterise(tmp_path / "switch.toml", kit, *band, dut="antenna")
        meter.calibrate(own, *band).save(tmp_path / "switch.cal")
        meter, sweeps = Reflectometer(bench.generator, bench.detectors, tmp_path / "switch.cal", **options), []
        sweeps += meter.series(*band, repeat=1)
        sweeps += meter.series(*band, repeat=1, refresh_every="1 h")
    assert own.shared_uncertainty > 0.002 > own.standards["open"].uncertainty
    for sweep in sweeps:
        assert np.abs(sweep.gamma - physics_of(bench).dut(sweep.frequency)).max() < 0.009
        assert (np.linalg.eigvalsh(sweep.budget["standards"]) >= own.shared_uncertainty**2).all()


def test_a_short_day():
    inside, error, stated, flagged = day.run(0, "librecal", frequencies=2, interval=7 * day.HOUR)
    assert inside >= 0.75
    assert error < 1.5 * stated < 0.01
    assert not flagged


def test_rf_goes_off_before_the_switch_moves_between_two_readings():
    meter, relays = switched()
    rig = engine_of(meter).rig
    with rig.switching_off():
        for name in relays.duts:
            rig.read(name, BAND[0], -3, 1)
    assert (relays.moves > 0, relays.moves_with_rf) == (True, 0)
