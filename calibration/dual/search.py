"""Both junctions, the feed and the unknown standards at each frequency, with the laws held.

With five known standards on each port, each six-port is searched on its own. Otherwise each is reduced to a four-port,
and its error box comes from three known standards or from TRL. The feed then follows from the thru and the lines.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.dual.closed_forms import (
    across,
    bilinear,
    inverse,
    line_axes,
    mapped,
    reflections,
    stepped,
)
from sixport_daq.calibration.dual.layout import FEED_UNITS, KNOWN_NEEDED, Layout
from sixport_daq.calibration.dual.lines import line_parameters
from sixport_daq.calibration.dual.reduction import reduced
from sixport_daq.calibration.fitting.polishing import Polisher
from sixport_daq.calibration.known.problem import Found, Problem
from sixport_daq.calibration.one_port.model import OnePort
from sixport_daq.calibration.one_port.standards import check_standards
from sixport_daq.core.arrays import Array, abs2, apply
from sixport_daq.core.errors import InputError
from sixport_daq.core.feed import PORTS, S11, S21, S22, port_waves
from sixport_daq.core.law import Law
from sixport_daq.core.model import REFERENCE
from sixport_daq.core.solver import ALTERNATIVE_MARGIN

_LEAK_RIDGE = 1e-3  # keeps C1 and C2 small where the thru and the lines leave them open
TELLING = 0.05  # in Σ |found - defined|², by which the standards must prefer a solution to its mirror image
_FITTING = 3.0  # χ² for each spare equation, with which no other start is tried
_MOST_WAVES, _CLEARLY_WORSE = 10, 3.0  # in which a solution is passed to neighbours whose cost is so many times more


def one_port_problem(problem: Problem, layout: Layout, port: int) -> Problem | None:
    """That of the standards on one port alone, if they are enough for it."""
    alone, states = np.flatnonzero(~layout.through & (np.array(layout.kinds) != "reflect")).tolist(), len(layout.states)
    if not alone:
        return None
    loads = [layout.load_of(connection, (S11, S22)[port]) for connection in alone]
    connection = problem.group % len(problem.names) // states
    rows = problem.with_rows(
        np.isin(connection, alone), problem.frequency_index * len(alone) + np.searchsorted(alone, connection)
    )
    part = replace(
        rows,
        model=OnePort(),
        names=tuple(layout.connections[one] for one in alone),
        defined=problem.defined[:, loads],
        defined_uncertainty=problem.defined_uncertainty[loads],
        of_standards=True,
        values=rows.values[:, PORTS[port]],
    )
    try:
        check_standards(part)
    except InputError:
        return None
    return part


def known_on_port_1(problem: Problem, layout: Layout) -> list[int]:
    alone = np.flatnonzero(~layout.through & _connected(problem, layout).all(axis=0)).tolist()
    return [connection for connection in alone if problem.known[layout.load_of(connection, S11)]]


def _connected(problem: Problem, layout: Layout) -> Array:
    """(frequencies, connections)"""
    return np.asarray(problem.present.reshape(len(problem.frequency), -1, len(layout.states)).any(axis=2))


def ways_through(problem: Problem, layout: Layout) -> list[int]:
    """The thru and the lines that have readings, the best known first."""
    there = np.flatnonzero(layout.through & _connected(problem, layout).any(axis=0)).tolist()
    return sorted(there, key=lambda connection: problem.defined_uncertainty[layout.load_of(connection, S21)])


class _Start(NamedTuple):
    pairs: Array
    gamma: Array
    miss: Array  # (frequencies,) Σ |found - defined|² over the standards whose phase is known, if roughly


class _Search(Polisher):
    def __init__(self, problem: Problem, layout: Layout, laws: tuple[Law, ...], slack: float) -> None:
        super().__init__(problem, laws, slack)
        self.layout, self.ways = layout, ways_through(problem, layout)
        self.there, self.steps = self._by_state(problem.present), layout.steps(problem.defined)[0]
        self.pairs = np.ones((len(self.power), 8, 2), dtype=complex)
        self.gamma, self.least = problem.defined.copy(), np.full(len(self.power), np.inf)
        self.unsure = np.zeros(len(self.power), dtype=bool)  # of the mirror image

    def _by_state(self, groups: Array) -> Array:
        return groups.reshape(len(groups), -1, len(self.layout.states))

    def _defined(self, connection: int, place: int) -> Array:
        return self.problem.defined[:, self.layout.load_of(connection, place)]

    def _mean(self, where: Array | slice, groups: Array) -> Array:
        """(frequencies, connections): over the states that were read."""
        return np.asarray((groups * self.there[where]).sum(axis=2) / self.there[where].sum(axis=2).clip(1))

    def completed(self, where: Array, pairs: Array) -> _Start:
        """The loads that go with these junctions, and the gain of port 2's."""
        problem, layout, there = self.problem, self.layout, self.there[where]
        seen = [map(self._by_state, reflections(pairs[:, port], self.power[where][..., port])) for port in PORTS]
        (rho1, incident1), (rho2, incident2) = seen
        gamma, g, miss = problem.defined[where], np.zeros_like(rho1), np.zeros(len(where))
        thru = self.ways[0]
        for connection in np.flatnonzero(~layout.through).tolist():
            for place, rho in ((S22, rho2), (S11, rho1)):
                load, found = layout.load_of(connection, place), self._mean(where, rho)[:, connection]
                if problem.known[load]:
                    miss += abs2(found - gamma[:, load]) * there[:, connection].any(axis=1)
                else:
                    gamma[:, load] = found
        own1, own2 = ((rho - self.steps[:, None]) / (1 - self.steps[:, None] * rho) for rho in (rho1, rho2))
        for connection in self.ways:
            # In the line's own impedance ρ1 ρ2 = t², and ρ1 = t g, where g is about what it was with the thru.
            load, t = layout.load_of(connection, S21), np.sqrt(self._mean(where, own1 * own2)[:, connection])
            rough = (own1[:, connection] * own1[:, thru].conj() * there[:, connection] * there[:, thru]).sum(axis=1)
            t *= np.where((t.conj() * rough * self._defined(thru, S21)[where]).real < 0, -1, 1)
            miss += abs2(t - gamma[:, load])
            gamma[:, load] = gamma[:, load] if problem.known[load] else t
            match, passed = line_parameters(gamma[:, [load]], self.steps[connection])
            g[:, connection] = (rho1[:, connection] - match) / passed
        # C1 ρ1 - C2 ρ2 g + C3 = g, by least squares in each state.
        used = there * np.isin(np.arange(there.shape[1]), self.ways)[:, None]
        design = np.nan_to_num(np.stack([rho1, -rho2 * g, np.ones_like(g)], axis=-1) * used[..., None]).swapaxes(1, 2)
        matrix = design.conj().mT @ design + np.diag([_LEAK_RIDGE, _LEAK_RIDGE, 1e-12])
        feed = np.linalg.solve(matrix, apply(design.conj().mT, np.nan_to_num(g).mT)[..., None])[..., 0]
        gamma[:, layout.feed] = (feed / FEED_UNITS).reshape(len(where), -1)
        if problem.uncertainty[layout.deltas].any():
            by_feed = self._by_state(port_waves(layout.inputs(gamma))[1][..., 1])
            gamma[:, layout.deltas] = np.nan_to_num(np.log(np.where(used, g / by_feed, 1))).reshape(len(where), -1)
        gain = np.exp(
            np.log(np.where(used, np.abs(incident2 / incident1) / abs2(g), 1)).sum(axis=(1, 2)) / used.sum(axis=(1, 2))
        )
        pairs = np.concatenate([pairs[:, PORTS[0]], pairs[:, PORTS[1]] * np.sqrt(gain)[:, None, None]], axis=1)
        return _Start(np.nan_to_num(pairs, nan=1.0), np.nan_to_num(gamma), np.nan_to_num(miss, nan=np.inf))

    def _by_trl(self, first: Array, w1: Array, w2: Array, maps: list[Array]) -> Array:
        """Port 1's map from ρ1, in the lines' impedance, to w1.

        The reflect gives the scale; the reference sees more of a than of b.
        """
        layout, t = self.layout, self._defined(self.ways[0], S21)
        alone = np.flatnonzero(~layout.through & self.there.any(axis=(0, 2))).tolist()
        reflect = max(alone, key=lambda connection: np.abs(self._defined(connection, S11)).mean())
        nominal, axes, boxes = self._defined(reflect, S11), line_axes(maps[0], maps[1:]), []
        on_1, on_2 = (self._mean(slice(None), w)[:, reflect] for w in (w1, w2))
        for columns in (axes, axes[..., ::-1]):
            unscaled = mapped(inverse(columns), on_1)
            scale = unscaled / nominal
            if not self.problem.known[layout.load_of(reflect, S11)]:
                alike = np.sqrt(unscaled * mapped(inverse(columns) @ maps[0], on_2)) / t
                scale = alike * np.where((alike.conj() * scale).real < 0, -1, 1)
            boxes.append(columns * np.column_stack([scale, np.ones_like(scale)])[:, None])
        c, d = np.abs(first @ boxes[0])[:, REFERENCE].T
        return np.where((c < d)[:, None, None], *boxes)

    def _boxed(self, first: Array, second: Array) -> Array:
        """From two four-ports' pairs to those for ρ1 and ρ2."""
        w1, w2 = (
            self._by_state(reflections(p, self.power[..., port])[0])
            for p, port in zip((first, second), PORTS, strict=True)
        )
        maps = [bilinear(w2[:, way], w1[:, way], self.there[:, way]) for way in self.ways]
        step = self.steps[self.ways[0]]
        if len(known := known_on_port_1(self.problem, self.layout)) >= KNOWN_NEEDED:
            defined = np.column_stack([self._defined(connection, S11) for connection in known])
            box = bilinear(
                defined, self._mean(slice(None), w1)[:, known], _connected(self.problem, self.layout)[:, known]
            )
        else:
            box = self._by_trl(first, w1, w2, maps) @ stepped(-self.steps[self.ways[1:]].mean())
        other = inverse(maps[0]) @ box @ stepped(step) @ across(self._defined(self.ways[0], S21)) @ stepped(-step)
        pairs = np.concatenate([first @ box, second @ other], axis=1)
        return np.asarray(pairs / np.linalg.norm(pairs[:, REFERENCE], axis=-1)[:, None, None])

    def from_four_ports(self, where: Array) -> list[tuple[_Start, Array]]:
        """Two starts, the likelier first, each with where it cannot be told from its mirror image.

        Either four-port may be conjugated. The fit tells whether both are alike, and the standards' phases the rest.
        """
        first, second = (reduced(self.power[..., port], self.problem.present) for port in PORTS)
        starts = []
        for other in (second, second.conj()):
            one, image = (
                self.completed(where, self._boxed(*two)[where])
                for two in ((first, other), (first.conj(), other.conj()))
            )
            starts.append((*_chosen(one.miss <= image.miss, one, image), np.abs(one.miss - image.miss) < TELLING))
        likelier = np.less_equal(*(self.cost(where, pairs, gamma) for pairs, gamma, _, _ in starts))
        ordered = [_chosen(choice, *starts) for choice in (likelier, ~likelier)]
        return [(_Start(*parts), unsure) for *parts, unsure in ordered]

    def attempt(self, where: Array, start: _Start, unsure: Array | bool = False) -> None:
        cost = self.polish(where, start.pairs, start.gamma)
        better = cost < self.least[where]
        won = where[better]
        self.pairs[won], self.gamma[won], self.least[won] = start.pairs[better], start.gamma[better], cost[better]
        self.unsure[where] |= unsure & better

    def poor(self) -> Array:
        return np.asarray(~(self.least < _FITTING * self.problem.redundancy + ALTERNATIVE_MARGIN))

    def pass_to_neighbours(self) -> None:
        for _ in range(_MOST_WAVES):
            before, padded = self.least.copy(), np.pad(self.least, 1, constant_values=np.inf)
            side = np.where(padded[:-2] < padded[2:], -1, 1)
            worse = self.least > _CLEARLY_WORSE * np.minimum(padded[:-2], padded[2:])
            if (where := np.flatnonzero(self.poor() & worse)).size:
                self.attempt(where, self.completed(where, self.pairs[where + side[where]]))
            if not (_CLEARLY_WORSE * self.least < before).any():
                return


