"""Whether a probe's standards can calibrate it, whether they are what they are called, and where its size suits."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np

from sixport_daq.applications.liquids import NAMES, Reference, reference
from sixport_daq.applications.probe import LARGEST, Assumed, Probe, Solution, calibrated, most_distinct, solved
from sixport_daq.core.arrays import Array, abs2, evenly
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import Flag

_CLOSE = 0.1  # permittivities that differ by less than this share count as one
_MOST_NOISE = 0.03  # of a difference in Γ
_NOISY = 0.1  # of |ε|
_CHANCE = 1e-4  # that sound standards disagree by more than the limit
_MANY = 0.1  # of the points, at which a disagreement is the standards' and not a glitch
_TRIED = 24  # frequencies at which other names are tried


def _alike(one: Reference, other: Reference) -> bool:
    if one.is_short or other.is_short:
        return one.is_short == other.is_short
    return bool((np.abs(one.value - other.value) < _CLOSE * np.abs(one.value)).all())


def _first_alike(references: Sequence[Reference]) -> tuple[Reference, Reference] | None:
    """Two that are alike, if no three are distinct."""
    if any(not any(_alike(*two) for two in combinations(three, 2)) for three in combinations(references, 3)):
        return None
    return next(two for two in combinations(references, 2) if _alike(*two))


def _same(gamma: Array, one: int, other: int, third: int, drift: Array) -> bool:
    """Whether two terminations differ only by noise and drift, even at the highest frequencies."""
    upper = slice(len(gamma) * 3 // 4 if len(gamma) > 40 else -10, None)
    apart, far = (gamma[upper, one] - gamma[upper, end] for end in (other, third))
    # Their ratio is smooth, unless it is noise. But a mismatch makes it ripple, so they must be close as well.
    noise = len(apart) > 8 and np.median(np.abs(apart / far)) < np.median(np.abs(np.diff(apart / far, 2)))
    return bool(np.median(np.abs(apart) / (_MOST_NOISE if noise else 5 * drift[upper] + 1e-9)) < 1)


def refuse_alike(gamma: Array, references: Sequence[Reference], files: Sequence[str], drift: Array) -> None:
    if two := _first_alike(references):
        raise InputError(
            f"the standards {two[0].name} and {two[1].name} are too alike: their permittivities are within "
            f"{_CLOSE:.0%}. Three must differ, as short, air and water do."
        )
    base = most_distinct(gamma[:, :-1])
    turns = sorted((np.roll(base, turn) for turn in range(3)), key=lambda t: np.abs(np.diff(gamma[:, t[:2]])).sum())
    for i, j, k in turns:
        if _same(gamma, i, j, k, drift):
            raise InputError(
                f"the standards {references[i].name} and {references[j].name} are too alike: {files[i]} and {files[j]} "
                "differ by no more than noise. Check that these are the right files, and that the probe touched each. "
                "If so, it is too small for this band."
            )
    for i, j, _ in turns:
        if references[i].is_short and _same(gamma, i, -1, j, drift):
            raise InputError(f"{files[-1]} is the same as the short, and so has no permittivity. Check that file.")


def disagreeing(probe: Probe, solution: Solution) -> Array:
    """(points,) where the standards cannot all be right."""
    from scipy.special import chdtri

    references, freedom = probe.references, max(2 * (len(probe.references) - 3), 1)
    # Without a short, only a Γ that bends shows the capacitance.
    shown = (
        any(one.is_short for one in references) or np.median(np.abs(probe.gamma - probe.gamma[:, :1]).max(axis=1)) > 0.5
    )
    return np.asarray((solution.misfit > chdtri(freedom, _CHANCE) / freedom) | (shown and not probe.is_capacitive))


def is_failure(wrong: Array) -> bool:
    return bool(wrong.sum() > max(_MANY * len(wrong), min(6, len(wrong) / 2)))


def doubts(probe: Probe, solution: Solution) -> list[tuple[Flag, Array, str]]:
    """A flag, the points that get it, and the words, with {} for their frequencies."""
    value, errors, large = solution.value, solution.errors, probe.largeness > LARGEST
    noise = np.sqrt(sum(abs2(errors[source]).sum(axis=1) for source in ("noise", "instrument", "repeatability")))
    loss = np.sqrt(sum((part.imag**2).sum(axis=1) for part in errors.values()))
    noisy = (noise > _NOISY * np.abs(value)) & ~large
    small = np.abs(probe.size[:, 0] * value) < 1  # the sample's admittance is below an eighth of the line's
    return [
        (Flag.OUTSIDE_LAW, large, "the probe is too large at {}: it radiates. Use a thinner one there."),
        (Flag.NOISY, noisy & small, "the probe is too small at {}: noise is over a tenth of ε. Use a wider one there."),
        (Flag.NOISY, noisy & ~small, "noise is over a tenth of ε at {}. Average more."),
        (Flag.DISAGREE, value.imag > 4 * loss, "the loss is negative at {}. Check the standards, and the cable."),
        (Flag.NO_VALUE, np.isnan(value), "no permittivity gives the sample's Γ at {}."),
    ]


def _explanations(
    references: list[Reference], files: Sequence[str], others: list[Reference]
) -> Iterator[tuple[str, dict[int, Reference]]]:
    """Words, and what each file would then hold."""
    named = dict(enumerate(references))
    for i, j in combinations(named, 2):
        words = f"{references[i].name} and {references[j].name} were swapped. Check {files[i]} and {files[j]}."
        yield words, named | {i: references[j], j: references[i]}
    for i in named if len(named) > 3 else ():
        for other in others:
            yield f"{files[i]} is {other.name}, not {references[i].name}. Check that file.", named | {i: other}


def diagnosis(probe: Probe, assumed: Assumed, files: Sequence[str], celsius: float | None) -> str:
    """Tries other names for the files, and leaves each out, until the standards agree."""
    rows = evenly(len(probe.frequency), _TRIED)
    frequency, references, others = probe.frequency[rows], [one.at(rows) for one in probe.references], []
    for name in NAMES:
        with suppress(InputError):  # a liquid needs the temperature
            others.append(reference(name, frequency, celsius))

    def misfit(held: dict[int, Reference], gamma: Array = probe.gamma) -> float:
        if _first_alike([*held.values()]):
            return np.inf
        kept = rows[:, None], np.array([*held, -1])
        other = calibrated(frequency, gamma[kept], [*held.values()])
        errors = Assumed(assumed.noise[kept], assumed.instrument[kept], assumed.repeatability[rows], assumed.kelvin)
        solution = solved(other, errors)
        sound = other.is_capacitive and not is_failure(disagreeing(other, solution))
        return float(solution.misfit.mean()) if sound else np.inf

    named = dict(enumerate(references))
    tried = [(misfit(held), words) for words, held in _explanations(references, files, others)]
    tried.append((misfit(named, probe.gamma.conj()), "the phase has the wrong sign. It must fall along a cable."))
    for i in named if len(named) > 4 and min(tried)[0] == np.inf else ():
        words = f"{references[i].name} is left out. Check its temperature, and look for a bubble at the tip."
        tried.append((misfit({j: one for j, one in named.items() if j != i}), words))
    if found := [words for value, words in sorted(tried) if value < min(tried)[0] + 2]:
        return "They agree if " + " Or if ".join(found)
    fifth = " A fifth standard would show which is wrong." * (len(named) == 4)
    large = " The probe may also be too large for this band." * bool(probe.largeness.max() > LARGEST)
    return f"Check their names and temperature, and look for a bubble, a poor short or a moved cable.{large}{fifth}"
