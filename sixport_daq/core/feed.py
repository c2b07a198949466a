"""The waves at a dual six-port's two test ports (Hoer 1977).

With a1 = 1 going into port 1 of the DUT and g into port 2, what comes out is b1 = S11 + S12 g and b2 = S21 + S22 g.
The feed is a linear three-port, so that g = (C3 + C1 b1) / (1 + C2 b2 / g) in each of its states. Solved for g,

    g = exp(δ) (C3 + C1 S11 - C2 S21) / (1 + C2 S22 - C1 S12)

where δ is how far the state failed to repeat. Each detector sees the wave A b + B a of its own port.
"""

import numpy as np

from sixport_daq.core.arrays import Array

S11, S21, S12, S22, C1, C2, C3, DELTA = range(8)  # places along the last axis of `inputs`
OF_DUT, OF_FEED, INPUTS = slice(S11, C1), slice(C1, DELTA), 8
PORTS = (slice(0, 4), slice(4, 8))  # each one's detectors


def port_waves(inputs: Array) -> tuple[Array, Array]:
    """b and a (..., 2), from `inputs` (..., 8)."""
    s11, s21, s12, s22, c1, c2, c3, delta = np.moveaxis(inputs, -1, 0)
    g = np.exp(delta) * (c3 + c1 * s11 - c2 * s21) / (1 + c2 * s22 - c1 * s12)
    return np.stack([s11 + s12 * g, s21 + s22 * g], axis=-1), np.stack([np.ones_like(g), g], axis=-1)


def each_detector(by_port: Array) -> Array:
    """(..., 2) to (..., 8)."""
    return np.repeat(by_port, 4, axis=-1)


def detector_waves(pairs: Array, inputs: Array) -> Array:
    """A b + B a (..., 8), for `pairs` (..., 8, 2)."""
    b, a = port_waves(inputs)
    return np.asarray(pairs[..., 0] * each_detector(b) + pairs[..., 1] * each_detector(a))


def in_other_waves(constants: Array, first: Array, second: Array) -> Array:
    """C1 to C3 (frequencies, states, 3), if each port's (b, a) is its matrix (frequencies, 2, 2) times the new (b, a).

    The feed makes  C1 b1 + C3 a1 = C2 b2 + a2.
    """
    c1, c2, c3 = np.moveaxis(constants, -1, 0)
    left, right = np.dstack([c1, c3]) @ first, np.dstack([c2, np.ones_like(c2)]) @ second
    return np.asarray(np.dstack([left[..., 0], right[..., 0], left[..., 1]]) / right[..., 1:])


def g_slopes(inputs: Array) -> Array:
    """(..., 8): dg / d(inputs). With g = exp(δ) N / M, that is (exp(δ) dN - g dM) / M, and g itself for δ."""
    s11, s21, s12, s22, c1, c2, _, delta = np.moveaxis(inputs, -1, 0)
    g, grown = port_waves(inputs)[1][..., 1], np.exp(delta)
    below = 1 + c2 * s22 - c1 * s12
    above = [grown * c1, -grown * c2, g * c1, -g * c2, grown * s11 + g * s12, -grown * s21 - g * s22, grown, g * below]
    return np.asarray(np.stack(above, axis=-1) / below[..., None])


def power_slopes(pairs: Array, inputs: Array) -> Array:
    """(..., 8 detectors, 8 inputs): dR/d(Re x) + j dR/d(Im x) = 2 wave (d wave / dx)*, as waves are analytic in x."""
    g, slope, constant = port_waves(inputs)[1][..., 1:], pairs[..., 0], pairs[..., 1]
    first, second = PORTS
    by_g = slope * each_detector(inputs[..., [S12, S22]]) + constant * each_detector(np.array([0, 1]))
    change = by_g[..., None] * g_slopes(inputs)[..., None, :]
    change[..., first, S11] += slope[..., first]
    change[..., first, S12] += slope[..., first] * g
    change[..., second, S21] += slope[..., second]
    change[..., second, S22] += slope[..., second] * g
    return np.asarray(2 * detector_waves(pairs, inputs)[..., None] * change.conj())
