import numpy as np
import pytest

from sixport_daq.core.least_squares import Damping, Step, damped, minimise, minimise_each


def valley(x):
    """Rosenbrock's residuals (..., 2), whose squares are least at (1, 1)."""
    return np.stack([10 * (x[..., 1] - x[..., 0] ** 2), 1 - x[..., 0]], axis=-1)


def stepped(x, damping):
    one = np.ones(x.shape[:-1])
    jacobian = np.stack([-20 * x[..., 0], 10 * one, -one, 0 * one], axis=-1).reshape(*one.shape, 2, 2)
    moved = x - np.linalg.solve(damped(jacobian.mT @ jacobian, damping), jacobian.mT @ valley(x)[..., None])[..., 0]
    before, after = ((valley(at) ** 2).sum(axis=-1) for at in (x, moved))
    return Step(moved, before - after, after < 1e-20)


def test_damping_follows_a_valley_where_gauss_newton_gives_up():
    start = np.array([-1.2, 1.0])
    best, settled = minimise(start, stepped, 100, Damping(first=1e-3))
    assert settled
    assert best == pytest.approx([1, 1])
    best, settled = minimise(start, stepped, 100)
    assert not settled
    assert best is start


def test_problems_side_by_side_drop_out_as_they_settle_or_fail():
    x, sizes = np.array([[1.0, 1.1], [-1.2, 1.0], [np.nan, 0.0]]), []

    def step(active, damping):
        sizes.append(len(damping))
        moved, gain, settled = stepped(x[active], damping)
        return Step((moved,), gain, settled)

    assert minimise_each((x,), step, 100, Damping(first=1e-3, most=1e4)).tolist() == [True, True, False]
    assert x[:2] == pytest.approx(np.ones((2, 2)))
    assert (sizes[0], sizes[-1]) == (3, 1)
    assert len(sizes) < 100


@pytest.mark.parametrize(("releases", "floor"), [(False, 1e-7), (True, 0)])
def test_damping_starts_from_zero_and_falls_to_its_floor(releases, floor):
    damping = Damping(least=1e-7, releases=releases)
    after = damping.after(np.array([0, 0, 1e-7, 1e-3, 1e-3]), np.array([True, False, True, True, False]))
    assert after == pytest.approx([0, 1e-7, floor, 1e-4, 1e-2], abs=0)


@pytest.mark.parametrize("retries", [False, True])
def test_refused_steps_count_unless_they_are_retries(retries):
    start = np.array([-1.2, 1.0])
    assert (minimise(start, stepped, 1, Damping(retries=retries))[0] is not start) == retries
