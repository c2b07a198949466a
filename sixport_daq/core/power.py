"""The power that reaches a device and the power that it takes in, with their uncertainties."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.digits import decimals
from sixport_daq.core.errors import InputError

DB = 10 / np.log(10)  # decibels for a small relative change of power
RELATIVE = "Power is relative: the calibration has no power sensor, so only its changes at one frequency count."


@dataclass(frozen=True, eq=False)
class Power:
    """At the test port, or a two-port's port 1: numbers for one point, and arrays for many. NaN where it is unknown.

    Powers are in dBm, and their standard uncertainties in dB. Unless `absolute`, each frequency has an unknown offset.
    """

    incident: Any
    u_incident: Any
    absorbed: Any  # NaN unless it is above its own uncertainty, which |Γ| near or over 1 prevents
    u_absorbed: Any
    absolute: bool

    def __str__(self) -> str:
        if np.ndim(self.incident):
            return repr(self)
        pairs = ("incident", self.incident, self.u_incident), ("absorbed", self.absorbed, self.u_absorbed)
        return ", ".join(f"{name} {power_text(value, u, self.absolute)}" for name, value, u in pairs)


def power_text(value: float, uncertainty: float, absolute: bool) -> str:
    if not np.isfinite(value):
        return "unknown"
    places = decimals(uncertainty, 3)
    spread = f" ± {uncertainty:.{places}f}" if np.isfinite(uncertainty) else ""
    return f"{value:z.{places}f}{spread} {'dBm' if absolute else 'dB (relative)'}"


def power_of(incident: Array, gamma: Array, covariance: Array, variance: Array, cross: Array, absolute: bool) -> Power:
    """absorbed = incident (1 - |Γ|²), with `incident` (points,) in dBm and Γ's `covariance` (points, 2, 2).

    `variance` (points,) is that of ln incident, and `cross` (points, 2) its covariance with Re Γ and Im Γ.
    """
    with np.errstate(all="ignore"):
        share, slope = 1 - np.abs(gamma) ** 2, -2 * np.stack([gamma.real, gamma.imag], axis=-1)
        of_share = np.einsum("pi,pij,pj->p", slope, covariance, slope)
        of_share += 2 * np.einsum("pij,pji->p", covariance, covariance)  # second order, which is all at a match
        relative = np.sqrt(np.abs(variance + 2 * (slope * cross).sum(axis=-1) / share + of_share / share**2))
        known = (share > 0) & (relative < 1)
        absorbed = np.where(known, incident + 10 * np.log10(share), np.nan)
        return Power(incident, DB * np.sqrt(variance), absorbed, np.where(known, DB * relative, np.nan), absolute)


def power_columns(power: Power) -> tuple[Any, Any, Any, Any]:
    return power.incident, power.u_incident, power.absorbed, power.u_absorbed


def power_at(power: Power | None, rows: Any) -> Power | None:
    """At the points that a number, indices, a mask or a slice pick."""
    if power is None:
        return None
    incident, u_incident, absorbed, u_absorbed = (column[rows] for column in power_columns(power))
    return Power(incident, u_incident, absorbed, u_absorbed, power.absolute)


def joined_column(parts: Sequence[Any], counts: Sequence[int]) -> Array | None:
    """Numbers or arrays one after the other, with NaN for a part that has none."""
    if all(part is None for part in parts):
        return None
    return np.hstack([np.full(n, np.nan) if part is None else part for part, n in zip(parts, counts, strict=True)])


def joined_power(parts: Sequence[Power | None], counts: Sequence[int]) -> Power | None:
    if not (kinds := {part.absolute for part in parts if part}):
        return None
    if len(kinds) > 1:
        raise InputError("some of these points have absolute power, and some relative. Gather each kind by itself.")
    columns = zip(*(power_columns(part) if part else (None,) * 4 for part in parts), strict=True)
    incident, u_incident, absorbed, u_absorbed = (joined_column(column, counts) for column in columns)
    return Power(incident, u_incident, absorbed, u_absorbed, kinds.pop())
