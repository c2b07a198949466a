"""What the thru and the lines show: their delays, whether those bear out the kit, and TRL's reference planes.

Powers cannot tell S from its conjugate, so the search takes the one nearer to the stated delays. A line's phase ψ
beyond the thru is found up to that sign, and |ψ| over a band tells its delay d with no help from the kit:

    d minimises the mean of  | |ψ| - |ω d wrapped to ±π| |

The planes are at the ends of a thru that has a length (Marks 1991). The fit cannot see that thru's own S21: any value
fits as well, with the planes somewhere else along the line. So it is worked out afterwards from the lines' propagation
constant, and the planes are moved there.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sixport_daq.calibration.dual.closed_forms import mapped, stepped
from sixport_daq.calibration.dual.layout import LOSSY, connected, layout_of, ways_through
from sixport_daq.calibration.dual.search import TELLING
from sixport_daq.calibration.fitting.cost import State
from sixport_daq.calibration.fitting.fit import Fit, minimise
from sixport_daq.calibration.known.problem import UNKNOWN, Problem
from sixport_daq.calibration.known.standard import Standard
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, as_xy, evenly, invert, outer
from sixport_daq.core.feed import S11, S21, S22, in_other_waves
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.units import format_bands

_ROUGH, _ROUGH_THRU = 0.25, 0.1  # shares of a stated delay beyond the thru, and of the thru's, that it may be off by
_LONGEST, _MOST_TURNS = 5.0, 200  # delays are tried up to so many times the stated one, and a turn more
_ANCHORS = 8  # frequencies whose phases give the delays to try
_AS_GOOD, _BY_NOISE = 2.0, 3.0  # a delay fits within so many times the least misfit, and so many standard deviations
_DISPERSION = 0.02  # of the phase's change over the band
_FAR = np.radians(40)  # from a line's stated phase
_UNLIKE = np.radians(70)  # from a reflect's; at 90° its negative is as near
_OPPOSITE, _WIDE = np.radians(135), 1.05  # a phase at 0 Hz that shows a wrong sign, over a band of this ratio or more
_lines: WeakKeyDictionary[Fit, list["FittedLine"]] = WeakKeyDictionary()

_SCATTERS = np.geomspace(1e-4, 0.2, 23)  # relative, of one line's delay or loss; each is as likely as the next
_USUAL_DELAY, _USUAL_LOSS = 0.002, 0.01  # but between pieces of one line, more than these is ever less likely
_VELOCITY = 0.05  # the relative error of the one that the kit's delays were worked out with
_ROUGH_SCATTER = 0.01  # the least scatter of delays that were only stated roughly
_IN_PROPORTION, _AS_STATED, _ROUGH_LINES = 0.6, 0.1, 0.3  # how likely each kind of kit is
_ARC = 1.5  # times the phase's variance: enough to hold the arc out to two standard deviations
_STEPS, _SMALL = 6, 1e-4


@dataclass(frozen=True, eq=False)
class FittedLine:
    name: str
    standard: Standard
    stated: float  # seconds beyond the thru
    delays: Array  # those that fit: the ones about as stated, or else all, the best first
    contradicted: bool
    rate: Array  # (frequencies,) radians for each second
    passing: Array  # (frequencies,) t over the thru's t

    @property
    def phase(self) -> Array:
        """(frequencies,) ψ, with the whole turns of the delay that is nearest to the kit's."""
        expected = self.rate * self.delays[np.abs(self.delays - self.stated).argmin()]
        return np.asarray(expected - np.angle(self.passing * np.exp(1j * expected)))

    @property
    def far(self) -> Array:
        return np.asarray(np.abs(np.angle(self.passing * np.exp(1j * self.rate * self.stated))) > _FAR)

    @property
    def preference(self) -> Array:
        """(delays, frequencies): |t* - e|² - |t - e|², for the e that each delay expects. Negative if mirrored."""
        return np.asarray(-4 * np.sin(np.angle(self.passing)) * np.sin(np.outer(self.delays, self.rate)))


def _thru_and_lines(result: Fit) -> list[int]:
    layout = layout_of(result.problem)
    thru, *others = ways_through(result.problem, layout)
    return [thru, *(way for way in others if layout.kinds[way] == "line")]


