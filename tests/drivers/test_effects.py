"""The simulator's effects, and its thermometer, reach the drivers through the emulated instruments."""

import numpy as np
import pytest

from sixport_daq import InputError, InstrumentError, SixportWarning
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from tests.helpers import open_lab

WITH_THERMOMETER = ["serial-adc", "text-stream", "scanner"]


def read(lab):
    with open_lab(lab) as meter, meter._rig.switching_off():
        return meter._rig.read("dut", 2.4e9, -3)[0]


@pytest.mark.parametrize("reader", [*WITH_THERMOMETER, "n1914a"])
def test_each_reader_shows_the_effects(reader):
    detector = "diode" if reader in WITH_THERMOMETER else "power"
    effects = {"preset": "student", "outliers": "off"}
    with EmulatedLab(SimulatedBench(detector=detector, effects=effects), reader=reader) as lab:
        row = read(lab)
    errors = []
    for twin in (SimulatedBench(detector=detector, effects=effects), SimulatedBench(detector=detector)):
        physics_of(twin).change(frequency=2.4e9, on=True)
        errors.append(np.abs(np.mean([physics_of(twin).sample() for _ in range(8)], axis=0) - row.values).max())
    assert errors[0] < errors[1] / 4
    assert np.isnan(row.temperature)


@pytest.mark.parametrize("reader", WITH_THERMOMETER)
def test_the_thermometer_is_read(reader):
    bench = SimulatedBench(effects={"thermometer": True, "temperature": 31.5})
    with EmulatedLab(bench, reader=reader) as lab:
        lab.misconfigure()
        row = read(lab)
    physics_of(bench).change(on=True)
    assert row.temperature == pytest.approx(31.5, abs=0.2)
    assert row.values == pytest.approx(physics_of(bench).sample(), rel=0.01)


def test_a_missing_thermometer_is_named(bench):
    with EmulatedLab(bench) as lab:
        lab.tables["detectors"]["thermometer"] = True
        with pytest.raises(InstrumentError, match=r"NO_THERMOMETER.*'TEMP'.*0x49"):
            read(lab)
    with EmulatedLab(bench, reader="scanner") as lab:
        lab.tables["detectors"]["thermometer"] = 110
        with pytest.warns(SixportWarning, match="input 110 shows no thermistor"):
            assert np.isnan(read(lab).temperature)
        lab.tables["detectors"]["thermometer"] = 104
        with pytest.raises(InputError, match="a detector's input"):
            read(lab)
