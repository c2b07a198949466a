"""What a user should know about a dual six-port's thru, lines and reflect, and where they leave a doubt."""

import numpy as np

from sixport_daq.calibration.dual.delays import Line, lines_found, maybe_mirrored, unlike_reflects
from sixport_daq.calibration.dual.planes import Thru
from sixport_daq.calibration.dual.preparation import layout_of
from sixport_daq.calibration.dual.repeating import launch_scatter, line_scatter
from sixport_daq.calibration.dual.search import one_port_problem, ways_through
from sixport_daq.calibration.fitting.fit import Fit
from sixport_daq.calibration.known.kit import Z0
from sixport_daq.core.arrays import Array
from sixport_daq.core.units import format_bands, format_frequency

_NEAR_HALF_WAVE = np.radians(20)  # the usual limit of a TRL line
_ONE_DELAY = 0.1  # relative range of the delays that fit, within which they are one
_DECIBELS = 20 / np.log(10)


def _delay_note(line: Line) -> str:
    base = line.standard.delay - line.stated
    stated = f"the readings contradict the delay of {line.name!r}: the kit says {1e12 * line.standard.delay:.0f} ps"
    if np.ptp(line.delays) < _ONE_DELAY * abs(line.delays[0]):
        stated += f", and it has {1e12 * (base + line.delays[0]):.0f} ps" + " if the thru's is right" * bool(base)
    return f"{stated}. Correct the kit."


def line_doubts(result: Fit) -> tuple[Array, list[str]]:
    """Where (frequencies,) the kit may have led to the wrong one of two solutions, and notes that say why."""
    problem, layout, lines = result.problem, layout_of(result.problem), lines_found(result)
    doubt = maybe_mirrored(lines, len(problem.frequency))
    if one_port_problem(problem, layout, 0) and one_port_problem(problem, layout, 1):
        doubt[:] = False  # they have decided, without the lines
    named = [
        line for line in lines if line.contradicted or (doubt & (line.far | (line.preference.max(axis=0) < 0))).any()
    ]
    notes = [_delay_note(line) for line in named]
    if doubt.any():
        notes.append(
            f"the results may be mirrored at {format_bands(problem.frequency, doubt)}, and are flagged there. The "
            "lines' delays decide the sign of every phase."
        )
    thru = ways_through(problem, layout)[0]
    if layout.by_lines and layout.standards[thru].delay and all(line.contradicted for line in lines):
        doubt[:] = True
        notes.append(f"no line bears out the delay of {layout.connections[thru]!r}, so all points are flagged.")
    for name, unlike in unlike_reflects(result).items():
        doubt |= unlike
        notes.append(
            f"{name!r} is far from its stated phase at {format_bands(problem.frequency, unlike)}, and points there are "
            "flagged. S11 and S22 may have the wrong sign: check its `like` and its `offset_delay`."
        )
    return doubt, notes


def line_notes(result: Fit, thru: Thru | None) -> list[str]:
    problem, layout, notes = result.problem, layout_of(result.problem), []
    if thru:
        top = problem.frequency[-1]
        picoseconds = 1e12 / layout.standards[ways_through(problem, layout)[0]].phase_rate(top)
        notes.append(
            f"the reference planes are at the thru's ends. By the lines, it has {picoseconds * thru.phase[-1]:.1f} ± "
            f"{picoseconds * thru.u_phase[-1]:.1f} ps and {_DECIBELS * thru.loss[-1]:.3f} ± "
            f"{_DECIBELS * thru.u_loss[-1]:.3f} dB at {format_frequency(top)}. That is in the uncertainty."
        )
    ohms, launch = 2 * Z0 * line_scatter(problem), launch_scatter(problem)[-1]
    found = [f"{ohms:.2g} Ω in impedance"] * bool(ohms)
    found += [f"{launch:.2g} in their launches' reflection at {format_frequency(problem.frequency[-1])}"] * bool(launch)
    if found:
        notes.append(f"the lines scatter by about {', and '.join(found)}. That is in the uncertainty.")
    if layout.by_lines and layout.through.sum() == 2:
        notes.append("unchecked: one line cannot show how much lines and their launches differ. Add a second line.")
    near = np.ones(len(problem.frequency), dtype=bool)
    for line in lines_found(result):
        near &= ~(np.abs(np.sin(line.phase)) >= np.sin(_NEAR_HALF_WAVE))
    if "reflect" in layout.kinds and near.any():
        notes.append(
            f"at {format_bands(problem.frequency, near)} no line is more than {np.degrees(_NEAR_HALF_WAVE):.0f}° from "
            "0° or 180° beyond the thru, and the uncertainty is larger. Add a line of about a quarter wavelength there."
        )
    return notes
