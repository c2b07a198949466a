"""What went wrong with a standard that is to blame, going by how the others measure it."""

import numpy as np

from sixport_daq.calibration.fitting.fit import Fit
from sixport_daq.calibration.fitting.merging import merged_groups
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array
from sixport_daq.core.model import to_forms
from sixport_daq.core.solver import solve_powers
from sixport_daq.core.units import with_prefix

_SCATTERED = 12.0  # a standard's χ² within its groups, over that of the others
_SAME, _MUCH_CLOSER = 0.03, 5.0  # another Γ explains it if it is this near, and so many times nearer than the kit's
_ANOTHER_DEVICE = 0.1  # no connection is as far off


def cause(problem: Problem, kit: Kit, standard: int, refit: Fit, unsteady: bool) -> str:
    """`refit` is the fit without this standard. `unsteady` tells that only the scatter within groups failed."""
    merged, weight, scatter = merged_groups(problem, refit.state.laws)
    forms = to_forms(refit.state.pairs).transpose(1, 2, 0)
    measured = solve_powers(forms, merged[:, standard].T, 1 / weight[:, standard].T).gamma

    def miss(gamma: Array) -> float:
        return float(np.sqrt(np.nanmean(np.abs(measured - gamma) ** 2)))

    distance = miss(problem.defined[:, standard])
    close = min(_SAME, distance / _MUCH_CLOSER)
    own = problem.group % len(problem.names) == standard
    if scatter[own].mean() > max(_SCATTERED * scatter[~own].mean(), problem.ratios) or unsteady:
        return "Its readings changed while it was connected: a loose connection. Tighten it and measure it again."
    for other, name in enumerate(problem.names):
        if other != standard and miss(refit.state.gamma[:, other]) < close:
            return f"It reads the same as {name!r}: that standard was probably measured twice."
    definition = kit.standards[problem.names[standard]]
    factors = {1e-3: "unit", 1e3: "unit", 1e-6: "unit", 1e6: "unit", 0.5: "one-way value", 2.0: "one-way value"}
    factors |= {1 / 0.299792458: "unit (ps or mm)", 0.299792458: "unit (ps or mm)"}
    for factor, what in factors.items() if definition.delay else ():
        delay = factor * definition.delay
        changed = definition.model_copy(update={"offset_delay": delay, "offset_length": 0.0})
        if miss(changed.modelled_gamma(problem.frequency)) < close:
            return (
                f"It fits a delay of {with_prefix(delay, 's')}, not the kit's {with_prefix(definition.delay, 's')}: "
                f"check the {what} of its offset."
            )
    likely = (
        "a loose or dirty connection, or too small an `uncertainty`" if distance < _ANOTHER_DEVICE else "another device"
    )
    return f"It measures {distance:.3f} away from its definition: {likely}, or a wrong entry in the kit."
