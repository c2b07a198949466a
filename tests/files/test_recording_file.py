import numpy as np
import pytest

from sixport_daq import read_readings
from sixport_daq.core.readings import Row
from sixport_daq.files.recording import Recording


def record(resume, *temperatures):
    with Recording("raw.csv", resume, "V", {"software": "x", "settings": {}}) as recording:
        for celsius in temperatures:
            recording.add([Row("dut", 1e9 + len(recording.rows), 0, [1.0, 2.0, 3.0, 4.0], 0, 1e9, celsius)])


def test_temperatures_are_recorded_from_the_first_row_that_has_one_and_on_resuming(here):
    record(False, np.nan)
    assert "temperature" not in (here / "raw.csv").read_text()
    record(True, 21.5, np.nan)
    record(True, np.float64(23.25))
    assert read_readings("raw.csv").temperature == pytest.approx([np.nan, 21.5, np.nan, 23.25], nan_ok=True)
