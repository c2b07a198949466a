"""What feeds both junctions: a divider, with a pad in one arm, and a switched shifter and attenuator in the other."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array
from sixport_daq.core.designs import connect
from sixport_daq.core.errors import InputError
from sixport_daq.sim.devices import chained, matrix
from sixport_daq.sim.parasitics import random_phasors

States = int | Mapping[str, tuple[float, float]]  # how many, or by name the shifter's degrees and the attenuator's dB
MOST_STATES = 16
_DEEPEST = 5.0  # dB, of the attenuator's settings
_PAD = 2.5  # dB; the other arm is then stronger in some states and weaker in others
_GOLDEN = 0.618  # steps of this share of a range never come back to the same place
_DIVIDER_PASSES = 0.68  # of the amplitude, to each arm
_MISMATCH = 0.08  # the size of every reflection of the divider and the arms
_ARM_PASSES = 1 - 2 * _MISMATCH  # so as to stay passive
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


@dataclass(frozen=True, eq=False)
class FeedPosition:
    """Both may have more axes in front, for many readings at once."""

    state: Array  # its place among the feed's states
    slip: Array  # (2, 2), of the last move


class FeedNetwork:
    def __init__(self, random: np.random.Generator, states: States, effects: Effects) -> None:
        settings = _settings(states)
        self.states, self._repeatability = tuple(settings), effects.feed_repeatability
        self._moves, switched = random.spawn(2)
        # The divider's three reflections and its leak, and the pad's two reflections.
        self._parasitics = np.array([*[_MISMATCH] * 3, _LEAK, *[_MISMATCH] * 2]) * random_phasors(random, 6)
        self._echoes = random.uniform(0, _FARTHEST_ECHO, 8)
        self._arm_delays = random.uniform(*_ARM_DELAY, 2)
        degrees, decibels = np.array(list(settings.values()), dtype=float).T
        self._shift = np.radians(degrees) + switched.normal(0, _SHIFT_ERROR, len(degrees))
        self._passed = 10 ** (-decibels / 20)
        self._reflections = _MISMATCH * random_phasors(switched, len(degrees), 2)

    def slip(self) -> Array:
        """What one move of the switch leaves (2, 2): nearly a thru, with `feed_repeatability` in Re and Im of S."""
        near, passing, far = self._moves.normal(0, self._repeatability, (3, 2)) @ [1, 1j]
        return matrix(near, 1 + passing, 1 + passing, far)

    def moved_to(self, state: int) -> FeedPosition:
        return FeedPosition(np.array(state), self.slip())

    def s_matrix(self, frequency: float, position: FeedPosition) -> Array:
        """(..., 3, 3) of the source's port and the junctions'."""
        state, turns = position.state, np.exp(-2j * np.pi * frequency * self._echoes)
        *own, leak, pad_in, pad_out = self._parasitics * turns[:6]
        divider = np.diag(own) + _DIVIDER_PASSES * np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
        divider[1, 2] = divider[2, 1] = leak
        first, second = _ARM_PASSES * np.exp(-2j * np.pi * frequency * self._arm_delays)
        first *= 10 ** (-_PAD / 20)
        second *= self._passed[state] * np.exp(-1j * self._shift[state] * (1 + 2 * np.pi * frequency * _SHIFT_DELAY))
        back = self._reflections[state] * turns[6:]
        switched = chained(matrix(back[..., 0], second, second, back[..., 1]), position.slip)
        count = switched.size // 4
        parts = {
            "divider": np.broadcast_to(divider, (count, 3, 3)),
            "pad": matrix(pad_in, first, first, pad_out),
            "switched": switched.reshape(count, 2, 2),
        }
        nodes = [[("divider", 2), ("pad", 1)], [("divider", 3), ("switched", 1)]]
        return connect(parts, nodes, [("divider", 1), ("pad", 2), ("switched", 2)]).reshape(*switched.shape[:-2], 3, 3)

    def driven(self, frequency: float, position: FeedPosition, source: complex) -> tuple[Array, Array]:
        """With a source of that reflection: S (..., 2, 2) that the junctions see, and their waves (..., 2, 1)."""
        s = self.s_matrix(frequency, position)
        launched = s[..., 1:, :1] / (1 - source * s[..., :1, :1])
        return s[..., 1:, 1:] + source * launched * s[..., :1, 1:], launched
