"""What a user should know about a dual six-port's thru, lines, reflect and feed, and where points are flagged."""

from itertools import combinations

import numpy as np

from sixport_daq.calibration.dual.layout import FEED_UNITS, layout_of, ways_through
from sixport_daq.calibration.dual.lines import FittedLine, Thru, fitted_lines, maybe_mirrored, unlike_reflects
from sixport_daq.calibration.dual.repeating import launch_scatter, line_scatter, state_uncertainty
from sixport_daq.calibration.fitting.fit import Fit
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.units import format_bands, format_frequency

REPEATING = 0.02  # δ, up to which S21 is told from S12: 0.17 dB and 1.1°
_ALIKE = 0.1  # chordal distance between two states' g, which 11° give
_NEAR_HALF_WAVE = np.radians(20)  # the usual limit of a TRL line
_ONE_DELAY = 0.1  # relative range of the delays that fit, within which they are one
_DECIBELS = 20 / np.log(10)


def _delay_note(line: FittedLine) -> str:
    base = line.standard.delay - line.stated
    stated = f"the readings contradict the delay of {line.name!r}: the kit says {1e12 * line.standard.delay:.0f} ps"
    if np.ptp(line.delays) < _ONE_DELAY * abs(line.delays[0]):
        stated += f", and it has {1e12 * (base + line.delays[0]):.0f} ps" + " if the thru's is right" * bool(base)
    return Note(f"{stated}. Correct the kit.", kind=NoteKind.KIT_CONTRADICTED)


def line_flags(result: Fit) -> tuple[Array, list[str]]:
    """Where (frequencies,) the kit may have led to the wrong one of two solutions, and notes that say why."""
    problem, layout, lines = result.problem, layout_of(result.problem), fitted_lines(result)
    flagged = maybe_mirrored(lines, len(problem.frequency))
    if problem.model.ports(problem):
        flagged[:] = False  # they have decided, without the lines
    named = [
        line for line in lines if line.contradicted or (flagged & (line.far | (line.preference.max(axis=0) < 0))).any()
    ]
    notes = [_delay_note(line) for line in named]
    if flagged.any():
        notes.append(
            f"the results may be mirrored at {format_bands(problem.frequency, flagged)}, and are flagged there. The "
            "lines' delays decide the sign of every phase."
        )
    thru = ways_through(problem, layout)[0]
    if layout.by_lines and layout.standards[thru].delay and all(line.contradicted for line in lines):
        flagged[:] = True
        notes.append(f"no line bears out the delay of {layout.connections[thru]!r}, so all points are flagged.")
    for name, unlike in unlike_reflects(result).items():
        flagged |= unlike
        text = (
            f"{name!r} is far from its stated phase at {format_bands(problem.frequency, unlike)}, and points there are "
            "flagged. S11 and S22 may have the wrong sign: check its `like` and its `offset_delay`."
        )
        notes.append(Note(text, kind=NoteKind.KIT_CONTRADICTED))
    return flagged, notes


def line_notes(result: Fit, thru: Thru | None) -> list[str]:
    problem, layout, notes = result.problem, layout_of(result.problem), list[str]()
    if thru:
        top = problem.frequency[-1]
        picoseconds = 1e12 / layout.standards[ways_through(problem, layout)[0]].phase_rate(top)
        text = (
            f"the reference planes are at the thru's ends. By the lines, it has {picoseconds * thru.phase[-1]:.1f} ± "
            f"{picoseconds * thru.u_phase[-1]:.1f} ps and {_DECIBELS * thru.loss[-1]:.3f} ± "
            f"{_DECIBELS * thru.u_loss[-1]:.3f} dB at {format_frequency(top)}. That is in the uncertainty."
        )
        notes.append(Note(text, "", NoteKind.LINES_DIFFER))
    ohms, launch = 2 * layout.standards[0].medium.z0 * line_scatter(problem), launch_scatter(problem)[-1]
    sizes = [f"{ohms:.2g} Ω in impedance"] * bool(ohms)
    sizes += [f"{launch:.2g} in their launches' reflection at {format_frequency(problem.frequency[-1])}"] * bool(launch)
    if sizes:
        text = f"the lines scatter by about {', and '.join(sizes)}. That is in the uncertainty."
        notes.append(Note(text, "", NoteKind.LINES_DIFFER))
    if layout.by_lines and layout.through.sum() == 2:
        text = "unchecked: one line cannot show how much lines and their launches differ. Add a second line."
        notes.append(Note(text, "Unchecked: how much the lines differ. A second line would show it."))
    near = np.ones(len(problem.frequency), dtype=bool)
    for line in fitted_lines(result):
        near &= ~(np.abs(np.sin(line.phase)) >= np.sin(_NEAR_HALF_WAVE))
    if "reflect" in layout.kinds and near.any():
        notes.append(
            f"at {format_bands(problem.frequency, near)} no line is more than {np.degrees(_NEAR_HALF_WAVE):.0f}° from "
            "0° or 180° beyond the thru, and the uncertainty is larger. Add a line of about a quarter wavelength there."
        )
    return notes


def state_notes(result: Fit) -> list[str]:
    problem, layout, size = result.problem, layout_of(result.problem), state_uncertainty(result.problem)
    g = layout.constants(result.state.gamma)[..., -1]
    notes = []
    for a, b in combinations(range(len(layout.states)), 2):
        apart = np.abs(g[:, a] - g[:, b]) / np.sqrt((1 + abs2(g[:, a])) * (1 + abs2(g[:, b])))
        if (alike := apart < _ALIKE).any():
            notes.append(
                f"the feed's states {layout.states[a]!r} and {layout.states[b]!r} are too alike at "
                f"{format_bands(problem.frequency, alike)}, and count as one. Change the phase or attenuation of one."
            )
    within = f"within {20 * np.log10(np.e) * size:.2g} dB and {np.degrees(size):.2g}°"
    if size > REPEATING:
        text = (
            f"the feed's states repeat only {within}, which cannot tell S21 from S12. This calibration measures "
            "reciprocal devices only; others are flagged where they show it. A better switch would mend that."
        )
        notes.append(Note(text, "Only reciprocal devices can be measured: the feed's states repeat poorly."))
    elif size:
        text = f"the feed's states repeat {within}. That tells S21 from S12, and is in their uncertainty."
        notes.append(Note(text, brief=""))
    # Each state has six real numbers. A thru or a line gives two equations, and any other standard one.
    elif 2 * layout.through.sum() + (~layout.through).sum() <= 2 * len(FEED_UNITS):
        text = "unchecked: so few standards cannot show whether the feed's states repeat. Add a second line."
        notes.append(Note(text, "Unchecked: whether the feed's states repeat."))
    return notes
