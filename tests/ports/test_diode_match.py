"""Bare diodes' changing match is told from harmonics, and either way the stated uncertainty holds."""

import numpy as np

from sixport_daq import Calibration
from tests.benchmarks.diode_match import LOW, USUAL, calibrated, chi_square, named


def honesty(bench, calibration, level):
    return np.sqrt(chi_square(bench, calibration, level).mean() / 2)


def test_the_match_is_named_and_counts_as_far_as_the_drive_differs(ports, here):
    bench, calibration = calibrated(ports, {"match_shift": 0.15}, seed=1, frequencies=3 - ports)
    assert named(calibration) == "match"
    assert "attenuator" in calibration.verdict.splitlines()[1]
    assert "harmonics" not in calibration.verdict and "cheap parts" not in calibration.verdict
    calibration.save("x.cal")
    for level in (USUAL, LOW):
        assert 0.33 < honesty(bench, Calibration.load("x.cal"), level) < 1.5


def test_harmonics_are_not_taken_for_it():
    bench, calibration = calibrated(1, {"second_harmonic": -25, "third_harmonic": -30}, seed=1, frequencies=2)
    assert named(calibration) == "harmonics"
    assert "low-pass filter" in calibration.verdict and "attenuator" not in calibration.verdict
    assert 0.33 < honesty(bench, calibration, USUAL) < 1.5
