import numpy as np
import pytest

from sixport_daq.core.interpolate import resampler, rotation_rate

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


def test_noisy_data_on_a_logarithmic_grid_is_interpolated_to_its_noise():
    grid, between = GRIDS["logarithmic"], np.linspace(1e8, 6e9, 333)
    found = resampler(grid, delayed(grid, 1e-9, noise=2e-4), "it")(between)
    assert np.abs(found - delayed(between, 1e-9)).max() < 0.002
