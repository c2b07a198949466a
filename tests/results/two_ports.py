"""Two-port sweeps made up from a given S."""

import numpy as np

from sixport_daq import TwoPortSweep

FREQUENCY = np.linspace(2.2e9, 2.7e9, 21)
_ROOTS = np.random.default_rng(0).normal(size=(2, 8, 8)) * 3e-4
BUDGET = dict(zip(("noise", "calibration"), _ROOTS @ _ROOTS.mT, strict=True))
COVARIANCE = sum(BUDGET.values())


def device(frequency=FREQUENCY, delay=1e-9, forward=0.7):
    """Neither reciprocal nor symmetric, so that no two parameters can be mixed up unseen."""
    turn = np.exp(-2j * np.pi * frequency * delay)
    return np.array([[0.2 * turn**0.5, 0.1j * turn], [forward * turn, -0.3j + 0 * turn]]).transpose(2, 0, 1)


def two_port_of(s, frequency=FREQUENCY, flags=0, load="=a, b", **more):
    count, blank = len(frequency), np.zeros(len(frequency))
    budget = {source: np.tile(part, (count, 1, 1)) for source, part in BUDGET.items()}
    names = np.full(count, load, dtype=object)
    return TwoPortSweep(frequency, s, budget, flags + blank.astype(int), names, blank + 1e9, blank, **more)


def scattered(s, seed=1):
    """With errors of the covariance that `two_port_of` states."""
    e = np.random.default_rng(seed).multivariate_normal(np.zeros(8), COVARIANCE, len(s)).view(complex)
    return s + np.array([[e[:, 0], e[:, 2]], [e[:, 1], e[:, 3]]]).transpose(2, 0, 1)
