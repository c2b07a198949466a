import numpy as np
import pytest

from sixport_daq import SixportWarning
from sixport_daq.core.interpolate import Resampler, rotation_rate

GRIDS = {
    "even": np.linspace(1e9, 2e9, 201),
    "logarithmic": np.geomspace(1e5, 6e9, 401),
    "one close pair": np.sort([*np.linspace(1e9, 2e9, 201), 1.5e9 + 1e3]),
    "a dense segment": np.unique([*np.linspace(1e9, 2e9, 11), *np.linspace(1.4e9, 1.5e9, 51)]),
}


def delayed(frequency, delay, noise=0.0, columns=20):
    scatter = np.random.default_rng(1).normal(0, noise, (len(frequency), columns, 2)) @ [1, 1j]
    return 0.8 * np.exp(-2j * np.pi * frequency * delay)[:, None] + scatter


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("delay", [0, 0.2e-9, 3e-9, 40e-9])
def test_the_delay_is_found_from_all_nodes(grid, delay):
    rate = rotation_rate(GRIDS[grid], delayed(GRIDS[grid], delay, noise=0.003))
    assert -rate / (2 * np.pi) == pytest.approx([delay] * 20, abs=1e-11)


@pytest.mark.filterwarnings("error")
def test_noisy_data_on_a_logarithmic_grid_is_interpolated_to_its_noise():
    grid, between = GRIDS["logarithmic"], np.linspace(1e8, 6e9, 333)
    found = Resampler(grid, delayed(grid, 1e-9, noise=2e-4), "it")(between)
    assert np.abs(found - delayed(between, 1e-9)).max() < 0.002


@pytest.mark.parametrize(("degrees", "found"), [(150, True), (200, True), (230, True), (280, False)])
def test_a_reflection_that_turns_too_far_in_a_step_is_pointed_out_once(degrees, found):
    grid, delay = np.linspace(1e9, 2e9, 11), degrees / 360 / 1e8
    resample, between = Resampler(grid, delayed(grid, delay), "it"), np.array([1.23e9])
    with pytest.warns(SixportWarning, match="it is too coarse at 1.23 GHz") as caught:
        values = [resample(frequency) for frequency in (grid, between, between)]
    assert len(caught) == 1
    assert not found or values[1] == pytest.approx(delayed(between, delay))


def test_only_the_steps_around_a_narrow_resonance_are_doubtful():
    grid = np.linspace(1e9, 2e9, 41)
    detuning = 1j * (grid - 1.51e9) / 8e6
    resample = Resampler(grid, detuning / (1 + detuning), "it")
    assert resample.doubtful(np.array([1.11e9, 1.5e9, 1.51e9, 1.91e9])).tolist() == [False, False, True, False]
