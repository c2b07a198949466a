"""What a dual six-port's groups and loads are.

A group is one connection in one state of the feed. The loads are the feed's C1 to C3 in each state, then the standards'
S-parameters, and last each group's δ. Each of a group's numbers, which `to_inputs` turns into the inputs of
`core.feed`, is a sum of loads.

Launches are small reactances, and count in proportion to the frequency. The model knows no frequencies, so that
proportion is one more load, which is never varied.

A real line lies between two launches. So beside those inputs a group has four numbers: the reflection ρ of the line's
impedance, the reflections ε1 and ε2 by which its launches differ from the others', and the phase φ that they add. ρ and
φ are real, and a launch absorbs nothing. With the line's own transmission t, and to first order in ε,

    S21 = S12 = exp(jφ) t (1 - ρ²) / (1 - ρ² t²)
    S11 = s11 + ρ (1 - t²) / (1 - ρ² t²) + ε1 - ε2* t²,     and S22 likewise, but with exp(jφ) s22 for a reflect's sake
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sixport_daq.calibration.known.kit import Kit, on_each_port, own_s_matrix
from sixport_daq.calibration.known.preparation import Load
from sixport_daq.calibration.known.problem import UNKNOWN, Problem
from sixport_daq.calibration.known.standard import DUAL_KINDS, TWO_PORTS, Standard
from sixport_daq.core.arrays import Array
from sixport_daq.core.feed import C1, C2, C3, DELTA, INPUTS, S11, S12, S21, S22

STEP, NEAR, FAR, TURN, NUMBERS = range(INPUTS, INPUTS + 5)  # the places of ρ, ε1, ε2 and φ; t has that of S21

_LEAK = 0.5  # the uncertainty of C1 and C2 before any reading, which matters if the standards leave one open
FEED_UNITS = np.array([_LEAK / UNKNOWN, _LEAK / UNKNOWN, 1.0])  # of those loads, which are unknown
LOSSY = 0.2  # of a launch's ε: a further error that no lossless part could make, as measured kits show
_REFLECT_TURNS = 2.5  # times a thru's φ: a wave passes each of its launches twice, and meets their reflections
KNOWN_NEEDED = 3  # one-port standards that fix an error box


_Placed = tuple[Sequence[int], Sequence[int], Load]  # with the connections that it is part of, and its places there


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


@dataclass(frozen=True, eq=False)
class Layout:
    connections: tuple[str, ...]  # as the readings name them
    standards: tuple[Standard, ...]  # on port 1
    states: tuple[str, ...]
    mixing: Array  # (connections, states, numbers, loads)
    of_standards: Array  # (loads,) which are a standard's S-parameter
    scattered: Array  # the loads that are one line's own ρ, and differ by as much as is learnt
    launches: Array  # the loads that are an ε, or its lossy part; the one before them is their proportion
    turns: Array  # the loads that are a φ. A line has none, as its t is found as it is
    step_uncertainty: float  # of the ρ that the lines share, as the kit states it
    by_lines: bool  # nothing but the thru and the lines tells where the reference planes are
    planes_held: bool = False  # a refresh has found no cable moved, so no bilinear map takes up equations

    @classmethod
    def of(cls, kit: Kit, connections: list[str], states: list[str], frequency: Array) -> tuple[Self, list[Load]]:
        """With its loads, as they are defined while the states repeat and the lines are alike."""
        standards = tuple(kit.standards[on_each_port(kit, name)[0]] for name in connections)
        ways = [n for n, one in enumerate(standards) if one.kind in TWO_PORTS]
        by_lines = (
            len({one.delay for one in standards if one.kind == "thru"}) == 1
            and all(standards[n].uniform_line for n in ways)
            and any(one.rough_line for one in standards)
            and _fixed_by(kit, connections) == (0, False)
        )
        loads: list[_Placed] = []

        def added(more: Sequence[_Placed]) -> Array:
            loads.extend(more)
            return np.arange(len(loads) - len(more), len(loads))

        feed = added([([], [], Load(0, UNKNOWN))] * len(FEED_UNITS) * len(states))
        own = added([load for n, name in enumerate(connections) for load in _standard_loads(kit, name, n, frequency)])
        alike = [n for n in ways if standards[n].rough_line or (by_lines and standards[n].delay)]
        steps, shared = _step_loads(standards, alike)
        scattered = added(steps)[: len(alike)]
        launches = turns = added([])
        if by_lines:  # no reading of TRL's could tell the ρ that the lines share
            added([([], [], Load(frequency / frequency.max()))])
            launches = added([([n], [place], Load()) for n in ways for place in (NEAR, FAR, S11, S22)])
            turns = added([([n], [TURN], Load()) for n, one in enumerate(standards) if one.kind in ("thru", "reflect")])
        elif shared:
            added([(alike, [STEP], Load(0, shared))])
        deltas = added([([], [], Load())] * len(connections) * len(states))

        mixing = np.zeros((len(connections), len(states), NUMBERS, len(loads)))
        for state, constants in enumerate(feed.reshape(len(states), -1)):
            mixing[:, state, [C1, C2, C3], constants] = FEED_UNITS
        for number, (some, places, _) in enumerate(loads):
            mixing[some, :, places, number] = 1
        mixing[[one.kind == "reflect" for one in standards], :, TURN] *= _REFLECT_TURNS
        mixing[:, :, [[S11], [S22]], launches] *= LOSSY
        mixing[:, :, DELTA, deltas] = np.eye(len(deltas)).reshape(len(connections), len(states), -1)
        of_standards, named = np.isin(np.arange(len(loads)), own), (tuple(connections), standards, tuple(states))
        return cls(*named, mixing, of_standards, scattered, launches, turns, shared, by_lines), [
            load for *_, load in loads
        ]

    @cached_property
    def by_group(self) -> Array:
        """(groups, numbers, loads)"""
        return self.mixing.reshape(-1, *self.mixing.shape[2:])

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(standard.kind for standard in self.standards)

    @property
    def group_names(self) -> tuple[str, ...]:
        return tuple(f"{connection} in state {state}" for connection in self.connections for state in self.states)

    @property
    def feed(self) -> slice:
        return slice(len(FEED_UNITS) * len(self.states))

    @property
    def deltas(self) -> Array:
        return np.arange(len(self.of_standards))[-len(self.by_group) :]

    @cached_property
    def through(self) -> Array:
        """(connections,): which join the two ports."""
        return np.isin(self.kinds, TWO_PORTS)

    def load_of(self, connection: int, place: int) -> int:
        """The first load that makes up this input."""
        return int(np.flatnonzero(self.mixing[connection, 0, place])[0])

    def by_state(self, groups: Array) -> Array:
        """(frequencies, groups) as (frequencies, connections, states)."""
        return groups.reshape(len(groups), -1, len(self.states))

    def constants(self, gamma: Array) -> Array:
        """C1 to C3 (frequencies, states, 3)."""
        return np.asarray(gamma[:, self.feed].reshape(len(gamma), len(self.states), -1) * FEED_UNITS)

    def with_constants(self, gamma: Array, constants: Array) -> Array:
        return np.hstack([(constants / FEED_UNITS).reshape(len(gamma), -1), gamma[:, self.feed.stop :]])

    def weights(self, gamma: Array) -> Array:
        """(frequencies, loads): how much each of the loads (frequencies, loads) counts."""
        weights = np.ones(gamma.shape)
        weights[:, np.append(self.launches, self.turns)] = gamma[:, self.launches[:1] - 1].real
        return weights

    def sums(self, gamma: Array) -> Array:
        """(frequencies, groups, numbers)"""
        flat = (gamma * self.weights(gamma)) @ self.by_group.reshape(-1, gamma.shape[1]).T
        return np.asarray(flat).reshape(len(gamma), -1, NUMBERS)

    def steps(self, gamma: Array) -> Array:
        """ρ (frequencies, connections)"""
        return np.asarray(gamma @ self.mixing[:, 0, STEP].T).real

    def inputs(self, gamma: Array) -> Array:
        """(frequencies, groups, inputs)"""
        return to_inputs(self.sums(gamma))


def layout_of(problem: Problem) -> Layout:
    assert isinstance(problem.model, Layout)
    return problem.model


def connected(problem: Problem) -> Array:
    """(frequencies, connections): which have readings."""
    return np.asarray(layout_of(problem).by_state(problem.present).any(axis=2))


def ways_through(problem: Problem, layout: Layout) -> list[int]:
    """The thru and the lines that have readings, the best known first."""
    there = np.flatnonzero(layout.through & connected(problem).any(axis=0)).tolist()
    return sorted(there, key=lambda connection: problem.defined_uncertainty[layout.load_of(connection, S21)])


def _fixed_by(kit: Kit, connections: Sequence[str]) -> tuple[int, bool]:
    """How many connections have a known one-port standard, and whether one is a known line."""
    pairs = [[kit.standards[name] for name in on_each_port(kit, connection)] for connection in connections]
    known = sum(any(one.kind not in (*DUAL_KINDS, "unknown") for one in pair) for pair in pairs)
    return known, any(first.kind == "line" and not first.rough_line for first, _ in pairs)


def in_lines_impedance(kit: Kit, connections: Sequence[str]) -> bool:
    """Whether nothing says what the impedance is that the results refer to."""
    known, known_line = _fixed_by(kit, connections)
    standards = [kit.standards[on_each_port(kit, connection)[0]] for connection in connections]
    by_lines = known < KNOWN_NEEDED and not known_line and any(one.rough_line for one in standards)
    return by_lines and not any(one.states_impedance for one in standards)


def _standard_loads(kit: Kit, connection: str, number: int, frequency: Array) -> list[_Placed]:
    (first, second), here = (kit.standards[name] for name in on_each_port(kit, connection)), [number]
    (s11, s12), (s21, s22) = own_s_matrix(kit, connection, frequency).transpose(1, 2, 0)
    if first.kind in TWO_PORTS:
        passing, match = (UNKNOWN, 0.0) if first.rough_line else (first.uncertainty,) * 2
        matches = [(here, [place], Load(s, match)) for place, s in ((S11, s11), (S22, s22))]
        return [(here, [S21, S12], Load((s21 + s12) / 2, passing)), *matches]
    if first.kind == "reflect":
        unlike = first.uncertainty if "uncertainty" in first.model_fields_set else 0.0
        return [(here, [S11, S22], Load(s11, UNKNOWN)), (here, [S22], Load(0, unlike))]
    return [(here, [S11], Load.of(first, s11)), (here, [S22], Load.of(second, s22))]


def _step_loads(standards: Sequence[Standard], alike: list[int]) -> tuple[list[_Placed], float]:
    """Each line's ρ.

    Those that are `alike` come first. They are cut from one line, so what some state of their impedance holds for the
    rest, and they share one uncertainty, which is returned too.
    """
    stating = {n: one for n, one in enumerate(standards) if one.states_impedance}
    stated = [(one.step, one.step_uncertainty) for n, one in stating.items() if n in alike]
    usual, shared = np.mean(stated or [(0, 0)], axis=0)
    loads = {n: Load(stating[n].step if n in stating else usual) for n in alike}
    loads |= {n: Load(one.step, one.step_uncertainty) for n, one in stating.items() if n not in alike}
    return [([n], [STEP], load) for n, load in loads.items()], float(shared)
