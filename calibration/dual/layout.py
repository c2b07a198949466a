"""What a dual six-port's cells and loads are.

A cell is one connection in one state of the feed. The loads are the feed's C1 to C3 in each state, then the standards'
S-parameters, and last each cell's δ. Each of a cell's `core.feed` inputs is a sum of loads.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sixport_daq.calibration.known.kit import Kit, on_each_port
from sixport_daq.calibration.known.problem import UNKNOWN
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.feed import C1, C2, C3, DELTA, INPUTS, S11, S12, S21, S22

_LEAK = 0.5  # the uncertainty of C1 and C2 before any reading, which matters if the standards leave one open
FEED_UNITS = np.array([_LEAK / UNKNOWN, _LEAK / UNKNOWN, 1.0])  # of those loads, which are unknown
TWO_PORTS = ("thru", "line")


@dataclass(frozen=True, eq=False)
class Layout:
    connections: tuple[str, ...]  # as the readings name them
    kinds: tuple[str, ...]  # of the standard on port 1
    states: tuple[str, ...]
    mixing: Array  # (connections, states, inputs, loads)
    owner: Array  # (loads,) the connection that each belongs to; -1 for the feed's C and δ

    @cached_property
    def by_cell(self) -> Array:
        """(cells, inputs, loads)"""
        return self.mixing.reshape(-1, *self.mixing.shape[2:])

    @property
    def cell_names(self) -> tuple[str, ...]:
        return tuple(f"{connection} in state {state}" for connection in self.connections for state in self.states)

    @property
    def feed(self) -> slice:
        return slice(len(FEED_UNITS) * len(self.states))

    @property
    def deltas(self) -> Array:
        return np.arange(len(self.owner))[-len(self.by_cell) :]

    @cached_property
    def through(self) -> Array:
        """(connections,): which join the two ports."""
        return np.isin(self.kinds, TWO_PORTS)

    def load_of(self, connection: int, place: int) -> int:
        """The first load that makes up this input."""
        return int(np.flatnonzero(self.mixing[connection, 0, place])[0])

    def inputs(self, gamma: Array) -> Array:
        """(nodes, cells, inputs) from the loads (nodes, loads)."""
        return np.asarray(gamma @ self.by_cell.reshape(-1, gamma.shape[1]).T).reshape(len(gamma), -1, INPUTS)


def _standard_loads(kit: Kit, connection: str, frequency: Array) -> list[tuple[list[int], Array, float]]:
    """For each load: the inputs that it is part of, its definition and its uncertainty."""
    names, zero = on_each_port(kit, connection), np.zeros(len(frequency))
    standards, defined = [kit.standards[name] for name in names], [kit.gamma(name, frequency) for name in names]
    if any(standard.behind for standard in standards):
        raise InputError(f"a dual six-port does not fit lengths yet. Give {connection!r} an offset, or leave it out.")
    first = standards[0]
    if first.kind in TWO_PORTS:
        # A line of a rough length is the TRL method's, and defines what is matched.
        rough = first.kind == "line" and "uncertainty" not in first.model_fields_set
        match = 0.0 if rough else first.uncertainty
        return [([S21, S12], defined[0], UNKNOWN if rough else match), ([S11], zero, match), ([S22], zero, match)]
    if first.kind == "reflect":
        unlike = first.uncertainty if "uncertainty" in first.model_fields_set else 0.0
        return [([S11, S22], defined[0], UNKNOWN), ([S22], zero, unlike)]
    return [
        ([place], np.nan_to_num(gamma), UNKNOWN if standard.kind == "unknown" else standard.uncertainty)
        for place, standard, gamma in zip((S11, S22), standards, defined, strict=True)
    ]


def lay_out(kit: Kit, connections: list[str], states: list[str], frequency: Array) -> tuple[Layout, Array, Array]:
    """Also the loads' definitions (nodes, loads) and uncertainties (loads,). The states are taken to repeat."""
    own = [(n, *load) for n, name in enumerate(connections) for load in _standard_loads(kit, name, frequency)]
    feed, cells = len(FEED_UNITS) * len(states), len(connections) * len(states)
    mixing = np.zeros((len(connections), len(states), INPUTS, feed + len(own) + cells))
    for state in range(len(states)):
        mixing[:, state, [C1, C2, C3], len(FEED_UNITS) * state + np.arange(len(FEED_UNITS))] = FEED_UNITS
    for load, (connection, places, _, _) in enumerate(own, feed):
        mixing[connection, :, places, load] = 1
    mixing[:, :, DELTA, -cells:] = np.eye(cells).reshape(len(connections), len(states), cells)
    owners, _, defined, uncertainty = zip(*own, strict=True)
    kinds = tuple(kit.standards[on_each_port(kit, name)[0]].kind for name in connections)
    layout = Layout(tuple(connections), kinds, tuple(states), mixing, np.pad(owners, (feed, cells), constant_values=-1))
    all_defined = np.pad(np.column_stack(defined).astype(complex), ((0, 0), (feed, cells)))
    return layout, all_defined, np.pad(uncertainty, (feed, cells), constant_values=(UNKNOWN, 0))
