"""Two six-ports on one feed:  R = |A b + B a|²  for each detector, with the waves of `core.feed`."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.dual.layout import KNOWN_NEEDED, Layout, by_numbers, to_inputs, ways_through
from sixport_daq.calibration.dual.repeating import with_scatter
from sixport_daq.calibration.dual.search import known_on_port_1, port_problem, search
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.known.preparation import blank_problem
from sixport_daq.calibration.known.problem import Problem, StartValues
from sixport_daq.calibration.one_port.model import BILINEAR
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2, as_xy
from sixport_daq.core.errors import InputError
from sixport_daq.core.feed import PORTS, S11, S21, detector_waves, each_detector, port_waves, power_slopes
from sixport_daq.core.law import Law
from sixport_daq.core.units import format_bands

_STATES = (3, 16)  # three fix a bilinear map
_MOST_GROUPS, _MOST_FREQUENCIES = 128, 2001  # the blocks grow with the groups, and the memory with both
_REDUCING = 9  # different loads that fix a six-port's quadratic constraint
_REFLECTIVE = 0.5  # |Γ|


class Dual(Layout):
    """A `MeasurementModel`. The gain of port 2's reference is free, as the thru ties it to port 1's."""

    @property
    def free(self) -> Array:
        return tangent.free_coordinates(zero_c=False, detectors=8)

    def responses(self, pairs: Array, gamma: Array) -> Array:
        return abs2(detector_waves(pairs[:, None], self.inputs(gamma)))

    def by_junction(self, pairs: Array, gamma: Array) -> Array:
        b, a = map(each_detector, port_waves(self.inputs(gamma)))
        return tangent.response_slopes(pairs[:, None], b, a)

    def by_loads(self, pairs: Array, gamma: Array, loads: Array) -> Array:
        numbers = self.sums(gamma)
        slopes = by_numbers(numbers[:, :, None], power_slopes(pairs[:, None], to_inputs(numbers)))
        mixing, weights = self.by_group[..., loads], self.weights(gamma)[:, None, None, loads]
        return np.stack([part @ mixing * weights for part in np.moveaxis(as_xy(slopes), -1, 0).copy()], axis=-1)

    def spare_equations(self, problem: Problem) -> Array:
        felt = problem.present @ self.by_group.any(axis=1)
        drift = len(PORTS) * BILINEAR * (problem.refreshing and not self.planes_held)
        junction = drift if problem.refreshing or problem.junction_prior else self.free.sum()
        unknowns = junction + 2 * (felt & ~problem.known).sum(axis=1)
        return np.asarray(problem.ratios * problem.present.sum(axis=1) - unknowns)

    def search(
        self, problem: Problem, laws: tuple[Law, ...], law_error: float = 0.0, earlier: Array | None = None
    ) -> StartValues:
        return search(problem, laws, law_error, earlier)

    def with_scatter(self, problem: Problem) -> Problem:
        return with_scatter(problem)

    def ports(self, problem: Problem) -> list[Problem]:
        first = port_problem(problem, 0)
        return [first, second] if first and (second := port_problem(problem, 1)) else []

    def check_standards(self, problem: Problem) -> None:
        ways, there = ways_through(problem, self), self.by_state(problem.present)
        if not ways or not problem.known[self.load_of(ways[0], S21)]:
            raise InputError(
                'a dual six-port needs a thru. Add a standard with kind = "thru", and read it in every state. For an '
                "unknown thru, give it uncertainty = 1 and a rough `offset_delay`."
            )
        name, thru = self.connections[ways[0]], self.standards[ways[0]]
        if (lacking := there[:, ways[0]].sum(axis=1) < len(self.states)).any():
            raise InputError(
                f"at {format_bands(problem.frequency, lacking)}, {name!r} has no sound reading in some state of the "
                "feed. Read it in every state, at a level that saturates no detector."
            )
        if thru.unknown_thru and not thru.states_delay:
            raise InputError(
                f"{name!r} is an unknown thru, and readings cannot tell the sign of its S21. Give its `offset_delay` "
                f"within about {1e12 / (6 * problem.frequency[-1]):.2g} ps, which is 60° at the highest frequency."
            )
        alone = np.flatnonzero(~self.through & there.any(axis=(0, 2))).tolist()
        reflects = any(np.abs(problem.defined[:, self.load_of(one, S11)]).mean() > _REFLECTIVE for one in alone)
        if problem.given_junction and not reflects:
            raise InputError("beside its junctions and the thru, a dual six-port needs a short, an open or a reflect.")
        if self.ports(problem):
            return
        if problem.refreshing:
            raise InputError(
                "a refresh takes a thru, and a short, an open and a load on both ports. With TRL, use --laws-from."
            )
        if thru.unknown_thru:
            raise InputError("an unknown thru needs five known one-port standards on both ports, or else --junction.")
        if len(known_on_port_1(problem)) < KNOWN_NEEDED and not (len(ways) > 1 and reflects):
            raise InputError(
                "too few standards for a dual six-port. Beside the thru it takes five known one-port standards on both "
                "ports, or else a line with a reflect or with a short, an open and a load, or else --junction."
            )
        if (few := there[:, ways].sum(axis=(1, 2)) + there[:, alone].any(axis=2).sum(axis=1) < _REDUCING).any():
            raise InputError(
                f"at {format_bands(problem.frequency, few)} each six-port sees fewer than {_REDUCING} different loads, "
                "counting the thru and the lines once for each state. Add a state of the feed, or a line."
            )


def empty_dual_problem(
    law: type[Law], kit: Kit, connections: list[str], states: list[str], frequency: Array
) -> Problem:
    """A blank problem with one group for each connection in each state."""
    if not _STATES[0] <= len(states) <= _STATES[1]:
        raise InputError(
            f"a dual six-port needs {_STATES[0]} to {_STATES[1]} states of its feed, and there are {len(states)}. "
            "Readings name them in a column `state`."
        )
    if len(connections) * len(states) > _MOST_GROUPS or len(frequency) > _MOST_FREQUENCIES:
        raise InputError(
            f"a dual calibration can have {_MOST_FREQUENCIES:,} frequencies, and {_MOST_GROUPS} standards times "
            "states. Use fewer."
        )
    model, loads = Dual.of(kit, connections, states, frequency)
    return replace(blank_problem(model, law, kit, frequency, model.group_names, loads), of_standards=model.of_standards)
