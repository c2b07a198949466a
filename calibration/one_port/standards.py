"""What one six-port needs of its standards: enough different ones, and not all on one circle."""

import numpy as np

from sixport_daq.calibration.known.problem import Problem, StartValues
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.model import REFERENCE, features, interval_product, to_forms, to_pairs
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.solver import ALTERNATIVE_MARGIN
from sixport_daq.core.units import format_bands

_SAME_GAMMA = 0.01  # standards closer than this count as one; none is trusted to lie off a circle by less
_SAME_JUNCTION = 0.05  # in `tangent.separation`
_NEEDED, _NEEDED_IF_ZERO_C, _KNOWN_NEEDED = 5, 4, 3  # loads; four would fit 11 numbers, but with several solutions
_MIRROR_REMEDY = (
    "Add a standard well off that circle, even a roughly known one: a load if all are shorts and opens, "
    "otherwise an offset short of about an eighth of a wavelength."
)


def assumes_zero_c(problem: Problem) -> bool:
    return not problem.model.free.reshape(-1, tangent.EACH)[REFERENCE].any()


def best_circle(problem: Problem) -> tuple[Array, Array]:
    """The circle nearest to the known standards, and the χ² that their mirror images in it would cost (frequencies,).

    The circle is a form c (frequencies, 4), with c·(1, Re Γ, Im Γ, |Γ|²) = 0 on it.
    """
    weight = problem.present * problem.known / np.hypot(problem.uncertainty, _SAME_GAMMA)
    design = features(problem.defined) * weight[..., None]
    values, vectors = np.linalg.eigh(design.mT @ design)
    circle = vectors[..., 0]
    return circle, values[:, 0] / np.maximum(np.abs(interval_product(circle, circle)), 1e-12)


def mirrored(pairs: Array, circle: Array) -> Array:
    """The junction that gives the same readings for loads on the circle: each form reflected in it."""
    forms, normal = to_forms(pairs), circle[:, None]
    share = interval_product(forms, normal) / interval_product(normal, normal)
    return to_pairs(forms - 2 * share[..., None] * normal)


def _distinct_standards(problem: Problem) -> tuple[Array, Array]:
    """At each frequency, the number of different known standards, and of unknown loads."""
    known = problem.present & problem.known
    close = np.abs(problem.defined[:, :, None] - problem.defined[:, None, :]) < _SAME_GAMMA
    repeats_earlier = np.tril(close & known[:, None, :], -1).any(axis=2)
    return (known & ~repeats_earlier).sum(axis=1), (problem.present & ~problem.known).sum(axis=1)


def check_standards(problem: Problem) -> None:
    (known, unknown), zero_c = _distinct_standards(problem), assumes_zero_c(problem)
    if problem.refreshing and (few := known < _KNOWN_NEEDED).any():
        raise InputError(
            f"a refresh takes three different known standards, such as short, open and load; there are fewer at "
            f"{format_bands(problem.frequency, few)}."
        )
    if problem.refreshing or problem.junction_prior:
        return
    needed = _NEEDED_IF_ZERO_C if zero_c else _NEEDED
    if (few := (known + unknown < needed) | (known < _KNOWN_NEEDED)).any():
        other_way = "" if zero_c else " Four known ones do if the junction has C = 0 (--assume-c-zero)."
        raise InputError(
            f"too few different standards at {format_bands(problem.frequency, few)}: {known[few].min()} known and "
            f"{unknown[few].min()} unknown. It takes {needed} loads with different Γ, at least four of them known. "
            f"Add an offset short or a mismatch whose Γ differs from the others' there; an adapter makes some "
            f"(`sixport init --kit drawer`). With --junction, any number will do.{other_way}"
        )
    if (mirror := best_circle(problem)[1] < ALTERNATIVE_MARGIN).any():
        raise InputError(
            f"the known standards lie on one circle at {format_bands(problem.frequency, mirror)}, within their "
            f"uncertainty, so Γ cannot be told from its mirror image in that circle. {_MIRROR_REMEDY}"
        )


def refuse_mirror_image(problem: Problem, found: StartValues) -> None:
    """Where a fit's alternative solution is its mirror image, every Γ off the circle would be a guess."""
    if problem.detectors > len(DETECTORS) or not found.ambiguous.any():  # two six-ports flag such points
        return
    image = mirrored(found.pairs, best_circle(problem)[0])
    if (mirror := found.ambiguous & (tangent.separation(image, found.alternative) < _SAME_JUNCTION)).any():
        raise InputError(
            f"at {format_bands(problem.frequency, mirror)} the mirror image of the junction, in the circle through "
            f"the known standards, fits the readings as well. {_MIRROR_REMEDY}"
        )
