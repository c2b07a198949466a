"""What a refresh found to have moved, in words."""

from dataclasses import dataclass

import numpy as np

from sixport_daq.calibration.applying.change import Change
from sixport_daq.calibration.fitting.law_drift import AMOUNTS, OF_SHAPE, RF_GAIN, VOLTAGE_GAIN, VOLTAGE_OFFSET
from sixport_daq.core.arrays import Array
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.readings import DETECTORS, DUAL_DETECTORS
from sixport_daq.core.units import format_frequency

_CLEAR = 4.0  # standard deviations, from which an amount is named
_MINOR = 0.1  # of the largest amount of its kind, below which it is not
_NAMED = 4  # detectors at most, for each kind
_LEAST_JUNCTION = 5e-4  # a smaller change may be what the earlier calibration smoothed away
_WORSE = 2.0  # times the median error, from which the worst frequency is named too


@dataclass(frozen=True, eq=False)
class Movement:
    """Since the full calibration. What the evidence did not loosen is 0."""

    amounts: Array  # (detectors, amounts) those of `law_drift`
    covariance: Array  # (detectors, amounts, detectors, amounts)
    overall: Array  # (detectors, amounts): the gain that each amount makes, as a mean over the detector's range
    maps: Array  # (frequencies, ports, 3) complex: half of ln of the factor on Γ, its shift, and a port's mismatch
    feed: Array  # (frequencies, states) ln of the factor on C3
    junction: float  # RMS, in `tangent` coordinates


def _clear(moved: Movement, kind: int | None) -> list[tuple[str, float]]:
    """Each detector whose amount stands out, the largest first. With no `kind`, that is its overall gain."""
    weights = moved.overall if kind is None else np.eye(AMOUNTS)[[kind] * len(moved.amounts)]
    amounts, contrast = (weights * moved.amounts).sum(axis=1), np.eye(len(weights))
    covariance = np.einsum("ia,iajb,jb->ij", weights, moved.covariance, weights)
    if kind in (None, RF_GAIN):  # only their ratios show, so they count from the detector that moved as most did
        contrast[:, np.abs(amounts[:, None] - amounts).sum(axis=1).argmin()] -= 1
    amounts, deviation = contrast @ amounts, np.sqrt(np.abs(np.diag(contrast @ covariance @ contrast.T)))
    clear = np.abs(amounts) > np.maximum(_CLEAR * deviation, _MINOR * np.abs(amounts).max())
    names = DETECTORS if len(amounts) == len(DETECTORS) else DUAL_DETECTORS
    return [(names[one], float(amounts[one])) for one in np.argsort(-np.abs(amounts)) if clear[one]]


def two_digits(value: float, sign: bool = False) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-", sign=sign)


def percent(logarithm: float) -> str:
    return f"{two_digits(100 * np.expm1(logarithm), sign=True)} %"


def offset_words(value: float, unit: str) -> str:
    factor, prefix = (1e9, "n") if unit == "W" else (1e6, "µ") if abs(value) < 1e-3 else (1e3, "m")
    return f"{two_digits(factor * value, sign=True)} {prefix}{unit}"


def _of_detectors(moved: Movement, unit: str) -> list[str]:
    # A gain is put before the detector only where that after it was free too, and the readings tell the two apart.
    both = bool(moved.amounts[:, VOLTAGE_GAIN].any())
    found, told_apart = [], both and dict(_clear(moved, RF_GAIN)).keys() >= dict(_clear(moved, None)).keys()
    for kind, words, worded in (
        (RF_GAIN, "RF gain", percent) if told_apart else (None, "overall gain" if both else "gain", percent),
        (VOLTAGE_GAIN, "voltage gain", percent),
        (VOLTAGE_OFFSET, "offset", lambda value: offset_words(value, unit)),
    ):
        if clear := _clear(moved, kind):
            listed = ", ".join(f"{name} {worded(amount)}" for name, amount in clear[:_NAMED])
            found.append(f"{words} of {listed}{', and others' * (len(clear) > _NAMED)}")
    if shape := [abs(amount) for kind in range(OF_SHAPE.start, OF_SHAPE.stop) for _, amount in _clear(moved, kind)]:
        found.append(f"the shape of the detectors' laws by {two_digits(100 * max(shape))} %, as with temperature")
    return found


def cable_words(maps: Array) -> list[str]:
    found = []
    for port, own in enumerate(maps.swapaxes(0, 1)):
        turn, loss, shift = (np.abs(part).max() for part in (2 * own[:, 0].imag, 2 * own[:, 0].real, own[:, 1:]))
        if (largest := max(turn, loss, shift)) > 2 * _MINOR * np.abs(maps).max():
            parts = (
                (turn, f"{two_digits(np.degrees(turn))}° in phase"),
                (loss, f"{two_digits(100 * loss)} % in magnitude"),
                (shift, f"{two_digits(shift)} in match"),
            )
            sizes = ", ".join(words for size, words in parts if size > 2 * _MINOR * largest)
            found.append(f"the cable or connector{f' of port {port + 1}' * (maps.shape[1] > 1)}, by up to {sizes}")
    return found


def movement_note(moved: Movement, change: Change, unit: str, chained: bool) -> Note:
    """`change` is from the calibration that was refreshed, which is `chained` if it is itself a refresh."""
    error, stated = float(np.median(change.error)), float(np.median(change.old_uncertainty))
    worst, measurand = int(change.error.argmax()), "S" if moved.maps.shape[1] > 1 else "Γ"
    size = f"{two_digits(error)} in {measurand}"
    if change.error[worst] > max(_WORSE * error, stated):
        size += f" ({two_digits(change.error[worst])} at {format_frequency(change.frequency[worst])})"
    ratio = f"{two_digits(error / stated)} times" if error > stated else "within"
    how_far = "had moved" if (change.error > change.old_uncertainty).any() else "had hardly moved"
    found = _of_detectors(moved, unit) + cable_words(moved.maps)
    if (feed := np.abs(moved.feed).max(initial=0)) > 2 * np.abs(moved.maps).max():
        found.append(f"the feed's states, by up to {two_digits(100 * feed)} %")
    if moved.junction >= _LEAST_JUNCTION:
        found.append(f"the junction or the detectors' match, by about {100 * moved.junction:.1g} %")
    what = f"What moved{' since the full calibration' * chained}: {'; '.join(found) or 'nothing that stands out'}."
    text = (
        f"he bench {how_far}: the old calibration was off by {size}, {ratio} its uncertainty of {two_digits(stated)}. "
        + what
    )
    return Note(f"t{text}", f"T{text}", NoteKind.DRIFT)