def ratio_covariance(result: Fit) -> Array:
    """(frequencies, lines, lines): of either part of ln(t / the thru's t), in the order of `fitted_lines`."""
    problem, layout = result.problem, layout_of(result.problem)
    loads = np.array([layout.load_of(way, S21) for way in _thru_and_lines(result)])
    varied = np.isin(loads, problem.adjusted)
    columns = problem.coordinates + 2 * np.searchsorted(problem.adjusted, loads[varied])[:, None] + np.arange(2)
    # d ln t = u dz / t, and either part has half of the mean of d ln t (d ln t)ᴴ.
    slopes = np.zeros((len(problem.frequency), len(loads), result.normal.blocks.shape[1]), dtype=complex)
    scale = (problem.uncertainty[loads] / result.state.gamma[:, loads])[:, varied]
    slopes[:, np.flatnonzero(varied)[:, None], columns] = scale[..., None] * np.array([1, 1j])
    ratios = slopes[:, 1:] - slopes[:, :1]
    return np.asarray((ratios @ invert(result.normal.blocks) @ ratios.conj().mT).real / 2)


def _fitting_delays(passing: Array, rate: Array, longest: float, noise: float) -> Array:
    """Those that fit about as well as the best, which comes first."""
    size, anchors = np.abs(np.angle(passing)), evenly(len(rate), _ANCHORS)
    turns = 2 * np.pi * np.arange(min(int(longest * rate.max() / (2 * np.pi)) + 2, _MOST_TURNS))
    tried = np.abs((np.add.outer(np.concatenate([turns, -turns]), size[anchors]) / rate[anchors]).ravel())
    misfit = np.array([np.abs(np.arccos(np.cos(delay * rate)) - size).mean() for delay in tried])
    fits = misfit <= _AS_GOOD * misfit.min() + _BY_NOISE * noise + _DISPERSION * tried * rate.std()
    return np.asarray(tried[fits][np.argsort(misfit[fits].round(9), kind="stable")])


def fitted_lines(result: Fit) -> list[FittedLine]:
    """Worked out once for each fit. Beside a thru that is no line, each line is compared with no length at all."""
    if result in _lines:
        return _lines[result]
    problem, layout, lines = result.problem, layout_of(result.problem), _lines.setdefault(result, [])
    thru, *others = _thru_and_lines(result)
    first, t = layout.standards[thru], result.state.gamma[:, [layout.load_of(way, S21) for way in (thru, *others)]].T
    base, ratios = (first.delay, t[1:] / t[0]) if first.uniform_line else (0.0, t[1:])
    noise = np.sqrt(np.abs(np.einsum("nii->in", ratio_covariance(result))))
    for way, passing, error in zip(others, ratios, noise, strict=True):
        standard, read = layout.standards[way], connected(problem)[:, way]
        stated, rate = standard.delay - base, standard.phase_rate(problem.frequency)
        delays = _fitting_delays(passing[read], rate[read], _LONGEST * abs(stated), float(np.median(error[read])))
        delays = np.copysign(delays, stated)
        near = np.abs(delays - stated) <= _ROUGH * abs(stated) + _ROUGH_THRU * base
        delays, passing = delays[near] if near.any() else delays, np.where(read, passing, np.nan)
        lines.append(FittedLine(layout.connections[way], standard, stated, delays, not near.any(), rate, passing))
    return lines


def maybe_mirrored(lines: list[FittedLine], frequencies: int) -> Array:
    """(frequencies,): where a line shows the mirror image, or the kit is off and no line shows that it did no harm."""
    refuted, confirmed, off = np.zeros((3, frequencies), dtype=bool)
    for line in lines:
        refuted |= line.preference.max(axis=0) < -TELLING
        confirmed |= line.preference.min(axis=0) > TELLING
        off |= line.far | line.contradicted
    return np.asarray(refuted | (off & ~confirmed))


def _beyond_stated(result: Fit, load: int) -> tuple[Array, Array]:
    """(frequencies,) a load's phase beyond the stated one, and where that is too far.

    Only the load's square is found, and that is followed up the band.
    """
    turned = result.state.gamma[:, load] / result.problem.defined[:, load]
    phase = np.unwrap(np.angle(turned**2)) / 2
    return phase, np.maximum(np.abs(np.angle(turned)), np.abs(phase)) > _UNLIKE


def unlike_reflects(result: Fit) -> dict[str, Array]:
    """(frequencies,) for each reflect whose sign is doubtful, as TRL finds only Γ²."""
    layout = layout_of(result.problem)
    reflects = [number for number, kind in enumerate(layout.kinds) if kind == "reflect" and layout.by_lines]
    each = {layout.connections[number]: _beyond_stated(result, layout.load_of(number, S11))[1] for number in reflects}
    return {name: far for name, far in each.items() if far.any()}


