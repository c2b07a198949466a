"""Mains hum: one voltage on all channels, which is new in each row. Readings do not show its frequency.

It is noise, but common to the channels. In units of each channel's own noise it is h d, where h has the variance 1 and
d = hum / noise. A row's errors then have the covariance 1 + d dᵀ, and its spare equations show some of h.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array, outer
from sixport_daq.core.curve import Curve
from sixport_daq.core.law import Law
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.units import with_prefix

REMEDY = "average over whole mains periods (see `sixport check`), and look for a ground loop"
FEWEST_DARK, ENOUGH_DARK = 4, 8  # rows that can show it, and that would show any that matters
_FALSE_ALARM = 1e-4
_SLOW_BEAT = 4.0  # the most variance about the mean, over that of the changes; more is drift
_OUTLYING = 4.0, 10.0  # times the median, of a change's own and of its common part


class DarkNoise(NamedTuple):
    """RMS, in the readings' unit."""

    hum: float  # 0 unless it is clearly there, and more than the channels' own noise
    own: float


def _chance(ratio: float, changes: int, channels: int) -> float:
    """Of so high a ratio of variances with no hum. Neighbouring changes share a row, and count for less."""
    from scipy.special import fdtrc

    return float(fdtrc(2 * changes / 3, (channels - 1) * 2 * changes / 3, ratio))


def dark_noise(dark: Array) -> DarkNoise:
    """From the changes between successive (rows, channels) dark readings, which a drift of the offsets hardly enters.

    A change's mean over k channels has the variance hum² + own² / k, and the scatter about that mean is own².
    """
    if len(dark) < FEWEST_DARK:
        return DarkNoise(0.0, 0.0)
    changes, k = np.diff(dark, axis=0) / np.sqrt(2), dark.shape[1]
    parts = changes.std(axis=1, ddof=1), np.abs(changes.mean(axis=1))
    # A burst, a filter's tail and a step of the offsets are few, and far from the others.
    usual = (parts[0] <= _OUTLYING[0] * np.median(parts[0])) & (parts[1] <= _OUTLYING[1] * np.median(parts[1]))
    own, common = (float(np.mean(part[usual] ** 2)) for part in parts) if usual.any() else (0.0, 0.0)
    hum = common - own / k
    if not (hum > own > 0 and _chance(k * common / own, int(usual.sum()), k) < _FALSE_ALARM):
        return DarkNoise(0.0, float(np.sqrt(own)))
    # Rows at a steady pace beat with the mains, and their changes are then too large or too small.
    sound = dark[np.append(usual, True) & np.append(True, usual)]
    about_mean = sound.mean(axis=1).var(ddof=1) - own / k if len(sound) >= FEWEST_DARK else hum
    return DarkNoise(float(np.sqrt(np.clip(about_mean, hum / 2, _SLOW_BEAT * hum))), float(np.sqrt(own)))


def own_floor(laws: tuple[Law, ...]) -> float:
    """The RMS of the detectors' noise floors. Less hum than that is not worth telling from them."""
    return float(np.sqrt(np.mean([law.floor**2 for law in laws])))


def with_hum(laws: tuple[Law, ...], hum: float) -> tuple[Law, ...]:
    return tuple(replace(law, hum=float(hum)) for law in laws)


def with_todays_hum(laws: tuple[Law, ...], dark: Array) -> tuple[Law, ...]:
    """Laws of an earlier day, with the hum that these (rows, detectors) dark readings show, if they can tell."""
    hum, own = dark_noise(dark)
    if not hum:
        return with_hum(laws, 0.0) if len(dark) >= ENOUGH_DARK and 0 < own < laws[0].hum else laws
    # Hum is never quite the same on all channels, and the rest is part of their own noise.
    return tuple(replace(law, hum=hum, floor=max(law.floor, own * law.has_offset)) for law in laws)


def whole_sigma(curves: Curve) -> Array:
    """(rows, detectors): the powers' noise with the hum in it, for those who take the channels as independent."""
    return np.asarray(np.hypot(curves.sigma, curves.law.hum * curves.slope) if curves.law.hum else curves.sigma).T


def whitening(d: Array) -> Array:
    """(..., channels, channels) (1 + d dᵀ)^(-1/2), for d (..., channels)."""
    root = np.sqrt(1 + (d**2).sum(axis=-1))[..., None, None]
    return np.asarray(np.eye(d.shape[-1]) - outer(d) / (root * (1 + root)))


def hum_size(hum: float, laws: tuple[Law, ...]) -> str:
    """Readings that are linear in the power need not be in volts."""
    if laws[0].is_linear:
        return f"{hum / own_floor(laws):.0f} times their own noise"
    return f"{with_prefix(hum, 'V', 2)} RMS"


def hum_notes(laws: tuple[Law, ...]) -> list[str]:
    if not laws[0].hum:
        return []
    finding = f"likely mains hum: {hum_size(laws[0].hum, laws)} on all channels alike"
    text = (
        f"{finding}. What the readings show of it is taken out, and the rest is in the uncertainty. Better: {REMEDY}."
    )
    return [Note(text, f"L{finding[1:]}. {REMEDY[0].upper()}{REMEDY[1:]}.", NoteKind.HUM, REMEDY)]
