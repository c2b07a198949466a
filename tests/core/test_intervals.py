import numpy as np
import pytest

from sixport_daq.core.intervals import QUANTITIES, impedance, interval, return_loss, vswr

COVARIANCE = np.array([[4, 1], [1, 2]]) * 1e-6


def value_of(quantity, gamma):
    ohms, size = impedance(gamma, 50), np.abs(gamma)
    values = [size, return_loss(size), vswr(size), np.angle(gamma, deg=True), ohms.real, ohms.imag]
    return values[QUANTITIES.index(quantity)]


@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize(("truth", "most"), [(0.3 + 0.4j, 0.965), (0.002j, 1), (0.999j, 1), (0.997, 1)])
def test_intervals_hold_the_truth_even_near_the_centre_and_the_rim(quantity, truth, most):
    measured = truth + np.random.default_rng(0).multivariate_normal([0, 0], COVARIANCE, 4000) @ [1, 1j]
    low, high = interval(quantity, measured, np.broadcast_to(COVARIANCE, (4000, 2, 2)), 50)
    true = value_of(quantity, np.array(truth + 0j))
    if quantity == "phase":
        true = low + (true - low) % 360
    assert 0.935 < np.mean((low <= true) & (true <= high)) <= most


def test_a_match_has_no_upper_return_loss_and_a_short_no_upper_vswr():
    low, high = interval("return_loss", np.array(1e-4j), COVARIANCE, 50)
    assert 40 < low < 50
    assert high == np.inf
    low, high = interval("vswr", np.array(-1.0005 + 0j), COVARIANCE, 50)
    assert 100 < low < high == np.inf
