"""Mix-ups of standards that no fit can notice, and the resistors that would show them.

A junction can take up any bilinear map M of Γ, or of its mirror image. So if M carries each standard onto another,
within what the kit allows for them and for its lengths, logs with their names exchanged fit as well as the right ones.
Every device then reads as M(Γ). A device shows that if M moves its Γ.
"""

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
from scipy.special import chdtri

from sixport_daq.calibration.dual.closed_forms import bilinear, mapped
from sixport_daq.calibration.known.problem import UNKNOWN, Problem
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.q_points import PROBES

SAMPLE = 16  # frequencies at which a kit is examined
LEAST_UNCERTAINTY = 0.001  # that any standard is taken to have there
BILINEAR = 3  # standards whose errors a bilinear map takes up whole
_RESISTORS = (2.0, 0.5, 4.4)  # times the reference impedance
_MOST_STANDARDS = 24  # more have no symmetry that a slip could follow, and take long to search
_NEAR = 0.6  # a standard's image and the one that it is taken for, before the map and the lengths are fitted
_FALSE_ALARM, _EXCESS_VARIANCE = 0.001, 2.0  # of the χ² test, and the excess variance that a fit would accept beyond it
_SHOWS = 0.3  # a shift of Γ that neither an inexact resistor nor a poor calibration hides
_HARMLESS = 0.1  # the shift of an exchange between two standards that are alike
_PLAINLY_ACTIVE = 1.5  # a map that gives passive devices such a |Γ| shows by itself
_AFFINE = 0.1  # |c/d| of a map that leaves C = 0


@dataclass(frozen=True, eq=False)
class Symmetry:
    cycles: tuple[tuple[str, ...], ...]  # the standards that take each other's places
    matrix: Array  # (frequencies, 2, 2): M(z) = (a z + b) / (c z + d)
    mirrored: bool

    def __call__(self, gamma: Array) -> Array:
        """What `gamma` (frequencies, any) reads as after the mix-up."""
        return mapped(self.matrix[:, None], gamma.conj() if self.mirrored else gamma)

    def words(self, quoted: bool = True) -> str:
        each = [[repr(name) if quoted else name for name in cycle] for cycle in self.cycles]
        return " and ".join(" with ".join(cycle) for cycle in each)


def _candidates(actual: Array, defined: Array) -> set[tuple[int, ...]]:
    """At one frequency: orders such that a map takes actual[order] near to `defined`. Three points fix each map."""
    spread = [abs((a - b) * (b - c) * (c - a)) for a, b, c in combinations(defined, BILINEAR)]
    anchors = list([*combinations(range(len(defined)), BILINEAR)][int(np.argmax(spread))])
    triples = np.array(list(permutations(range(len(actual)), BILINEAR)))
    images = mapped(bilinear(defined[anchors], actual[triples])[:, None], defined)  # (maps, standards)
    distance = np.abs(images[..., None] - actual)
    orders = distance.argmin(axis=-1)[distance.min(axis=-1).max(axis=-1) < _NEAR]
    return {tuple(order) for order in orders.tolist() if len(set(order)) == len(actual)}


def _misfit(image: Array, defined: Array, sigma: Array, slopes: Array, terms: int) -> float:
    """The χ² that is left at one frequency by small changes of the map, and of each length within its prior."""
    design = (
        np.hstack([np.kron(image[:, None] ** np.arange(terms), [1, 1j]), defined[:, None] * slopes]) / sigma[:, None]
    )
    prior = np.eye(design.shape[1])[2 * terms :]
    design, miss = np.vstack([design.real, design.imag, prior]), (image - defined) / sigma
    miss = np.concatenate([miss.real, miss.imag, np.zeros(len(prior))])
    return float(np.sum((miss - design @ np.linalg.lstsq(design, miss, rcond=None)[0]) ** 2))


def _cycles(order: tuple[int, ...], names: list[str]) -> tuple[tuple[str, ...], ...]:
    cycles = []
    for first in range(len(order)):
        cycle = [first]
        while order[cycle[-1]] != first:
            cycle.append(order[cycle[-1]])
        if len(cycle) > 1 and first == min(cycle):
            cycles.append(tuple(names[place] for place in cycle))
    return tuple(cycles)


def symmetries(
    problem: Problem, fitted: Array | None = None, affine: bool = False, dual: bool = False
) -> list[Symmetry]:
    """The likeliest slip first. `fitted` (frequencies, loads) is each Γ as fitted.

    With C = 0 only `affine` maps are free. On a `dual` six-port the thru leaves -Γ alone.
    """
    known, frequencies = np.flatnonzero(problem.stated_uncertainty < UNKNOWN), evenly(len(problem.frequency), SAMPLE)
    if not (1 if dual else BILINEAR) < len(known) <= _MOST_STANDARDS:
        return []
    defined, names = problem.defined[frequencies][:, known], [problem.names[load] for load in known]
    actual = defined if fitted is None else np.where(np.isfinite(seen := fitted[frequencies][:, known]), seen, defined)
    sigma, terms = np.hypot(problem.uncertainty[known], LEAST_UNCERTAINTY), 0 if dual else BILINEAR - affine
    slopes = problem.lengths.basis[frequencies][:, known] if problem.lengths else np.zeros((*defined.shape, 0))
    limit, middle, result = _EXCESS_VARIANCE * chdtri(2 * (len(known) - terms), _FALSE_ALARM), len(frequencies) // 2, []
    with np.errstate(all="ignore"):
        for mirrored in (False,) if dual else (False, True):
            z = actual.conj() if mirrored else actual
            opposite = tuple(np.abs(defined[middle, :, None] + z[middle]).argmin(axis=1).tolist())
            for order in sorted({opposite} if dual else _candidates(z[middle], defined[middle])):
                matrix = np.tile(np.diag([-1, 1]), (len(frequencies), 1, 1)) if dual else bilinear(z[:, order], defined)
                images = mapped(matrix[:, None], z[:, order])
                if len(set(order)) < len(order) or not (abs(mapped(matrix[:, None], PROBES)) < _PLAINLY_ACTIVE).all():
                    continue
                one = Symmetry(_cycles(order, names), matrix, mirrored)
                misfits = [_misfit(images[n], defined[n], sigma, slopes[n], terms) for n in range(len(frequencies))]
                free = not affine or (abs(matrix[:, 1, 0]) < _AFFINE * abs(matrix[:, 1, 1])).all()
                if one.cycles and free and np.mean(misfits) < limit and abs(one(PROBES) - PROBES).max() > _HARMLESS:
                    result.append(one)
    return sorted(result, key=lambda one: (max(map(len, one.cycles)), len(one.cycles), names.index(one.cycles[0][0])))


def telling_devices(mix_ups: list[Symmetry], ways: dict[str, Array], z0: float) -> list[str]:
    """As few resistors as will show each mix-up, bare or behind a length; none if they cannot.

    `ways` holds each length's factor on Γ, at the symmetries' frequencies.
    """
    devices = {}
    for ohms in (round(ratio * z0) for ratio in _RESISTORS):
        resistor, gamma = f"{ohms}ohm", (ohms - z0) / (ohms + z0)  # by the name that `verify` knows
        for prefix, way in ({"": np.ones(1)} | {f"{name}-": way for name, way in ways.items()}).items():
            value = gamma * way[:, None] + 0j
            devices[prefix + resistor] = {one for one in mix_ups if np.abs(one(value) - value).max() > _SHOWS}
    for count in (1, 2, 3):
        for chosen in combinations(devices, count):
            if set().union(*map(devices.__getitem__, chosen)) == set(mix_ups):
                return list(chosen)
    return []
