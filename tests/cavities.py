"""Resonators made as circuits, and their true figures from the circuits' natural frequencies."""

from dataclasses import replace

import numpy as np
from scipy.optimize import newton

from sixport_daq.sim.devices import Cavity


def truth_of(cavity):
    """(modes, 3): the frequency and Q at which it rings into 50 Ω at the cable's near end, and the unloaded Q."""

    def denominator(f):
        """Of Γ. A mismatched connector pulls the resonance."""
        inner = replace(cavity, mismatch=0)(f) if cavity.mismatch else 0
        return (cavity.impedance(f) + 50) * (1 + np.conj(cavity.mismatch) * inner)

    rows = []
    for own, q, peak in cavity.modes:
        start = own * (1 + 0.5j / q * (1 + peak / (50 + 2j * np.pi * own * cavity.loop)))
        pole = newton(denominator, start, x1=start + 0.01 * own / q, tol=1e-3)
        rows.append([abs(pole), abs(pole) / (2 * pole.imag), q])
    return np.array(rows)


def random_cavity(random, q=(300, 5000), mismatch=0.0, centre=2.45e9):
    """With couplings of about 0.2 to 5, behind up to 2 m of cable that loses up to 1.5 dB."""
    q, ohms = np.exp(random.uniform(np.log([q[0], 12]), np.log([q[1], 260])))
    mode = centre * random.uniform(0.99, 1.01), q, ohms
    line = random.uniform([0, 0.1e-9, 0], [1.5e-9, 10e-9, 1.5])
    return Cavity((mode,), *line, mismatch * np.exp(2j * np.pi * random.random()))


def band_of(cavity, random, points=101, widths=(3, 10)):
    """So many widths across, and not quite centred."""
    hertz, q, _ = truth_of(cavity)[0]
    return hertz * (1 + random.uniform(*widths) / q * (np.linspace(-0.5, 0.5, points) + random.uniform(-0.1, 0.1)))


def noisy(gamma, size, random):
    return gamma + random.normal(0, size, (len(gamma), 2)) @ [1, 1j]


def errors_of(one, truth):
    """(2, 3): the errors of frequency, loaded and unloaded Q, and their stated uncertainties."""
    found = np.array([one.frequency, one.loaded_q, one.unloaded_q])
    return np.array([found - truth, [one.u_frequency, one.u_loaded, one.u_unloaded]])


def moved(cavity, hertz):
    return replace(cavity, modes=tuple((own + hertz, *rest) for own, *rest in cavity.modes))
