"""A sweep is solved as a whole, since drift shows only in the disagreement of many points."""

from contextlib import closing
from itertools import islice

import numpy as np
import pytest

from sixport_daq import Reflectometer, calibrate, read_readings, solve
from sixport_daq.sim import SimulatedBench
from sixport_daq.sim.bench import physics_of
from tests.helpers import BAND, kit_readings

pytestmark = pytest.mark.filterwarnings("ignore::sixport_daq.SixportWarning")


def test_a_resumed_sweep_is_solved_together_and_keeps_its_flags(bench, calibration, here):
    bench.temperature += 4
    bench.generator.status = lambda: ["unlocked"] * (physics_of(bench).now.frequency in BAND[[2, 15]])
    with Reflectometer(bench.generator, bench.detectors, calibration, level=-3) as meter:
        with closing(meter.iter_sweep(frequencies=BAND, record="raw.csv")) as points:
            assert len(list(islice(points, 8))) == 8
        sweep = meter.sweep(frequencies=BAND, record="raw.csv", resume=True)
    whole = solve(read_readings("raw.csv"), calibration)
    assert len(whole) == len(BAND)
    assert sweep.uncertainty == pytest.approx(whole.uncertainty, rel=1e-3)
    assert [place for place, flags in enumerate(sweep.flags) if "unlocked" in flags] == [2, 15]


@pytest.mark.parametrize(("detector", "averages"), [("diode", 1), ("diode", 3), ("log", 1)])
def test_points_that_come_one_by_one_are_those_that_their_readings_give(detector, averages, kit, here):
    bench = SimulatedBench(detector=detector)
    calibration = calibrate(kit_readings(bench, kit, BAND[:3]), kit, detector=detector)
    bench.temperature += 3  # which moves the dark readings
    with Reflectometer(bench.generator, bench.detectors, calibration, level=-3) as meter:
        points = list(meter.iter_sweep(BAND[0], BAND[2], 5, averages=averages, record="raw.csv"))
    readings = read_readings("raw.csv")
    for point in points:
        (alone,) = solve(readings[readings.dark | (readings.frequency == point.frequency)], calibration)
        assert (point.gamma, point.flags) == (pytest.approx(alone.gamma, abs=1e-8), alone.flags)
        assert np.allclose(point.covariance, alone.covariance, rtol=1e-4, atol=0)
