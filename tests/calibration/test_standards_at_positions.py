"""A standard's rows are repeats, wherever a stage stood."""

from dataclasses import replace

import pytest

from sixport_daq import InputError, SixportWarning, calibrate


def test_a_standard_at_several_positions_gets_a_warning(calibration):
    readings = calibration.readings[calibration.readings.load == "short"]
    moved = replace(readings, position=[(row, 0, 0) for row in range(len(readings))])
    with pytest.warns(SixportWarning, match="several positions"), pytest.raises(InputError, match="standard"):
        calibrate(moved, calibration.kit, detector="diode")
