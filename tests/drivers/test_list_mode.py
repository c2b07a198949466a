"""Sweeps from a generator's own list: the right frequencies at the right level, and CW with RF off afterwards."""

from contextlib import closing, contextmanager

import numpy as np
import pytest

from sixport_daq import InputError, InstrumentError, SixportWarning, replaying, tracing
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.sim.emulators.wire import INSTRUMENT_FAULTS, WIRE_FAULTS
from tests.benchmarks.faults import GRID, jumpy
from tests.drivers.connector import watch_connector
from tests.helpers import open_lab, rf_is_on

pytestmark = pytest.mark.filterwarnings("error::sixport_daq.SixportWarning")
both = pytest.mark.parametrize("model", ["mxg", "smb"])


@contextmanager
def listing(model, **keys):
    """It begins in the worst state, with a list at full power. No level above the -3 dBm that is asked may come out."""
    with EmulatedLab(SimulatedBench(dut=jumpy), model) as lab:
        lab.tables["generator"] |= {"list_mode": True, "timeout": "0.5 s"} | keys
        lab.misconfigure()
        delivered = watch_connector(lab.bench)
        yield lab
        assert all(level <= -3 for _, level in delivered)
        assert not rf_is_on(lab.bench)


def in_cw(lab):
    return (lab.generator.states["frequency mode"], lab.generator.states["level mode"]) == ("CW", "FIX")


def assert_right(sweep):
    assert np.abs(sweep.gamma - jumpy(sweep.frequency)).max() < 0.005
    assert not sweep.flag_bits.any()


@both
def test_sweep_and_then_a_single_point(model, calibration):
    with listing(model) as lab, open_lab(lab, calibration) as meter:
        assert_right(meter.sweep(frequencies=GRID, averages=2))
        assert lab.generator.list.triggers == len(GRID) - 1
        assert in_cw(lab) and not rf_is_on(lab.bench)
        assert abs(meter.measure(GRID[2]).gamma - jumpy(GRID)[2]) < 0.005


@both
@pytest.mark.parametrize("steps", [0, 2])
def test_lost_or_doubled_trigger_shifts_nothing(model, steps, calibration):
    with listing(model) as lab, open_lab(lab, calibration) as meter:
        lab.generator.list.slips = {2: steps}
        with pytest.warns(SixportWarning, match=f"at point {2 + steps} of its list, not 3, so a trigger was lost or"):
            assert_right(meter.sweep(frequencies=GRID))
        assert in_cw(lab)


@pytest.mark.parametrize("fault", WIRE_FAULTS + INSTRUMENT_FAULTS)
def test_fault_in_the_middle_of_a_list(fault, calibration):
    with listing("mxg") as lab, open_lab(lab, calibration) as meter:
        points, lab.generator.lateness = meter.iter_sweep(frequencies=GRID), 0.6
        found = [next(points)]
        lab.generator._random.seed(1)  # so that more is spoilt than the words "No error"
        lab.generator.inject(fault)
        with pytest.warns(SixportWarning, match="fault"):
            found += points
        assert np.abs([point.gamma for point in found] - jumpy(GRID)).max() < 0.005
        assert in_cw(lab)


@both
def test_sweep_longer_than_the_generator_holds(model, calibration):
    with listing(model) as lab:
        lab.generator.list.most = 4
        with open_lab(lab, calibration) as meter, pytest.raises(InputError, match=r"Too much data.*set `list_points`"):
            meter.sweep(frequencies=GRID)
        lab.tables["generator"]["list_points"] = 4
        with open_lab(lab, calibration) as meter:
            assert_right(meter.sweep(frequencies=GRID))
        assert lab.generator.list.triggers == len(GRID) - -(-len(GRID) // 4)


@both
def test_levels_are_in_the_list_too(model, calibration):
    with listing(model) as lab, open_lab(lab, calibration) as meter:
        delivered = watch_connector(lab.bench)
        assert_right(meter.sweep(frequencies=GRID[:3], levels=[-3, -6]))
        assert set(delivered) == {(hertz, level) for hertz in GRID[:3] for level in (-3, -6)}
        assert lab.generator.list.triggers


def test_longest_list_is_read_back():
    with listing("mxg") as lab, open_lab(lab) as meter:
        meter.generator.load_list([(2e9 + 1e3 * n, -3.0) for n in range(1601)], False)
        assert len(lab.generator.list.columns["POWer"]) == 1601


@both
@pytest.mark.parametrize(("points", "said"), [(3, "for point 1, not -3.00"), (4, "3 points, not the 4")])
def test_leftover_levels_that_stay_never_come_out(model, points, said, calibration):
    with listing(model) as lab, open_lab(lab, calibration) as meter:
        lab.generator.list.stuck = {"POWer"}
        with pytest.raises(InstrumentError, match=said):
            meter.sweep(frequencies=GRID[:points])
        assert in_cw(lab)


@both
def test_left_in_cw_after_ctrl_c_or_an_abandoned_sweep(model, calibration):
    with listing(model) as lab, open_lab(lab, calibration) as meter:
        with closing(meter.iter_sweep(frequencies=GRID)) as points:
            next(points)
            assert not in_cw(lab)
        assert in_cw(lab) and not rf_is_on(lab.bench)
        port = meter.generator._link._port

        def interrupt_once():
            if not lab.generator.list.selected:
                return type(port).read(port)
            del port.read
            raise KeyboardInterrupt

        port.read = interrupt_once
        with pytest.raises(KeyboardInterrupt):
            meter.sweep(frequencies=GRID)
        assert in_cw(lab) and not rf_is_on(lab.bench)


@both
def test_pulses_step_it_and_a_passing_fault_is_reported(model):
    with listing(model) as lab, open_lab(lab) as meter:
        generator, steps = meter.generator, [(2.0e9, -3.0), (2.1e9, -9.0), (2.2e9, -3.0), (2.3e9, -6.0)]
        delivered = watch_connector(lab.bench)
        generator.load_list(steps, True)
        generator.set_output(True)
        assert (generator.list_position(), generator.status()) == (0, [])
        lab.generator.unlocked = True
        assert lab.generator.pulse()
        lab.generator.unlocked = False
        assert lab.generator.pulse()
        assert (generator.list_position(), generator.status(), generator.status()) == (2, ["unlocked"], [])
        assert list(dict.fromkeys(delivered)) == steps[:3]
        generator.set_output(False)
        generator.leave_list()
        assert in_cw(lab) and not lab.generator.pulse()


@pytest.mark.parametrize(
    ("model", "keys", "said"),
    [
        *((model, {}, "needs a Keysight or R&S generator that has a list mode") for model in ("sgs", "rigol")),
        ("smb", {"commands": {"setup": ["POW:OFFS 3"]}}, "may ignore the offset"),
    ],
)
def test_refusals(model, keys, said):
    with listing(model) as lab:
        lab.tables |= {f"generator.{name}": table for name, table in keys.items()}
        with pytest.raises(InputError, match=said), open_lab(lab):
            pass


def test_replay(calibration, tmp_path):
    with listing("smb") as lab, tracing(tmp_path / "list.trace"), open_lab(lab, calibration) as meter:
        live = meter.sweep(frequencies=GRID)
    with replaying(tmp_path / "list.trace"), open_lab(lab, calibration) as meter:
        assert np.array_equal(meter.sweep(frequencies=GRID).gamma, live.gamma)
