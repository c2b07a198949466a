"""From a dual six-port's readings and kit to the fit's problem, refusing what no fit could settle."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.dual.layout import KNOWN_NEEDED, Layout, lay_out
from sixport_daq.calibration.dual.model import Dual
from sixport_daq.calibration.dual.search import known_on_port_1, one_port_problem, ways_through
from sixport_daq.calibration.known.kit import Kit, names_to_fit, on_each_port
from sixport_daq.calibration.known.preparation import blank_problem, filled, lit_readings
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.known.screening import without_doubtful
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.feed import S11, S21
from sixport_daq.core.law import Law
from sixport_daq.core.readings import DUAL_DETECTORS, Readings, number_names
from sixport_daq.core.units import format_bands

_STATES = (3, 16)  # three fix a bilinear map
_MOST_GROUPS, _MOST_FREQUENCIES = 128, 2001  # the blocks grow with the groups, and the memory with both
_REDUCING = 9  # different loads that fix a six-port's quadratic constraint
_REFLECTIVE = 0.5  # |Γ|


def layout_of(problem: Problem) -> Layout:
    assert isinstance(problem.model, Dual)
    return problem.model.layout


def empty_dual_problem(
    law: type[Law], kit: Kit, connections: list[str], states: list[str], frequency: Array
) -> Problem:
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
    if not connections:
        raise InputError("no standard is left to calibrate with. Exclude fewer.")
    layout, defined, uncertainty = lay_out(kit, connections, states, frequency)
    blank = blank_problem(Dual(layout), law, frequency, layout.group_names, defined, uncertainty, len(DUAL_DETECTORS))
    return replace(blank, repeatability=kit.repeatability, of_standards=layout.owner >= 0)


def make_dual_problem(
    law: type[Law], readings: Readings, kit: Kit, exclude: tuple[str, ...], strict: bool, notes: list[str]
) -> Problem:
    lit, wanted = lit_readings(readings), set(names_to_fit(kit, exclude, dual=True))
    measured, number = number_names(lit.load)
    lit = lit[np.array([set(on_each_port(kit, name)) <= wanted for name in measured], dtype=bool)[number]]
    lit = without_doubtful(lit, notes)
    (connections, connection), (states, state) = number_names(lit.load), number_names(lit.state)
    empty = empty_dual_problem(law, kit, connections, states, np.unique(readings.frequency[~readings.dark]))
    return filled(replace(empty, strict=strict), readings, lit, connection * len(states) + state, notes)


def without_connection(problem: Problem, connection: int) -> Problem:
    return problem.with_rows(problem.group % len(problem.names) // len(layout_of(problem).states) != connection)


def check_dual_standards(problem: Problem) -> None:
    layout, ways = layout_of(problem), ways_through(problem, layout_of(problem))
    there = problem.present.reshape(len(problem.frequency), -1, len(layout.states))
    if not ways or not problem.known[layout.load_of(ways[0], S21)]:
        raise InputError('a dual six-port needs a thru. Add a standard with kind = "thru", and read it in every state.')
    if (lacking := there[:, ways[0]].sum(axis=1) < len(layout.states)).any():
        raise InputError(
            f"at {format_bands(problem.frequency, lacking)}, {layout.connections[ways[0]]!r} has no sound reading in "
            "some state of the feed. Read it in every state, at a level that saturates no detector."
        )
    if one_port_problem(problem, layout, 0) and one_port_problem(problem, layout, 1):
        return
    alone = np.flatnonzero(~layout.through & there.any(axis=(0, 2))).tolist()
    reflects = any(np.abs(problem.defined[:, layout.load_of(one, S11)]).mean() > _REFLECTIVE for one in alone)
    if len(known_on_port_1(problem, layout)) < KNOWN_NEEDED and not (len(ways) > 1 and reflects):
        raise InputError(
            "too few standards for a dual six-port. Beside the thru it takes five known one-port standards on both "
            "ports, or else a line with a reflect or with a short, an open and a load."
        )
    if (few := there[:, ways].sum(axis=(1, 2)) + there[:, alone].any(axis=2).sum(axis=1) < _REDUCING).any():
        raise InputError(
            f"at {format_bands(problem.frequency, few)} each six-port sees fewer than {_REDUCING} different loads, "
            "counting the thru and the lines once for each state. Add a state of the feed, or a line."
        )
