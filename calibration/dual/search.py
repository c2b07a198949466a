"""Both junctions, the feed and the unknown standards at each frequency, with the laws held.

With five known standards on each port, or a given junction, each six-port is searched on its own. Otherwise each is
reduced to a four-port, and its error box comes from three known standards or from TRL. The feed then follows from the
thru and the lines. An unknown thru is measured as any reciprocal device is, before the feed is known (Ferrero and
Pisani 1992).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.dual import closed_forms as maps
from sixport_daq.calibration.dual.layout import KNOWN_NEEDED, connected, layout_of, line_parameters, ways_through
from sixport_daq.calibration.fitting.start import Polisher
from sixport_daq.calibration.known.problem import JunctionPrior, LawPrior, Problem, StartValues
from sixport_daq.calibration.one_port.model import OnePort
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2, apply
from sixport_daq.core.errors import InputError
from sixport_daq.core.feed import PORTS, S11, S21, S22, port_waves
from sixport_daq.core.law import Law
from sixport_daq.core.model import REFERENCE
from sixport_daq.core.solver import ALTERNATIVE_MARGIN

_LEAK_RIDGE = 1e-3  # keeps C1 and C2 small where the thru and the lines leave them open
TELLING = 0.05  # in Σ |found - defined|², by which the standards must prefer a solution to its mirror image
_FITTING = 3.0  # χ² for each spare equation, with which no other start is tried
_ROUGH_REFLECT = 0.3  # its uncertainty, where it has to turn and scale a given junction
_MOST_WAVES, _CLEARLY_WORSE = 10, 3.0  # in which a solution is passed to neighbours whose cost is so many times more


def _with_detectors(problem: Problem, port: int) -> Problem:
    """With all that is known of one port's detectors, and nothing of the other's."""
    own, prior, inherited = PORTS[port], problem.junction_prior, problem.inherited
    if prior:
        pairs, mapping = tangent.carried(prior.pairs[:, own], np.eye(2))  # to gains relative to its own reference
        places = slice(port * tangent.SIZE, (port + 1) * tangent.SIZE)
        prior = JunctionPrior.of(pairs, mapping @ prior.covariance[:, places, places] @ mapping.mT)
    if inherited:
        (laws, both), half = inherited, np.split(np.arange(len(inherited[1].mean)), len(PORTS))[port]
        inherited = laws[own], LawPrior(both.mean[half], both.precision[np.ix_(half, half)])
    columns = {name: getattr(problem, name) for name in ("values", "dark", "step", "least_floor")}
    columns = {name: column[..., own] for name, column in columns.items() if column is not None}
    return replace(problem, junction_prior=prior, inherited=inherited, history=None, **columns)


def port_problem(problem: Problem, port: int) -> Problem | None:
    """That of the standards on one port alone, if they are enough for it."""
    reflect = np.array((layout := layout_of(problem)).kinds) == "reflect"
    if not (alone := np.flatnonzero(~layout.through & (~reflect | bool(problem.given_junction))).tolist()):
        return None
    loads = [layout.load_of(connection, (S11, S22)[port]) for connection in alone]
    connection = problem.group % len(problem.names) // len(layout.states)
    group = problem.frequency_index * len(alone) + np.searchsorted(alone, connection)
    part = replace(
        _with_detectors(problem.with_rows(np.isin(connection, alone), group), port),
        model=OnePort(),
        names=tuple(layout.connections[one] for one in alone),
        defined=problem.defined[:, loads],
        defined_uncertainty=np.where(reflect[alone], _ROUGH_REFLECT, problem.defined_uncertainty[loads]),
        of_standards=True,
        lengths=problem.lengths and problem.lengths.of(loads=np.array(loads)),
    )
    try:
        part.model.check_standards(part)
    except InputError:
        return None
    return part


def known_on_port_1(problem: Problem) -> list[int]:
    alone = np.flatnonzero(~(layout := layout_of(problem)).through & connected(problem).all(axis=0)).tolist()
    return [connection for connection in alone if problem.known[layout.load_of(connection, S11)]]


class _Start(NamedTuple):
    pairs: Array
    gamma: Array
    miss: Array  # (frequencies,) Σ |found - defined|² over the standards whose phase is known, if roughly


class _Search(Polisher):
    def __init__(self, problem: Problem, laws: tuple[Law, ...], law_error: float) -> None:
        super().__init__(problem, laws, law_error)
        self.layout = layout = layout_of(problem)
        self.ways, self.there = ways_through(problem, layout), layout.by_state(problem.present)
        self.steps = layout.steps(problem.defined)[0]
        self.pairs = np.ones((len(self.power), 8, 2), dtype=complex)
        self.gamma, self.least = problem.defined.copy(), np.full(len(self.power), np.inf)
        self.unsure = np.zeros(len(self.power), dtype=bool)  # of the mirror image

    def _defined(self, connection: int, place: int) -> Array:
        return self.problem.defined[:, self.layout.load_of(connection, place)]

    def _mean(self, where: Array | slice, groups: Array) -> Array:
        """(frequencies, connections): over the states that were read."""
        return np.asarray((groups * self.there[where]).sum(axis=2) / self.there[where].sum(axis=2).clip(1))

    def _seen(self, where: Array | slice, port: int, pairs: Array) -> tuple[Array, Array]:
        """ρ and the incident power (frequencies, connections, states) by one six-port with these `pairs`."""
        rho, incident = maps.reflections(pairs, self.power[where][..., PORTS[port]])
        return self.layout.by_state(rho), self.layout.by_state(incident)

    def completed(self, where: Array, pairs: Array) -> _Start:
        """The loads that go with these junctions, and the gain of port 2's."""
        problem, layout, there = self.problem, self.layout, self.there[where]
        (rho1, incident1), (rho2, incident2) = (self._seen(where, n, pairs[:, port]) for n, port in enumerate(PORTS))
        gamma, g, miss = problem.defined[where], np.zeros_like(rho1), np.zeros(len(where))
        for connection in np.flatnonzero(~layout.through).tolist():
            for place, rho in ((S22, rho2), (S11, rho1)):
                load, measured = layout.load_of(connection, place), self._mean(where, rho)[:, connection]
                if problem.known[load]:
                    miss += abs2(measured - gamma[:, load]) * there[:, connection].any(axis=1)
                else:
                    gamma[:, load] = measured
        own1, own2 = ((rho - self.steps[:, None]) / (1 - self.steps[:, None] * rho) for rho in (rho1, rho2))
        for way in self.ways:
            s11, s21, s22 = (layout.load_of(way, place) for place in (S11, S21, S22))
            if unknown := layout.standards[way].unknown_thru:  # ρ1 = (S11 ρ2 - det S) / (ρ2 - S22)
                (a, _), (c, d) = maps.bilinear(own2[:, way], own1[:, way], there[:, way]).transpose(1, 2, 0)
                gamma[:, s11], gamma[:, s22] = a / c, -d / c
            # In the line's own impedance ρ1 - S11 = t g and ρ2 - S22 = t / g, with g about as it was with the thru.
            own1[:, way] -= gamma[:, [s11]]
            t = np.sqrt(self._mean(where, own1 * (own2 - gamma[:, s22, None, None]))[:, way])
            by_thru = (own1[:, way] * g[:, self.ways[0]].conj() * there[:, way] * there[:, self.ways[0]]).sum(axis=1)
            t *= np.where((t.conj() * (gamma[:, s21] if way == self.ways[0] else by_thru)).real < 0, -1, 1)
            miss += abs2(t - gamma[:, s21])
            gamma[:, s21] = gamma[:, s21] if problem.known[s21] and not unknown else t
            match, passed = line_parameters(gamma[:, [s21]], self.steps[way])
            g[:, way] = (rho1[:, way] - gamma[:, [s11]] - match) / passed
        # C1 ρ1 - C2 ρ2 g + C3 = g, by least squares in each state.
        used = there * np.isin(np.arange(there.shape[1]), self.ways)[:, None]
        design = np.nan_to_num(np.stack([rho1, -rho2 * g, np.ones_like(g)], axis=-1) * used[..., None]).swapaxes(1, 2)
        matrix = design.conj().mT @ design + np.diag([_LEAK_RIDGE, _LEAK_RIDGE, 1e-12])
        feed = np.linalg.solve(matrix, apply(design.conj().mT, np.nan_to_num(g).mT)[..., None])[..., 0]
        gamma = layout.with_constants(gamma, feed)
        if problem.uncertainty[layout.deltas].any():
            by_feed = layout.by_state(port_waves(layout.inputs(gamma))[1][..., 1])
            gamma[:, layout.deltas] = np.nan_to_num(np.log(np.where(used, g / by_feed, 1))).reshape(len(where), -1)
        gains = np.where(used, np.abs(incident2 / incident1) / abs2(g), 1)
        gain = np.exp(np.log(gains).sum(axis=(1, 2)) / used.sum(axis=(1, 2)))
        pairs = np.concatenate([pairs[:, PORTS[0]], pairs[:, PORTS[1]] * np.sqrt(gain)[:, None, None]], axis=1)
        return _Start(np.nan_to_num(pairs, nan=1.0), np.nan_to_num(gamma), np.nan_to_num(miss, nan=np.inf))

    def _by_trl(self, first: Array, w1: Array, w2: Array, joins: list[Array]) -> Array:
        """Port 1's map from ρ1, in the lines' impedance, to w1.

        The reflect gives the scale; the reference sees more of a than of b.
        """
        layout, t = self.layout, self._defined(self.ways[0], S21)
        alone = np.flatnonzero(~layout.through & self.there.any(axis=(0, 2))).tolist()
        reflect = max(alone, key=lambda connection: np.abs(self._defined(connection, S11)).mean())
        nominal, axes, boxes = self._defined(reflect, S11), maps.line_axes(joins[0], joins[1:]), []
        on_1, on_2 = (self._mean(slice(None), w)[:, reflect] for w in (w1, w2))
        for columns in (axes, axes[..., ::-1]):
            unscaled = maps.mapped(maps.inverse(columns), on_1)
            scale = unscaled / nominal
            if not self.problem.known[layout.load_of(reflect, S11)]:
                alike = np.sqrt(unscaled * maps.mapped(maps.inverse(columns) @ joins[0], on_2)) / t
                scale = alike * np.where((alike.conj() * scale).real < 0, -1, 1)
            boxes.append(columns * np.column_stack([scale, np.ones_like(scale)])[:, None])
        c, d = np.abs(first @ boxes[0])[:, REFERENCE].T
        return np.where((c < d)[:, None, None], *boxes)

    def _boxed(self, first: Array, second: Array) -> Array:
        """From two four-ports' pairs to those for ρ1 and ρ2."""
        w1, w2 = (self._seen(slice(None), port, pairs)[0] for port, pairs in enumerate((first, second)))
        joins = [maps.bilinear(w2[:, way], w1[:, way], self.there[:, way]) for way in self.ways]
        step = self.steps[self.ways[0]]
        if len(known := known_on_port_1(self.problem)) >= KNOWN_NEEDED:
            defined = np.column_stack([self._defined(connection, S11) for connection in known])
            box = maps.bilinear(defined, self._mean(slice(None), w1)[:, known], self.there[:, known].sum(axis=2) > 0)
        else:
            box = self._by_trl(first, w1, w2, joins) @ maps.stepped(-self.steps[self.ways[1:]].mean())
        other = (
            maps.inverse(joins[0])
            @ box
            @ maps.stepped(step)
            @ maps.across(self._defined(self.ways[0], S21))
            @ maps.stepped(-step)
        )
        pairs = np.concatenate([first @ box, second @ other], axis=1)
        return np.asarray(pairs / np.linalg.norm(pairs[:, REFERENCE], axis=-1)[:, None, None])

    def from_four_ports(self, where: Array) -> list[tuple[_Start, Array]]:
        """Two starts, the likelier first, each with where it cannot be told from its mirror image.

        Either four-port may be conjugated. The fit tells whether both are alike, and the standards' phases the rest.
        """
        first, second = (maps.reduced(self.power[..., port], self.problem.present) for port in PORTS)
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


def loads_for(problem: Problem, laws: tuple[Law, ...], pairs: Array) -> Array:
    """(frequencies, loads), as junctions that are about right would have them."""
    return _Search(problem, laws, 0.0).completed(np.arange(len(pairs)), pairs).gamma


def search(problem: Problem, laws: tuple[Law, ...], law_error: float, earlier: Array | None) -> StartValues:
    state, everywhere = _Search(problem, laws, law_error), np.arange(len(problem.frequency))
    if parts := problem.model.ports(problem):
        pairs = [part.search(laws[port], law_error).pairs for part, port in zip(parts, PORTS, strict=True)]
        state.attempt(everywhere, state.completed(everywhere, np.concatenate(pairs, axis=1)))
    else:
        for start, unsure in state.from_four_ports(everywhere):
            if (poor := state.poor()).any():
                state.attempt(everywhere[poor], _Start(*(part[poor] for part in start)), unsure[poor])
    if earlier is not None and (where := np.flatnonzero(state.poor())).size:
        state.attempt(where, state.completed(where, earlier[where]))
    state.pass_to_neighbours()
    mirror_image = np.where(state.unsure[:, None, None], state.pairs.conj(), state.pairs)
    return StartValues(state.pairs, state.gamma, state.least, mirror_image)
