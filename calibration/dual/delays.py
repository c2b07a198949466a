"""The lines' delays as the readings show them, and whether that bears out the kit.

Powers cannot tell S from its conjugate, so the search takes the one nearer to the stated delays. A line's phase ψ
beyond the thru is found up to that sign, and |ψ| over a band tells its delay d with no help from the kit:

    d minimises the mean of  | |ψ| - |ω d wrapped to ±π| |
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from sixport_daq.calibration.dual.layout import connected, layout_of, ways_through
from sixport_daq.calibration.dual.search import TELLING
from sixport_daq.calibration.fitting.fit import Fit
from sixport_daq.calibration.known.kit import Standard
from sixport_daq.core.arrays import Array, evenly, invert
from sixport_daq.core.feed import S11, S21
from sixport_daq.core.units import format_bands

_ROUGH, _ROUGH_THRU = 0.25, 0.1  # shares of a stated delay beyond the thru, and of the thru's, that it may be off by
_LONGEST, _MOST_TURNS = 5.0, 200  # delays are tried up to so many times the stated one, and a turn more
_ANCHORS = 8  # frequencies whose phases give the delays to try
_AS_GOOD, _BY_NOISE = 2.0, 3.0  # a delay fits within so many times the least misfit, and so many standard deviations
_DISPERSION = 0.02  # of the phase's change over the band
_FAR = np.radians(40)  # from a line's stated phase
_UNLIKE = np.radians(70)  # from a reflect's; at 90° its negative is as near
_OPPOSITE, _WIDE = np.radians(135), 1.05  # a phase at 0 Hz that shows a wrong sign, over a band of this ratio or more
_lines: WeakKeyDictionary[Fit, list["Line"]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Line:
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
    """(frequencies, lines, lines): of either part of ln(t / the thru's t), in the order of `lines_found`."""
    problem, layout = result.problem, layout_of(result.problem)
    loads = np.array([layout.load_of(way, S21) for way in _thru_and_lines(result)])
    varied = np.isin(loads, problem.loose)
    columns = problem.coordinates + 2 * np.searchsorted(problem.loose, loads[varied])[:, None] + np.arange(2)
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


def lines_found(result: Fit) -> list[Line]:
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
        lines.append(Line(layout.connections[way], standard, stated, delays, not near.any(), rate, passing))
    return lines


def maybe_mirrored(lines: list[Line], frequencies: int) -> Array:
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
    if len(frequency) > 2 and frequency[-1] > _WIDE * frequency[0]:
        slope, at_dc = np.polyfit(standard.phase_rate(frequency), phase, 1)
        far |= np.cos(at_dc) < np.cos(_OPPOSITE)
        shown = f" The band shows about {1e12 * (standard.delay - slope):.0f} ps." * (not standard.file)
    if not far.any():
        return far, [f"the sign of S21 and S12 rests on the stated delay of the unknown thru {name!r}.{shown}"]
    return far, [
        f"{name!r} is far from its stated phase at {format_bands(frequency, far)}, and points there are flagged. S21 "
        f"and S12 may have the wrong sign: check its `offset_delay`.{shown}"
    ]
