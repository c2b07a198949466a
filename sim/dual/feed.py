"""What feeds both junctions: a divider, with a pad in one arm, and a switched shifter and attenuator in the other."""

from collections.abc import Mapping

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.designs import connect
from sixport_daq.core.errors import InputError
from sixport_daq.sim.dual.devices import chained, matrix

States = int | Mapping[str, tuple[float, float]]  # how many, or by name the shifter's degrees and the attenuator's dB
MOST_STATES = 16
_DEEPEST = 5.0  # dB, of the attenuator's settings
_PAD = 2.5  # dB; the other arm is then stronger in some states and weaker in others
_GOLDEN = 0.618  # steps of this share of a range never come back to the same place
_DIVIDER_PASSES = 0.68  # of the amplitude, to each arm
_MISMATCH = 0.08  # the size of every reflection of the divider and the arms
_LEAK = 0.1  # between the divider's outputs: 20 dB of isolation
_FARTHEST_ECHO = 3e-10  # seconds
_ARM_DELAY = (1e-10, 3e-10)  # seconds, at least and at most
_SHIFT_ERROR = 0.05  # radians, of each state's nominal phase
_SHIFT_DELAY = 4e-12  # seconds for each radian, as a shifter's longer paths are slower


def _settings(states: States) -> dict[str, tuple[float, float]]:
    count = len(states) if isinstance(states, Mapping) else states
    if not isinstance(count, int) or not 1 <= count <= MOST_STATES:
        raise InputError(f"a simulated feed has 1 to {MOST_STATES} states, not {count!r}.")
    if isinstance(states, Mapping):
        return dict(states)
    return {str(n + 1): (360 * n / count, _DEEPEST * (_GOLDEN * n % 1)) for n in range(count)}


class Feed:
    """`repeatability` is the standard deviation of Re and Im of what each move adds to the switched arm's S-matrix."""

    def __init__(self, random: np.random.Generator, states: States, repeatability: float) -> None:
        settings = _settings(states)
        self.states, self._repeatability = tuple(settings), repeatability
        self._moves, switched = random.spawn(2)
        # The divider's three reflections and its leak, and the pad's two reflections.
        self._parasitics = np.array([*[_MISMATCH] * 3, _LEAK, *[_MISMATCH] * 2]) * np.exp(2j * np.pi * random.random(6))
        self._echoes = random.uniform(0, _FARTHEST_ECHO, 8)
        self._arm_delays = random.uniform(*_ARM_DELAY, 2)
        degrees, decibels = np.array(list(settings.values()), dtype=float).T
        self._shift = np.radians(degrees) + switched.normal(0, _SHIFT_ERROR, len(degrees))
        self._passed = 10 ** (-decibels / 20)
        self._reflections = _MISMATCH * np.exp(2j * np.pi * switched.random((len(degrees), 2)))

    def slip(self) -> Array:
        """What one move of the switch leaves (2, 2): a two-port that is nearly a thru."""
        near, passing, far = self._moves.normal(0, self._repeatability, (3, 2)) @ [1, 1j]
        return matrix(near, 1 + passing, 1 + passing, far)

    def s_matrix(self, frequency: float, state: Array, slip: Array) -> Array:
        """(..., 3, 3) of the source's port and the junctions', for places in `states` (...) and `slip` (..., 2, 2)."""
        turns = np.exp(-2j * np.pi * frequency * self._echoes)
        *own, leak, pad_in, pad_out = self._parasitics * turns[:6]
        divider = np.diag(own) + _DIVIDER_PASSES * np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
        divider[1, 2] = divider[2, 1] = leak
        first, second = np.exp(-2j * np.pi * frequency * self._arm_delays) * (
            1 - 2 * _MISMATCH
        )  # so as to stay passive
        first *= 10 ** (-_PAD / 20)
        second *= self._passed[state] * np.exp(-1j * self._shift[state] * (1 + 2 * np.pi * frequency * _SHIFT_DELAY))
        back = self._reflections[state] * turns[6:]
        switched = chained(matrix(back[..., 0], second, second, back[..., 1]), slip)
        count = switched.size // 4
        parts = {
            "divider": np.broadcast_to(divider, (count, 3, 3)),
            "pad": matrix(pad_in, first, first, pad_out),
            "switched": switched.reshape(count, 2, 2),
        }
        nodes = [[("divider", 2), ("pad", 1)], [("divider", 3), ("switched", 1)]]
        return connect(parts, nodes, [("divider", 1), ("pad", 2), ("switched", 2)]).reshape(*switched.shape[:-2], 3, 3)
