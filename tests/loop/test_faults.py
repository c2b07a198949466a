from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from sixport_daq import InputError, InstrumentError, Reflectometer, SixportWarning, read_readings
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.sim.emulators.wire import INSTRUMENT_FAULTS, WIRE_FAULTS
from tests.benchmarks import faults
from tests.benchmarks.faults import GRID, jumpy
from tests.helpers import open_lab, rf_is_on


def impatient(lab):
    lab.tables["generator"]["timeout"] = lab.tables["detectors"]["timeout"] = "0.3 s"
    lab.tables["detectors"]["boot_time"] = "0.6 s"
    return lab


@pytest.mark.parametrize("fault", WIRE_FAULTS + INSTRUMENT_FAULTS)
def test_each_fault_of_each_instrument_is_recovered_from(calibration, fault):
    with EmulatedLab(SimulatedBench(dut=jumpy)) as lab, open_lab(impatient(lab), calibration) as meter:
        for instrument, after in ((lab.generator, 6), (lab.readers[0], 12)):
            instrument.lateness = 0.45
            instrument.inject(fault, after)
        with pytest.warns(SixportWarning, match="fault"):
            sweep = meter.sweep(frequencies=GRID)
        assert lab.generator.faults_made == lab.readers[0].faults_made == 1
    assert np.abs(sweep.gamma - jumpy(GRID)).max() < 0.005
    assert not sweep.flag_bits.any()


@pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")
def test_short_campaign():
    with ThreadPoolExecutor(6) as pool:
        total = sum(pool.map(partial(faults.run, most=1), range(6)), Counter())
    assert total["faults"] >= 20
    assert total["faults of switches"] >= 3
    assert total["points"] >= 25
    assert faults.is_clean(total), total


def test_an_unplugged_reader_ends_in_an_error_with_rf_off_and_the_points_kept(bench, calibration, here):
    with EmulatedLab(bench) as lab, open_lab(impatient(lab), calibration) as meter:
        with pytest.raises(InstrumentError, match=r"serial ADC at socket.*READ ads1115"):
            meter.sweep(
                frequencies=GRID,
                record="raw.csv",
                progress=lambda done, _: setattr(lab.readers[0], "unplugged", done == 3),
            )
        assert not rf_is_on(bench)
        assert (~read_readings("raw.csv").dark).sum() == 3
        lab.readers[0].unplugged = False
        assert len(meter.sweep(frequencies=GRID, record="raw.csv", resume=True)) == len(GRID)


def test_a_generator_out_of_reach_is_said_to_be_on(bench, calibration):
    with EmulatedLab(bench) as lab:
        meter = open_lab(impatient(lab), calibration)
        with pytest.warns(SixportWarning, match="RF MAY STILL BE ON"), pytest.raises(InstrumentError, match="N5181A"):
            meter.sweep(frequencies=GRID, progress=lambda *_: setattr(lab.generator, "unplugged", True))
        assert meter.rf_may_be_on
        lab.generator.unplugged = False
        meter.close()
        assert not rf_is_on(bench)


@pytest.mark.parametrize(
    ("level", "frequency", "message"),
    [
        (1, 2.4e9, "above max_level"),
        (-120, 2.4e9, "outside the range of the Agilent"),
        (-3, 3e9, "outside the calibration"),
    ],
)
def test_limits_are_checked_before_rf_goes_on(bench, calibration, level, frequency, message):
    with EmulatedLab(bench) as lab, open_lab(lab, calibration) as meter:
        meter.level, changed = level, physics_of(bench).changed
        with pytest.raises(InputError, match=message):
            meter.sweep(frequencies=[2.3e9, frequency])
        assert physics_of(bench).changed == changed


@pytest.mark.parametrize("problem", [ZeroDivisionError, KeyboardInterrupt])
def test_rf_goes_off_on_any_exception(bench, calibration, problem):
    def fail(*_):
        assert rf_is_on(bench)
        raise problem

    with pytest.raises(problem):
        Reflectometer(bench.generator, bench.detectors, calibration).sweep(frequencies=GRID, progress=fail)
    assert not rf_is_on(bench)
