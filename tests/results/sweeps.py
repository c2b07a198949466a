"""Sweeps made up from a given Γ."""

import numpy as np

from sixport_daq import Sweep

FREQUENCY = np.linspace(2.2e9, 2.7e9, 101)
COVARIANCE = np.array([[4, 1], [1, 1]]) * 1e-6


def sweep_of(gamma, frequency=FREQUENCY, flags=0):
    count = len(frequency)
    budget, names = {"noise": np.tile(COVARIANCE, (count, 1, 1))}, np.full(count, "$a_$ <b>", dtype=object)
    blank = np.zeros(count)
    return Sweep(
        frequency, gamma + 0j * blank, budget, flags + blank.astype(int), names, blank, blank, np.zeros((count, 4))
    )
