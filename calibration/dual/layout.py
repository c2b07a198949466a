"""What a dual six-port's groups and loads are.

A group is one connection in one state of the feed. The loads are the feed's C1 to C3 in each state, then the standards'
S-parameters, and last each group's δ. Each of a group's numbers, which `lines` turns into the inputs of
`core.feed`, is a sum of loads.

Launches are small reactances, and count in proportion to the frequency. The model knows no frequencies, so that
proportion is one more load, which is never varied.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sixport_daq.calibration.dual.lines import FAR, NEAR, NUMBERS, STEP, TURN, to_inputs
from sixport_daq.calibration.known.kit import DUAL_KINDS, TWO_PORTS, Kit, Standard, on_each_port
from sixport_daq.calibration.known.problem import UNKNOWN
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.feed import C1, C2, C3, DELTA, S11, S12, S21, S22

_LEAK = 0.5  # the uncertainty of C1 and C2 before any reading, which matters if the standards leave one open
FEED_UNITS = np.array([_LEAK / UNKNOWN, _LEAK / UNKNOWN, 1.0])  # of those loads, which are unknown
LOSSY = 0.2  # of a launch's ε: a further error that no lossless part could make, as measured kits show
_REFLECT_TURNS = 2.5  # times a thru's φ: a wave passes each of its launches twice, and meets their reflections
KNOWN_NEEDED = 3  # one-port standards that fix an error box


@dataclass(frozen=True, eq=False)
class Layout:
    connections: tuple[str, ...]  # as the readings name them
    standards: tuple[Standard, ...]  # on port 1
    states: tuple[str, ...]
    mixing: Array  # (connections, states, numbers, loads)
    owner: (
        Array  # (loads,) the connection whose S-parameter each is; -1 for the feed's C and δ, each ρ and the launches
    )
    scattered: Array  # the loads that are one line's own ρ, and differ by as much as is learnt
    launches: Array  # the loads that are an ε, or its lossy part; the one before them is their proportion
    turns: Array  # the loads that are a φ. A line has none, as its t is found as it is
    step_uncertainty: float  # of the ρ that the lines share, as the kit states it
    by_lines: bool  # nothing but the thru and the lines tells where the reference planes are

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
        return np.arange(len(self.owner))[-len(self.by_group) :]

    @cached_property
    def through(self) -> Array:
        """(connections,): which join the two ports."""
        return np.isin(self.kinds, TWO_PORTS)

    def load_of(self, connection: int, place: int) -> int:
        """The first load that makes up this input."""
        return int(np.flatnonzero(self.mixing[connection, 0, place])[0])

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


def _fixed_by(kit: Kit, connections: Sequence[str]) -> tuple[int, bool]:
    """How many connections have a known one-port standard, and whether one is a known line."""
    pairs = [[kit.standards[name] for name in on_each_port(kit, connection)] for connection in connections]
    known = sum(any(one.kind not in (*DUAL_KINDS, "unknown") for one in pair) for pair in pairs)
    return known, any(first.kind == "line" and not first.rough_line for first, _ in pairs)


def in_lines_impedance(kit: Kit, connections: Sequence[str]) -> bool:
    """Whether nothing says what the impedance is that the results refer to."""
    known, known_line = _fixed_by(kit, connections)
    stated = any(kit.standards[on_each_port(kit, connection)[0]].states_impedance for connection in connections)
    return known < KNOWN_NEEDED and not known_line and not stated


def _standard_loads(kit: Kit, connection: str, frequency: Array) -> list[tuple[list[int], Array, float]]:
    """For each load: the inputs that it is part of, its definition and its uncertainty."""
    names, zero = on_each_port(kit, connection), np.zeros(len(frequency))
    standards, defined = [kit.standards[name] for name in names], [kit.gamma(name, frequency) for name in names]
    if any(standard.behind for standard in standards):
        raise InputError(f"a dual six-port does not fit lengths yet. Give {connection!r} an offset, or leave it out.")
    first = standards[0]
    if first.kind in TWO_PORTS:
        match = 0.0 if first.rough_line else first.uncertainty
        passing = UNKNOWN if first.rough_line else match
        return [([S21, S12], defined[0], passing), ([S11], zero, match), ([S22], zero, match)]
    if first.kind == "reflect":
        unlike = first.uncertainty if "uncertainty" in first.model_fields_set else 0.0
        return [([S11, S22], defined[0], UNKNOWN), ([S22], zero, unlike)]
    return [
        ([place], np.nan_to_num(gamma), UNKNOWN if standard.kind == "unknown" else standard.uncertainty)
        for place, standard, gamma in zip((S11, S22), standards, defined, strict=True)
    ]


def _step_loads(standards: Sequence[Standard], alike: list[int]) -> tuple[list[tuple[list[int], float, float]], float]:
    """For each load that is one line's ρ: its connection, its definition and its uncertainty.

    Those that are `alike` come first. They are cut from one line, so what some state of their impedance holds for the
    rest, and they share one uncertainty, which is returned too.
    """
    stating = [standards[n] for n in alike if standards[n].states_impedance]
    usual, shared = np.mean([(one.step, one.step_uncertainty) for one in stating] or [(0, 0)], axis=0)
    loads = [([n], standards[n].step if standards[n].states_impedance else usual, 0.0) for n in alike]
    others = [n for n, one in enumerate(standards) if one.states_impedance and n not in alike]
    loads += [([n], standards[n].step, standards[n].step_uncertainty) for n in others]
    return loads, float(shared)


def lay_out(kit: Kit, connections: list[str], states: list[str], frequency: Array) -> tuple[Layout, Array, Array]:
    """Also the loads' definitions (frequencies, loads) and uncertainties (loads,). States repeat, and lines are
    alike.
    """
    standards = tuple(kit.standards[on_each_port(kit, name)[0]] for name in connections)
    one_thru = len({one.delay for one in standards if one.kind == "thru"}) == 1
    by_lines = one_thru and any(one.rough_line for one in standards) and _fixed_by(kit, connections) == (0, False)
    alike = [n for n, one in enumerate(standards) if one.rough_line or (by_lines and one.kind == "thru" and one.delay)]
    own = [(n, [n], *load) for n, name in enumerate(connections) for load in _standard_loads(kit, name, frequency)]
    feed, groups = len(FEED_UNITS) * len(states), len(connections) * len(states)
    scattered = feed + len(own) + np.arange(len(alike))
    steps, shared = _step_loads(standards, alike)
    steps += [(alike, 0.0, shared)] * bool(shared and not by_lines)  # no reading of TRL's could tell it
    own += [(-1, some, [STEP], np.full(len(frequency), step), u) for some, step, u in steps]
    ways = [n for n, one in enumerate(standards) if by_lines and one.kind in TWO_PORTS]
    ends = [([n], [place]) for n in ways for place in (NEAR, FAR, S11, S22)]
    phases = [([n], [TURN]) for n, one in enumerate(standards) if by_lines and one.kind in ("thru", "reflect")]
    own += [(-1, [], [], frequency / frequency.max(), 0.0)] * by_lines
    launches, turns = np.split(feed + len(own) + np.arange(len(ends) + len(phases)), [len(ends)])
    own += [(-1, some, places, 0 * frequency, 0.0) for some, places in ends + phases]
    mixing = np.zeros((len(connections), len(states), NUMBERS, feed + len(own) + groups))
    for state in range(len(states)):
        mixing[:, state, [C1, C2, C3], len(FEED_UNITS) * state + np.arange(len(FEED_UNITS))] = FEED_UNITS
    for load, (_, some, places, _, _) in enumerate(own, feed):
        mixing[some, :, places, load] = 1
    mixing[[one.kind == "reflect" for one in standards], :, TURN] *= _REFLECT_TURNS
    mixing[:, :, [[S11], [S22]], launches] *= LOSSY
    mixing[:, :, DELTA, -groups:] = np.eye(groups).reshape(len(connections), len(states), groups)
    owners, _, _, defined, uncertainty = zip(*own, strict=True)
    owner = np.pad(owners, (feed, groups), constant_values=-1)
    layout = Layout(
        tuple(connections), standards, tuple(states), mixing, owner, scattered, launches, turns, shared, by_lines
    )
    all_defined = np.pad(np.column_stack(defined).astype(complex), ((0, 0), (feed, groups)))
    return layout, all_defined, np.pad(uncertainty, (feed, groups), constant_values=(UNKNOWN, 0))
