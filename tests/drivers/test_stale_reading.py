from unittest import mock

import pytest

from sixport_daq.reflectometer import engine_of
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import open_lab


@pytest.mark.parametrize("reader", ["nrx", "u2000"])
def test_a_meter_that_misses_its_commands_does_not_pass_a_lit_reading_off_as_dark(reader):
    with EmulatedLab(SimulatedBench(detector="power"), reader=reader) as lab, open_lab(lab) as meter:
        rig = engine_of(meter).rig
        rig.dark("dut", 2.4e9)
        (lit,) = rig.read("dut", 2.4e9, -3)
        with mock.patch.object(meter.detectors, "prepare"), mock.patch.object(meter.detectors, "trigger"):
            dark = rig.dark("dut", 2.4e9)
    assert max(max(row.values) for row in dark) < 0.001 * max(lit.values)
