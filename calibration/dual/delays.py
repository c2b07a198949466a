"""The lines' delays as the readings show them, and whether that bears out the kit.

Powers cannot tell S from its conjugate, so the search takes the one nearer to the stated delays. A line's phase ψ
beyond the thru is found up to that sign, and |ψ| over a band tells its delay d with no help from the kit:

    d minimises the mean of  | |ψ| - |ω d wrapped to ±π| |
"""

from dataclasses import dataclass

import numpy as np

from sixport_daq.calibration.dual.preparation import layout_of
from sixport_daq.calibration.dual.search import TELLING, ways_through
from sixport_daq.calibration.fitting.fit import Fit
from sixport_daq.calibration.known.kit import Standard
from sixport_daq.core.arrays import Array, evenly, invert
from sixport_daq.core.feed import S11, S21

_ROUGH, _ROUGH_THRU = 0.25, 0.1  # shares of a stated delay beyond the thru, and of the thru's, that it may be off by
_LONGEST, _MOST_TURNS = 5.0, 200  # delays are tried up to so many times the stated one, and a turn more
_ANCHORS = 8  # frequencies whose phases give the delays to try
_AS_GOOD, _BY_NOISE = 2.0, 3.0  # a delay fits within so many times the least misfit, and so many standard deviations
_DISPERSION = 0.02  # of the phase's change over the band
_FAR = np.radians(40)  # from a line's stated phase
_UNLIKE = np.radians(70)  # from a reflect's; at 90° its negative is as near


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
        """(delays, frequencies): |t* - e|² - |t - e|², for the e that each delay expects. Negative for a mirror
        image.
        """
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
    problem, layout = result.problem, layout_of(result.problem)
    thru, *others = _thru_and_lines(result)
    noise, lines = np.sqrt(np.abs(np.einsum("nii->in", ratio_covariance(result)))), []
    for way, error in zip(others, noise, strict=True):
        standard, base = layout.standards[way], layout.standards[thru].delay
        passing = np.divide(*result.state.gamma[:, [layout.load_of(one, S21) for one in (way, thru)]].T)
        read = problem.present.reshape(len(passing), -1, len(layout.states))[:, way].any(axis=1)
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


def unlike_reflects(result: Fit) -> dict[str, Array]:
    """(frequencies,) for each reflect whose sign is in doubt. TRL finds only Γ², which is followed up the band."""
    problem, layout = result.problem, layout_of(result.problem)
    doubts: dict[str, Array] = {}
    for connection, kind in enumerate(layout.kinds):
        if kind == "reflect" and layout.by_lines:
            load = layout.load_of(connection, S11)
            turned = result.state.gamma[:, load] / problem.defined[:, load]
            doubt = np.maximum(np.abs(np.angle(turned)), np.abs(np.unwrap(np.angle(turned**2))) / 2) > _UNLIKE
            doubts |= {layout.connections[connection]: doubt} if doubt.any() else {}
    return doubts
