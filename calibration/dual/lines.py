"""A real line between two launches, as the inputs of `core.feed`.

Beside those inputs, a group has four numbers: the reflection ρ of the line's impedance, the reflections ε1 and ε2 by
which its launches differ from the others', and the phase φ that they add. ρ and φ are real, and a launch absorbs
nothing. With the line's own transmission t, and to first order in ε,

    S21 = S12 = exp(jφ) t (1 - ρ²) / (1 - ρ² t²)
    S11 = s11 + ρ (1 - t²) / (1 - ρ² t²) + ε1 - ε2* t²,     and S22 likewise, but with exp(jφ) s22 for a reflect's sake
"""

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.feed import INPUTS, S11, S12, S21, S22

STEP, NEAR, FAR, TURN, NUMBERS = range(INPUTS, INPUTS + 5)  # the places of ρ, ε1, ε2 and φ; t has that of S21


def line_parameters(t: Array, step: Array) -> tuple[Array, Array]:
    """S11 and S21, with no launches."""
    echoes = 1 / (1 - (step * t) ** 2)
    return step * (1 - t**2) * echoes, t * (1 - step**2) * echoes


def to_inputs(numbers: Array) -> Array:
    """(..., INPUTS) from (..., NUMBERS)."""
    inputs, (t, step, near, far, phase) = numbers[..., :INPUTS].copy(), _parts(numbers)
    (match, passed), turn = line_parameters(t, step), np.exp(1j * phase)
    inputs[..., S11] += match + near - far.conj() * t**2
    inputs[..., S22] = turn * inputs[..., S22] + match + far - near.conj() * t**2
    inputs[..., S21] = inputs[..., S12] = turn * passed
    return inputs


def _parts(numbers: Array) -> tuple[Array, Array, Array, Array, Array]:
    t, step, near, far, phase = (numbers[..., place] for place in (S21, STEP, NEAR, FAR, TURN))
    return t, step.real, near, far, phase.real


def by_numbers(numbers: Array, slopes: Array) -> Array:
    """From `power_slopes` (..., INPUTS) to the same by the `numbers` (..., NUMBERS).

    Where dy = a dx + b dx*, a slope P by y is the slope a* P + b P* by x.
    """
    t, step, near, far, phase = _parts(numbers)
    turn, first, second = np.exp(1j * phase), slopes[..., S11], slopes[..., S22]
    match, passed = first + second, turn.conj() * (slopes[..., S21] + slopes[..., S12])
    direct, crossed = (np.array([1 + (step * t) ** 2, -2 * step * t]) / (1 - (step * t) ** 2) ** 2).conj()
    chained = np.zeros((*slopes.shape[:-1], NUMBERS), dtype=complex)
    chained[..., :INPUTS], chained[..., S12], chained[..., S22] = slopes, 0, turn.conj() * second
    chained[..., S21] = (1 - step**2) * (direct * passed + crossed * match) - 2 * t.conj() * (
        far * first + near * second
    )
    chained[..., STEP] = ((1 - t**2).conj() * (direct * match + crossed * passed)).real
    chained[..., NEAR], chained[..., FAR] = first - t**2 * second.conj(), second - t**2 * first.conj()
    chained[..., TURN] = (
        line_parameters(t, step)[1].conj() * passed + numbers[..., S22].conj() * chained[..., S22]
    ).imag
    return chained
