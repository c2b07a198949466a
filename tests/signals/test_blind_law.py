from dataclasses import replace

import numpy as np
import pytest

from sixport_daq.signals.blind_law import BlindLaw

S = np.linspace(-1.2, 1.2, 25)[:, None] * np.ones(3)
BEND = np.array([-0.6, 0.0, 0.4])


def law(kind, spline):
    return BlindLaw(kind, BEND, spline, np.array([[-1.0], [1.0]]))


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("power", S), ("diode", S + BEND * S**2 / 2), ("log", np.expm1((BEND + 1e-12) * S) / (BEND + 1e-12))],
)
def test_each_kind_keeps_its_shape_without_offset_and_factor(kind, expected):
    assert law(kind, np.zeros((3, 0)))(S).power == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", ["diode", "log"])
def test_the_derivatives_are_those_of_the_residual(kind):
    blind = law(kind, np.random.default_rng(0).normal(0, 0.02, (3, 6)))

    def residual(**changed):
        power, slope = replace(blind, **changed)(S)
        return (power - 0.9 * S) / slope

    _, by_bend, by_spline = blind.sensitivity(S, residual())
    assert by_bend == pytest.approx((residual(bend=BEND + 1e-3) - residual()) / 1e-3, rel=0.02, abs=2e-3)
    for place, change in enumerate(1e-3 * np.eye(6)):
        moved = (residual(spline=blind.spline + change) - residual()) / 1e-3
        assert by_spline[..., place] == pytest.approx(moved, rel=0.02, abs=2e-3)
