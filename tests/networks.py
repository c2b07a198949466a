"""Matching networks as scikit-rf builds them, and loads to try them on. Nothing here uses the product's circuit."""

import numpy as np
import skrf
from skrf.media import DefinedGammaZ0

from sixport_daq import Sweep

LIGHT = 299_792_458.0


def reflection(ohms, z0=50):
    return (ohms - z0) / (ohms + z0)


def resonator(frequency, centre=1e9, ohms=15.0, q=8.0, delay=0.0, z0=50):
    series = ohms * (1 + 1j * q * (frequency / centre - centre / frequency))
    return reflection(series, z0) * np.exp(-4j * np.pi * frequency * delay)


def sweep_of(frequency, gamma, covariance=None, z0=50.0, flags=0):
    frequency, zero = np.atleast_1d(frequency).astype(float), np.zeros(np.size(frequency), dtype=int)
    budget = {} if covariance is None else {"total": np.broadcast_to(covariance, (len(zero), 2, 2))}
    return Sweep(frequency, gamma + 0j * zero, budget, zero + flags, zero.astype(str), zero, zero, z0=z0)


def built(parts, frequency, values=None, z0=50, speed=1.0, inductor_q=np.inf, capacitor_q=np.inf, cutoff=0):
    """The two-port, with the load's side as its port 2. `values` replace the parts' own, with one for each frequency.

    Its frequencies are only numbered, so that many trials at one frequency can share a Network.
    """
    omega, axis = 2 * np.pi * frequency, skrf.Frequency.from_f(np.arange(len(frequency)) + 1, unit="Hz")
    beta = 2 * np.pi * np.sqrt(frequency**2 - cutoff**2) / (LIGHT * speed)
    network = DefinedGammaZ0(axis, z0=z0).thru()
    for part, value in zip(parts, values or [part.value for part in parts], strict=True):
        medium = DefinedGammaZ0(axis, z0=z0, gamma=1j * beta * value)
        if part.unit == "m":
            make = {"line": medium.line, "open stub": medium.shunt_delay_open}.get(part.kind, medium.shunt_delay_short)
            piece = make(1, "m")
        else:
            coil, plates = omega * value * (1j + 1 / inductor_q), 1 / (omega * value * (1j + 1 / capacitor_q))
            piece = medium.resistor(coil if part.unit == "H" else plates)
            piece = piece if part.kind.startswith("series") else medium.shunt(piece ** medium.short())
        network = piece**network
    return network


def cascaded(parts, frequency, gamma, *values, **options):
    """The return loss at each frequency."""
    network = built(parts, frequency, *values, **options)
    load = skrf.Network(frequency=network.frequency, s=gamma + 0j * frequency, z0=network.z0[0, 0])
    return -20 * np.log10(np.abs((network**load).s[:, 0, 0]) + 1e-15)


def drawn_values(parts, rng, count, tolerance=0.05, length_tolerance=0.01):
    """Anywhere within the manual's tolerances, and more often at their limits."""
    small, values = {"H": 2e-9, "F": 2e-12, "m": 0.02}, []
    for part in parts:
        play = max(part.value, small[part.unit]) * (length_tolerance if part.unit == "m" else tolerance)
        values.append(np.maximum(part.value + play * rng.uniform(-2, 2, count).clip(-1, 1), 1e-6 * part.value))
    return values
