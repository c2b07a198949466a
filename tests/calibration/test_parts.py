"""The fit's parts can be exchanged: a kind of detector or an effect is one file, and the measurement model is an
argument.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from sixport_daq import Calibration, calibrate, solve
from sixport_daq.calibration.fitting.fit import fit
from sixport_daq.calibration.fitting.propagation import propagate
from sixport_daq.calibration.judging.verdict import judge
from sixport_daq.calibration.known.preparation import empty_problem
from sixport_daq.calibration.known.problem import StartValues
from sixport_daq.calibration.one_port.model import OnePort
from sixport_daq.core import effects, laws, tangent
from sixport_daq.sim import SimulatedBench
from tests.helpers import BAND, example_with, kit_readings, take_readings, true_gammas


def test_a_new_kind_of_detector_is_one_file(here, monkeypatch, kit):
    (here / "envelope.py").write_text(example_with("EnvelopeLaw"))
    monkeypatch.setattr(laws, "__path__", [*laws.__path__, str(here)])
    bench = SimulatedBench(detector="power")

    def amplitudes(readings):
        return replace(readings[~readings.dark], values=np.sqrt(readings.values[~readings.dark]), unit="V")

    calibrate(amplitudes(kit_readings(bench, kit, BAND[:2])), kit, detector="envelope").save("x.cal")
    sweep = solve(amplitudes(take_readings(bench, {"a": 0.3j}, BAND[:2], [-3])), Calibration.load("x.cal"))
    assert (sweep.gamma, sweep.flags) == (pytest.approx([0.3j, 0.3j], abs=0.004), [(), ()])


@pytest.mark.parametrize("share", [0, 0.01])
def test_a_new_effect_is_one_file(here, monkeypatch, kit, share):
    (here / "ground.py").write_text(example_with("SharedGround"))
    monkeypatch.setattr(effects, "__path__", [*effects.__path__, str(here)])
    bench, band = SimulatedBench(), BAND[::5]

    def spoilt(readings):
        return replace(readings, values=readings.values + share * readings.values.sum(axis=1, keepdims=True))

    calibrate(spoilt(kit_readings(bench, kit, band)), kit, detector="diode").save("x.cal")
    calibration = Calibration.load("x.cal")
    sweep = solve(spoilt(take_readings(bench, {"a": 0.8j}, band, [-3])), calibration)
    note = "a shared ground adds 1% of all readings to each. Better still: give each detector its own return."
    assert (note in calibration.notes) == bool(share)
    assert sweep.gamma == pytest.approx(0.8j, abs=0.004)
    assert (np.trace(sweep.budget["readout"][0]) > 0.002**2) == bool(share)


@dataclass(frozen=True)
class SevenPort(OnePort):
    start: np.ndarray = None

    @property
    def free(self):
        return tangent.free_coordinates(False, detectors=5)

    def search(self, problem, laws, law_error=0.0, earlier=None):
        pairs = np.tile(self.start, (len(problem.frequency), 1, 1))
        return StartValues(pairs, problem.defined, np.zeros(len(pairs)), pairs)


def test_the_fit_takes_another_measurement_model(kit):
    random, gamma = np.random.default_rng(0), true_gammas(kit, BAND[:3])
    q = np.array([2, 30, 2j, -1.5 - 1j, 1 - 1.5j])
    pairs = np.column_stack([-1 / q, np.ones(5)])
    empty = empty_problem(SevenPort(start=pairs + 0.05), laws.law_class("power"), kit, list(gamma), BAND[:3])
    group = np.repeat(empty.group, 4)
    powers = np.abs(1 - empty.defined.reshape(-1, 1)[group] / q) ** 2 * random.normal(1, 0.001, (len(group), 5))
    blank = np.zeros(len(group))
    rows = {"group": group, "row": np.arange(len(group)), "level": blank, "temperature": blank + np.nan}
    result = fit(replace(empty, **rows, values=1e-3 * powers, dark=np.zeros((0, 5))))
    verdict = judge(result.normal)
    covariance = propagate(result.normal, verdict.excess(result.problem)).covariance.total()[0]
    assert verdict.passed
    assert -result.state.pairs[..., 0] / result.state.pairs[..., 1] == pytest.approx(np.tile(1 / q, (3, 1)), abs=0.003)
    assert covariance.shape == (3, 15, 15)
