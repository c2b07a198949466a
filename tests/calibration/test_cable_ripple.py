"""Between calibration frequencies, behind a simulated cable whose connectors reflect."""

import numpy as np
import pytest

from sixport_daq import calibrate
from sixport_daq.benches.simulated import simulated_kit
from sixport_daq.sim import SimulatedBench
from tests.benches import random_devices, read_kit
from tests.benchmarks.trials import errors_of, rms

EVEN = np.linspace(2e9, 3.2e9, 13)
UNEVEN = 2e9 + 1e7 * np.cumsum([0, 4, 16, 6, 9, 19, 5, 12, 3, 17, 8, 14, 7])


def errors(grid, cable, detector="power", **effects):
    bench, kit = SimulatedBench("engen", detector, seed=3, effects={"cable": cable, **effects}), simulated_kit()
    calibration = calibrate(read_kit(bench, kit, grid), kit, detector=detector)
    return errors_of(bench, calibration, random_devices(np.random.default_rng(0), 4), (grid[1:] + grid[:-1]) / 2)


@pytest.mark.parametrize(("grid", "detector"), [(EVEN, "diode"), (UNEVEN, "power")])
def test_the_ripple_is_followed(grid, detector):
    found = errors(grid, 1.7e-9, detector)  # 122° in an even step, and up to 233° in an uneven one
    assert not any(found.flags)
    assert rms(found.real) < 0.0015
    assert found.inside.mean() > 0.85
    assert found.ratio < 2


def test_turns_that_no_finer_step_counts_are_flagged():
    assert all("coarse-grid" in flags for flags in errors(EVEN, 2.3e-9).flags)


def test_a_resonance_is_not_taken_for_ripple():
    found = errors(EVEN, 1.7e-9, resonance=2.57e9, resonance_q=40)
    assert found.every_error.max() > 0.03
    assert found.real.max() < 0.01  # of the points that are not flagged
    assert (found.real < 5 * found.stated).all()
