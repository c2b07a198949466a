import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import circulant
from scipy.optimize import least_squares

from sixport_daq import InputError, Junction, intersect_circles
from sixport_daq.core.designs import connect
from sixport_daq.core.intervals import distance_squared
from sixport_daq.core.model import in_gauge, to_forms
from sixport_daq.core.q_points import ratio_circles
from sixport_daq.core.solver import linear_solution, solve_powers
from tests.helpers import random_gamma

seeds = st.integers(0, 2**32)


def polar(size, degrees):
    return size * np.exp(1j * np.radians(degrees))


def random_junction(random):
    q = random.uniform(0.4, 3, 3) * np.exp(
        1j * (random.uniform(0, 7) + np.array([0, 2.1, 4.2]) + random.uniform(-0.5, 0.5, 3))
    )
    pairs = np.insert(np.column_stack([np.ones(3), -q]), 1, [random_gamma(random, (), 0.25), 1], axis=0)
    return Junction(pairs * polar(random.uniform(0.3, 2, (4, 1)), random.uniform(0, 360, (4, 1))))


def solved(junction, powers, sigma):
    forms = np.repeat(to_forms(junction.pairs)[..., None], len(powers), axis=-1)
    return solve_powers(forms, powers.T, np.broadcast_to(sigma, powers.shape).T)


def test_the_ideal_coupler_and_five_port():
    delta, epsilon, tau, mu = polar(0.5**0.5, 180), polar(0.5**0.5, 270), polar(0.5, 120), polar(0.5, -120)
    coupler = np.kron([[0, 1], [1, 0]], [[delta, epsilon], [epsilon, delta]])
    parts = {"coupler": coupler[None], "ring": circulant([0, tau, mu, mu, tau])[None]}
    ports = [("coupler", 1), ("ring", 3), ("ring", 2), ("coupler", 4), ("ring", 4), ("ring", 5)]
    junction = Junction.from_s_matrix(connect(parts, [[("coupler", 3), ("ring", 1)]], ports)[0])
    expected = {"A": tau, "B": tau / mu, "C": 0, "D": epsilon / (delta * mu), "E": tau, "F": 1, "G": mu, "H": tau / mu}
    assert {letter: complex(value) for letter, value in junction.constants.items()} == pytest.approx(expected)
    assert junction.q_points == pytest.approx(polar(2, np.array([300, 60, 180])))
    assert junction.powers(0) / junction.powers(0)[1] == pytest.approx([0.25, 1, 0.25, 0.25])


@given(seeds)
def test_constants_from_any_s_matrix_give_the_terminated_networks_waves(seed):
    random = np.random.default_rng(seed)
    s, ends = random_gamma(random, (6, 6), 0.35), random_gamma(random, 6, 0.6)
    waves = np.linalg.solve(np.eye(6) - s * ends, s[:, 0])
    assert Junction.from_s_matrix(s, ends[2:]).powers(ends[1]) == pytest.approx(np.abs(waves[2:] / waves[1]) ** 2)


@given(seeds)
def test_the_gauge_changes_no_power_ratio(seed):
    junction = random_junction(np.random.default_rng(seed))
    before, after = junction.powers(0.3 - 0.2j), Junction(in_gauge(junction.pairs)).powers(0.3 - 0.2j)
    assert before / before[1] == pytest.approx(after / after[1])


@given(seeds)
def test_the_ratio_circles_meet_at_gamma(seed):
    random = np.random.default_rng(seed)
    junction, gamma = random_junction(random), random_gamma(random, 5)
    assert intersect_circles(*ratio_circles(junction.pairs, junction.powers(gamma))) == pytest.approx(gamma, abs=1e-6)


def test_centres_on_a_line_are_refused():
    with pytest.raises(InputError, match="one line"):
        intersect_circles([-1, 0, 2], [1, 1, 1])


@given(seeds)
def test_the_solver_recovers_gamma_beyond_the_rim_and_on_a_null(seed):
    random = np.random.default_rng(seed)
    junction = random_junction(random)
    q = junction.q_points[np.abs(junction.q_points) < 1.5]
    gamma = np.concatenate([random_gamma(random, 20, 1.5), q, q + 1e-3])
    powers = junction.powers(gamma) * random.uniform(0.1, 10, (len(gamma), 1))
    sigma = np.hypot(1e-6, 1e-5 * powers)
    solution = solved(junction, powers + sigma * random.normal(size=powers.shape), sigma)  # negative on a null
    assert distance_squared(solution.gamma - gamma, solution.covariance).max() < 35
    assert np.abs(solution.gamma - gamma).max() < 0.01


def test_covariance_and_misfit_match_the_scatter_and_the_optimum_is_scipys():
    random = np.random.default_rng(1)
    junction = random_junction(random)
    powers, sigma = junction.powers(0.5j), np.array([1, 3, 0.5, 2]) * 1e-3
    noisy = powers + sigma * random.normal(size=(20_000, 4))
    solution = solved(junction, noisy, sigma)
    scatter = np.cov(solution.gamma.real, solution.gamma.imag)
    assert solution.covariance.mean(axis=0) == pytest.approx(scatter, abs=0.03 * scatter.max())
    assert solution.misfit.std() == pytest.approx(1, abs=0.03)
    best = least_squares(lambda x: (x[2] * junction.powers(x[0] + 1j * x[1]) - noisy[0]) / sigma, [0, 0, 1]).x
    assert solution.gamma[0] == pytest.approx(best[0] + 1j * best[1], abs=1e-6)


def test_q_points_on_a_line_give_a_rival_solution():
    junction = Junction(np.array([[1, 2], [0, 1], [1, -2], [1, -3]], dtype=complex))
    solution = solved(junction, junction.powers([0.2 + 0.5j]), 1e-4)
    assert sorted([solution.gamma[0].imag, solution.alternative[0].imag]) == pytest.approx([-0.5, 0.5], abs=1e-3)


def test_the_solver_starts_from_the_exact_answer():
    pairs = np.random.default_rng(0).normal(size=(4, 2, 2)) @ [1, 1j]
    start, _ = linear_solution(to_forms(pairs)[..., None], Junction(pairs).powers(0.25 + 0.3j)[:, None])
    assert start == pytest.approx([0.25 + 0.3j])
