"""A sweep is solved as a whole, since drift shows only in the disagreement of many points."""

from contextlib import closing
from itertools import islice

import pytest

from sixport_daq import Reflectometer, read_readings, solve
from sixport_daq.sim.bench import physics_of
from tests.helpers import BAND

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