def unknown_thru_notes(result: Fit) -> tuple[Array, list[str]]:
    """Where (frequencies,) an unknown thru may have given S21 the wrong sign, and what to tell of it.

    A stated delay that is off by half a turn fits as well, but the phase beyond it then does not vanish towards 0 Hz.
    """
    frequency, layout, thru = result.problem.frequency, layout_of(result.problem), _thru_and_lines(result)[0]
    name, standard = layout.connections[thru], layout.standards[thru]
    if not standard.unknown_thru:
        return np.zeros(len(frequency), dtype=bool), []
    (phase, far), shown = _beyond_stated(result, layout.load_of(thru, S21)), ""
    for line in fitted_lines(result):
        far |= (line.passing * np.exp(1j * line.rate * line.stated)).real < 0  # its sign follows the thru's
    if len(frequency) > 2 and frequency[-1] > _WIDE * frequency[0]:
        slope, at_dc = np.polyfit(standard.phase_rate(frequency), phase, 1)
        far |= np.cos(at_dc) < np.cos(_OPPOSITE)
        shown = f" The band shows about {1e12 * (standard.delay - slope):.0f} ps." * (not standard.file)
    if not far.any():
        return far, [f"the sign of S21 and S12 rests on the stated delay of the unknown thru {name!r}.{shown}"]
    text = (
        f"{name!r} is far from its stated phase at {format_bands(frequency, far)}, and points there are flagged. S21 "
        f"and S12 may have the wrong sign: check its `offset_delay`.{shown}"
    )
    return far, [Note(text, kind=NoteKind.KIT_CONTRADICTED)]


class Thru(NamedTuple):
    """Its S21 is exp(-loss - j phase). Each is (frequencies,), with its standard uncertainty."""

    loss: Array
    phase: Array
    u_loss: Array
    u_phase: Array


