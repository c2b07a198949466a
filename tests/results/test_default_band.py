import numpy as np
import pytest

from sixport_daq import InputError, Junction, Reflectometer, calibrate
from tests.helpers import BAND


@pytest.fixture
def meter(bench, calibration):
    with Reflectometer(bench.generator, bench.detectors, calibration) as meter:
        yield meter


def test_a_sweep_spans_the_calibration_unless_told_otherwise(meter, bench):
    sweep = meter.sweep(points=3)
    assert sweep.frequency.tolist() == BAND[[0, 10, -1]].tolist()
    assert (np.abs(sweep.gamma - bench.truth(sweep.frequency)) < 4 * sweep.uncertainty).all()
    assert meter.sweep(points=3, log=True).frequency[1] == pytest.approx(np.sqrt(BAND[0] * BAND[-1]))
    assert [point.frequency for point in meter.iter_sweep(points=2)] == BAND[[0, -1]].tolist()
    assert next(meter.series(points=2)).frequency.tolist() == BAND[[0, -1]].tolist()
    with pytest.raises(InputError, match="no frequencies"):
        meter.sweep(frequencies=[])


def test_the_band_ends_where_the_generator_does(meter):
    meter.generator.frequency_range = (1e9, 2.5e9)
    assert meter.sweep(points=2).frequency.tolist() == [2.2e9, 2.5e9]
    meter.generator.frequency_range = (1e9, 2e9)
    with pytest.raises(InputError, match=r"calibrated \(2.2 GHz to 2.7 GHz\).*range \(1 GHz to 2 GHz\)"):
        meter.sweep(points=2)


def test_a_junction_without_frequencies_gives_no_band(meter, calibration):
    meter.calibration = calibrate(junction=Junction(calibration.junction.pairs[0]), detector="power")
    with pytest.raises(InputError, match="has no band"):
        meter.sweep(points=2)