def _chosen(first_one: Array, first: tuple[Array, ...], second: tuple[Array, ...]) -> list[Array]:
    return [np.where(first_one, a.T, b.T).T for a, b in zip(first, second, strict=True)]


def search(problem: Problem, layout: Layout, laws: tuple[Law, ...], slack: float, earlier: Array | None) -> Found:
    state, everywhere = _Search(problem, layout, laws, slack), np.arange(len(problem.frequency))
    parts = [one_port_problem(problem, layout, port) for port in range(len(PORTS))]
    if all(parts):
        pairs = [part.search(laws[port], slack).pairs for part, port in zip(parts, PORTS, strict=True) if part]
        state.attempt(everywhere, state.completed(everywhere, np.concatenate(pairs, axis=1)))
    else:
        for start, unsure in state.from_four_ports(everywhere):
            if (poor := state.poor()).any():
                state.attempt(everywhere[poor], _Start(*(part[poor] for part in start)), unsure[poor])
    if earlier is not None and (where := np.flatnonzero(state.poor())).size:
        state.attempt(where, state.completed(where, earlier[where]))
    state.pass_to_neighbours()
    return Found(
        state.pairs, state.gamma, state.least, np.where(state.unsure[:, None, None], state.pairs.conj(), state.pairs)
    )
