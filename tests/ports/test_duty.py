"""Readings that were averaged over a source's on and off, on one six-port and on two."""

from dataclasses import replace

import numpy as np

from sixport_daq import solve
from tests.ports.test_interference import calibrated, heard, readings_of


def test_means_over_on_and_off_point_to_pulses_and_not_to_a_refresh(ports):
    steady, calibration = readings_of(ports, averages=1, count=2), calibrated(ports)
    assert "pulses" not in heard(solve, steady, calibration)[1]
    dark = steady.values[steady.dark].mean(axis=0)
    means = replace(steady, values=np.where(steady.dark[:, None], steady.values, (steady.values + dark) / 2))
    said = heard(solve, means, calibration)[1]
    assert "sixport pulses" in said
    assert "--refresh" not in said
