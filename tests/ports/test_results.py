"""Results and their correction serve one port and two alike."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sixport_daq import InputError, SixportWarning, Sweep, TwoPortSweep, calibrate, solve
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.calibration.applying.correction import PointSolver
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.readings import to_rows
from sixport_daq.sim import SimulatedBench
from tests.benches import read_kit, read_loads
from tests.faults.benches import FEW, dual_bench, dual_calibration

FREQUENCY = np.array(FEW)
KINDS = {1: Sweep, 2: TwoPortSweep}
DEVICES = {"isolator": [[0.3j, 0.05], [0.7, -0.2]], "pad": [[-0.4, 0.5j], [0.5j, 0.1]]}


def truth(s, ports, frequency):
    """Behind a short line, so that each frequency has its own value."""
    return np.multiply.outer(np.exp(-2j * np.pi * frequency * 2e-9), np.array(s)[:ports, :ports])


@cache
def single_calibration():
    return calibrate(read_kit(SimulatedBench(detector="power"), simulated_kit(), FREQUENCY), simulated_kit())


def measured(ports, devices=DEVICES, **options):
    """The readings, and the calibration for them."""
    bench = SimulatedBench(detector="power") if ports == 1 else dual_bench()
    shape = () if ports == 1 else (2, 2)
    loads = {name: lambda f, s=s: truth(s, ports, f).reshape(*np.shape(f), *shape) for name, s in devices.items()}
    return read_loads(bench, loads, FREQUENCY, **options), single_calibration() if ports == 1 else dual_calibration()


def test_a_load_and_a_frequency_are_selected(ports):
    chosen = solve(*measured(ports)).select("pad", frequency="2.408 GHz")
    assert (type(chosen), chosen.ports, chosen.frequency.tolist()) == (KINDS[ports], ports, [2.41e9])
    assert chosen.s_matrix == pytest.approx(truth(DEVICES["pad"], ports, chosen.frequency), abs=0.005)
    with pytest.raises(InputError, match="outside the results"):
        chosen.select(frequency="3 GHz")


def test_a_number_gives_a_point_and_points_gather_again(ports):
    sweep = solve(*measured(ports))
    assert (sweep[-1].load, sweep[-1].frequency, type(sweep[1:])) == ("pad", 2.41e9, KINDS[ports])
    for point in sweep:
        assert point.s_matrix == pytest.approx(truth(DEVICES[point.load], ports, point.frequency), abs=0.005)
    assert str(sweep[0]).startswith("2.39 GHz: Γ = " if ports == 1 else "2.39 GHz: S11 = ")
    again = KINDS[ports].from_points(sweep)
    assert type(again) is KINDS[ports]
    assert np.array_equal(again.s_matrix, sweep.s_matrix)
    assert np.array_equal(again.covariance, sweep.covariance)


def test_what_the_other_kind_has_is_refused_with_the_remedy(ports):
    sweep, members = solve(*measured(ports)), {1: ("gamma", "vswr", "uncertainty"), 2: ("s", "s11", "s21")}
    assert [isinstance(sweep, kind) for kind in KINDS.values()] == [ports == 1, ports == 2]
    for result in (sweep, sweep[0]):
        assert all(hasattr(result, name) for name in members[ports])
        for name in members[3 - ports]:
            assert not hasattr(result, name)
            with pytest.raises(InputError, match="take a dual six-port" if ports == 1 else r"result\.s11\.gamma"):
                getattr(result, name)


def test_a_point_that_comes_alone_is_solved_as_in_a_sweep(ports):
    readings, calibration = measured(ports, {"pad": DEVICES["pad"]}, averages=2)
    dark, rows = to_rows(readings[readings.dark]), to_rows(readings[~readings.dark & (readings.frequency == FEW[1])])
    alone = PointSolver(record_of(calibration).correction, FREQUENCY).solve(dark, rows)
    assert alone.s_matrix == pytest.approx(truth(DEVICES["pad"], ports, FEW[1]), abs=0.005)
    assert np.allclose(alone.covariance, solve(readings, calibration)[1].covariance, rtol=0.02, atol=0)


@pytest.mark.parametrize("ending", ["csv", "touchstone"])
def test_results_are_saved_and_read(ports, ending, here):
    sweep, name = solve(*measured(ports)).select("isolator"), "x.csv" if ending == "csv" else f"x.s{ports}p"
    sweep.save(name)
    back = KINDS[ports].read(name)
    assert back.s_matrix == pytest.approx(truth(DEVICES["isolator"], ports, FREQUENCY), abs=0.005)
    assert np.allclose(back.covariance, sweep.covariance, rtol=1e-3, atol=1e-14)
    assert (type(back), back.load[0], back.metadata) == (KINDS[ports], "isolator", sweep.metadata)
    with pytest.raises(InputError):
        KINDS[3 - ports].read(name)


def test_an_impossible_reflection_is_pointed_out_and_an_amplifier_is_not(ports):
    with pytest.warns(SixportWarning, match=r"\|(Γ|S11)\| is 1.6 at .* Unless the device is active"):
        solve(*measured(ports, {"active": [[1.6, 0.1], [0.1, 0]]}))
    with warnings.catch_warnings(action="error"):
        solve(*measured(ports, {"amplifier": [[0.1, 0.02], [2.5, 0.1]]}))


def test_exchanged_detectors_are_named(ports):
    readings, calibration = measured(ports)
    wrong = readings.load == "isolator"
    readings.values[wrong, -2:] = readings.values[wrong, :-3:-1]
    with pytest.warns(SixportWarning, match="'isolator' disagree, but would fit with (port2 )?D5 and (port2 )?D6"):
        sweep = solve(readings, calibration)
    assert ["disagree" in flags for flags in sweep.flags] == [True] * 3 + [False] * 3


def test_drifted_gains_are_named_and_flagged(ports):
    readings, calibration = measured(ports)
    with pytest.warns(SixportWarning, match="disagree more than they did at calibration"):
        sweep = solve(replace(readings, values=readings.values * np.tile([1.02, 1, 0.99, 1.01], ports)), calibration)
    assert set(sweep.flags) == {("disagree",)}
    assert np.einsum("nii->", sweep.budget["drift"]) > 0.9 * np.einsum("nii->", sweep.covariance)