def _predicted(seen: Array, noise: Array, models: Array, prior: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of a number at each frequency, from others `seen` (frequencies, lines).

    Each of the `models` (models, frequencies, 1 + lines, 1 + lines) is a covariance of it and them, and counts by its
    posterior. Lines differ in the same way at all frequencies, so the whole band is no more evidence than one
    frequency.
    """
    tie, among = models[..., 0, 1:], models[..., 1:, 1:] + noise
    weighed, gain = np.moveaxis(np.linalg.solve(among, np.stack(np.broadcast_arrays(seen, tie), axis=-1)), -1, 0)
    deviance = ((weighed * seen).sum(axis=-1) + np.linalg.slogdet(among)[1]).mean(axis=1)
    weight = prior * np.exp((deviance.min() - deviance) / 2)
    each, variance = (gain * seen).sum(axis=-1), models[..., 0, 0] - (gain * tie).sum(axis=-1)
    mean = np.average(each, axis=0, weights=weight)
    return mean, np.sqrt(np.average(np.abs(variance) + (each - mean) ** 2, axis=0, weights=weight))


def _less_thru(covariance: Array) -> Array:
    """From that of the thru and the lines (..., 1 + lines, 1 + lines) to that of the thru, and each line less it."""
    beyond = np.eye(covariance.shape[-1])
    beyond[1:, 0] = -1
    return np.asarray(beyond @ covariance @ beyond.T)


def _of_one_line(sizes: Array, common: float) -> Array:
    """The `models` for pieces of these `sizes` (frequencies, 1 + lines): one relative error for all, one for each."""
    relative = common**2 + np.multiply.outer(_SCATTERS**2, np.eye(sizes.shape[1]))
    return _less_thru(relative[:, None] * outer(sizes))


def _prior(usual: float) -> Array:
    weight = 1 / (1 + (_SCATTERS / usual) ** 2)
    return np.asarray(weight / weight.sum())


def _thru_by_lines(result: Fit, lines: list[FittedLine], stated: Array) -> Thru:
    """`stated` (frequencies,) is the thru's phase by the kit.

    Either the kit's delays are in proportion to the lengths, or the thru's is right and the lines' are rough. The loss
    goes with the phase that each line really has, and so needs neither.
    """
    problem, count = result.problem, len(lines)
    # A line's S21 is free in the fit, which therefore knows nothing of what its ends add to it.
    layout, each = layout_of(problem), _less_thru(np.eye(count + 1))
    noise = ratio_covariance(result) + max(problem.repeatability, problem.excess_variance.standards) ** 2 * each[1:, 1:]
    turn = (layout.weights(problem.defined) * problem.uncertainty)[:, layout.turns[0], None, None]
    passing = np.column_stack([line.passing for line in lines])
    by_kit = np.column_stack([line.rate * line.stated for line in lines])
    beyond = np.where(np.isnan(passing), by_kit, np.column_stack([line.phase for line in lines]))
    sizes = stated[:, None] + np.pad(by_kit, ((0, 0), (1, 0)))
    models = np.concatenate([_of_one_line(sizes, _VELOCITY), _of_one_line(sizes * (np.arange(count + 1) > 0), 0)])
    usual, rough_lines = _prior(_USUAL_DELAY), (_SCATTERS >= _ROUGH_SCATTER) / np.sum(_SCATTERS >= _ROUGH_SCATTER)
    prior = np.append(_IN_PROPORTION * usual, _AS_STATED * usual + _ROUGH_LINES * rough_lines)
    error, u_phase = _predicted(beyond - by_kit, noise, models + turn**2 * each, prior)

    loss, phase = np.nan_to_num(-np.log(np.abs(passing))), stated + error
    rough = np.abs((loss * beyond).sum() / (beyond**2).sum()) + np.sqrt(np.median(noise) / (beyond**2).mean())
    models = _of_one_line(rough * (phase[:, None] + np.pad(beyond, ((0, 0), (1, 0)))), UNKNOWN)
    thru_loss, u_loss = _predicted(loss, noise, models + (LOSSY * turn) ** 2 * each, _prior(_USUAL_LOSS))
    return Thru(thru_loss, phase, u_loss, u_phase)


def _in_other_waves(problem: Problem, state: State, change: Array) -> State:
    """The junctions and the feed, if at both ports (b, a) is `change` (frequencies, 2, 2) times the new (b, a)."""
    layout = layout_of(problem)
    constants = in_other_waves(layout.constants(state.gamma), change, change)
    return replace(state, pairs=state.pairs @ change, gamma=layout.with_constants(state.gamma, constants))


def _along(step: Array, factor: Array) -> Array:
    """The `change` that multiplies every S-parameter by `factor`, in the impedance of a line that reflects `step`."""
    into = stepped(step)
    return np.asarray(into * np.column_stack([factor**-0.5, factor**0.5])[:, None] @ np.linalg.inv(into))


def with_planes_moved(result: Fit) -> tuple[Fit, Thru | None]:
    problem, layout = result.problem, layout_of(result.problem)
    ways = ways_through(problem, layout)
    thru, loads = layout.standards[ways[0]], [layout.load_of(way, S21) for way in ways]
    if not (layout.by_lines and thru.delay):
        return result, None
    by_lines = _thru_by_lines(result, fitted_lines(result), thru.delay * thru.phase_rate(problem.frequency))
    factor, defined = (
        np.exp(-by_lines.loss - 1j * by_lines.phase) / problem.defined[:, loads[0]],
        problem.defined.copy(),
    )
    defined[:, [load for load in loads if problem.known[load]]] *= factor[:, None]
    change = _along(layout.steps(result.state.gamma)[:, ways].mean(axis=1), factor)
    state = _in_other_waves(problem, result.state, change)
    state.gamma[:, loads] *= factor[:, None]
    alone = np.flatnonzero(~layout.through).tolist()
    for load in {layout.load_of(one, place) for one in alone for place in (S11, S22)}:  # none of which is known
        state.gamma[:, load] = mapped(np.linalg.inv(change), state.gamma[:, load])
    with np.errstate(all="ignore"):
        return replace(result, normal=minimise(replace(problem, defined=defined), state, _STEPS)[0]), by_lines


def reference_modes(result: Fit, thru: Thru | None) -> Array:
    """(frequencies, coordinates + the feed's z, modes): errors of the planes and the impedance that no fit can see.

    A line with the loss α and the phase β has  |Im Z| / Re Z ≤ α / β,  of a sign that depends on what absorbs.
    """
    problem, layout, state = result.problem, layout_of(result.problem), result.state
    ways, changes = ways_through(problem, layout), []
    if thru:
        step = layout.steps(state.gamma)[:, ways].mean(axis=1)
        # An error of the phase runs along an arc, which leaves its tangent by half of its square.
        across = np.hypot(thru.u_loss, _ARC * thru.u_phase**2)
        changes += [_along(step, np.exp(_SMALL * error)) for error in (across + 0j, 1j * thru.u_phase)]
    if layout.by_lines and any(layout.standards[way].states_impedance for way in ways):
        lines = fitted_lines(result)
        loss = np.nansum([np.log(np.abs(line.passing)) * line.phase for line in lines], axis=0)
        reactance = loss / np.nansum([line.phase**2 for line in lines], axis=0) / np.sqrt(3)
        for errors in (0.5j * np.nan_to_num(reactance), np.full(len(reactance), layout.step_uncertainty)):
            changes.append(stepped(_SMALL * errors))
    modes = np.zeros((len(state.pairs), problem.coordinates + 2 * layout.feed.stop, len(changes)))
    for place, change in enumerate(changes):
        other = _in_other_waves(problem, state, change)
        feed = as_xy((other.gamma - state.gamma)[:, layout.feed] / problem.uncertainty[layout.feed]).reshape(
            len(change), -1
        )
        modes[..., place] = np.hstack([tangent.deviation(state.pairs, other.pairs), feed]) / _SMALL
    return modes
