"""The parts of a matching network, and what a chain of them makes of a load's Γ.

At each plane the voltage and the current, in units of the reference impedance, are v = 1 + Γ and i = 1 - Γ. A part in
series adds z i to v, one in shunt adds y v to i, and a line of the angle θ turns them:
(v, i) -> (v cos θ + j i sin θ, i cos θ + j v sin θ).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.media import guide_frequency
from sixport_daq.core.units import LIGHT_SPEED, with_prefix

SERIES, SHUNT, STUBS = ("series L", "series C"), ("shunt L", "shunt C"), ("open stub", "shorted stub")
LINE = "line"
# Small parts are sold, and short lines cut, to a fixed tolerance: that of a part of this size.
_SMALL = {"H": 2e-9, "F": 2e-12, "m": 20e-3}
_LEAST = {"H": 0.5e-9, "F": 0.2e-12, "m": 1e-3}  # below this, pads and joints are as large as the part
_STRAY = {"H": 0.1e-12, "F": 0.4e-9}  # a chip inductor's own capacitance, and a chip capacitor's own inductance
_MOST_OHMS, _LONGEST, _FEW_DEGREES = 2000.0, 10.0, 10.0
Kinds = tuple[str, ...]  # from the load outwards
Values = Sequence[Array | float] | Array  # one for each part, in henries, farads or metres


def unit_of(kind: str) -> str:
    return {"L": "H", "C": "F"}.get(kind[-1], "m")


@dataclass(frozen=True)
class Part:
    """`value` is the one to fit, in the `unit` H, F or m. `exact` is the best one if any value could be had."""

    kind: str  # series L, series C, shunt L, shunt C, line, open stub or shorted stub
    value: float
    unit: str
    exact: float
    tolerance: float  # either way, in the unit
    degrees: float | None  # of a line or a stub, in the middle of the band

    def amount(self, value: float) -> str:
        if self.unit == "m":
            return f"{float(f'{value:.4g}') * 1e3:g} mm"
        least, unit = (1e-9, "nH") if self.unit == "H" else (1e-12, "pF")  # catalogues have no pH and no fF
        return f"{value / least:.3g} {unit}" if value < least else with_prefix(value, self.unit, 3)

    def __str__(self) -> str:
        return f"{self.kind} {self.amount(self.value)}" + ("" if self.degrees is None else f" ({self.degrees:.1f}°)")

    def obstacle(self, frequency: float) -> str:
        """Why it would not work as computed, if so."""
        omega = 2 * np.pi * frequency
        if self.value < _LEAST[self.unit] and self.kind != LINE and (self.degrees or 0) < _FEW_DEGREES:
            return f"{self.amount(self.value)} is too small to build"
        if self.unit == "m":
            return f"{self.value:.3g} m of line is too long to be lossless" * (self.value > _LONGEST)
        if omega**2 * self.value * _STRAY[self.unit] > 1:
            return f"{self.amount(self.value)} is likely past its self-resonance"
        ohms = omega * self.value if self.unit == "H" else 1 / (omega * self.value)
        return f"{self.amount(self.value)} is {with_prefix(ohms, 'Ω', 2)}, which strays upset" * (ohms > _MOST_OHMS)


@dataclass(frozen=True)
class Stock:
    """What networks are built from. Lines are lossless and of the impedance `z0`; Q holds at all frequencies."""

    z0: float
    tolerance: float  # relative, as is the next
    length_tolerance: float
    inductor_q: float
    capacitor_q: float
    velocity_factor: float
    cutoff: float  # of a waveguide, in which only a shorted stub can be built; else 0

    @property
    def is_lossy(self) -> bool:
        return min(self.inductor_q, self.capacitor_q) < np.inf

    def has(self, kinds: Kinds) -> bool:
        return not self.cutoff or kinds == (LINE, "shorted stub")

    def wavelength(self, frequency: float) -> float:
        return LIGHT_SPEED * self.velocity_factor / float(guide_frequency(frequency, self.cutoff))

    def play(self, kind: str, value: Array | float) -> Array:
        """How far the value may be off, either way."""
        unit = unit_of(kind)
        small = _SMALL[unit] / (10 if self.cutoff else 1)  # a guide is machined
        return np.asarray(np.maximum(value, small) * (self.length_tolerance if unit == "m" else self.tolerance))

    def states(
        self, kinds: Kinds, values: Values, frequency: Array, gamma: Array, share: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """(v, i) before the network, with only a `share` of its last part. All arrays broadcast."""
        v, i, omega = 1 + gamma, 1 - gamma, 2 * np.pi * frequency
        for number, (kind, value) in enumerate(zip(kinds, values, strict=True), 1):
            taken, unit = share if number == len(kinds) else 1.0, unit_of(kind)
            if unit == "m":
                angle = 2 * np.pi * guide_frequency(frequency, self.cutoff) / LIGHT_SPEED / self.velocity_factor * value
                if kind == LINE:
                    cos, sin = np.cos(taken * angle), 1j * np.sin(taken * angle)
                    v, i = v * cos + i * sin, i * cos + v * sin
                    continue
                added: Array = 1j * np.tan(angle if kind == "open stub" else angle - np.pi / 2)
            else:  # z = ωL (j + 1/Q) / Z0, and y = ωC (j + 1/Q) Z0
                scale, q = (1 / self.z0, self.inductor_q) if unit == "H" else (self.z0, self.capacitor_q)
                own = omega * value * scale * (1j + 1 / q)
                added = own if kind in ("series L", "shunt C") else 1 / own
            v, i = (v + taken * added * i, i) if kind in SERIES else (v, i + taken * added * v)
        return v, i

    def reflection(
        self, kinds: Kinds, values: Values, frequency: Array, gamma: Array, share: Array | float = 1.0
    ) -> Array:
        v, i = self.states(kinds, values, frequency, gamma, share)
        return np.asarray((v - i) / (v + i))

    def dissipation(self, kinds: Kinds, values: Values, frequency: Array, gamma: Array) -> Array:
        """In dB: the power that enters the network, Re v i*, over that which enters the load, 1 - |Γ|²."""
        v, i = self.states(kinds, values, frequency, gamma)
        return np.asarray(10 * np.log10((v * i.conj()).real / (1 - np.abs(gamma) ** 2)))

    def worst(self, kinds: Kinds, values: Values, frequency: Array, outline: Array) -> Array:
        """The largest |Γ| (..., frequencies) of any parts within tolerance, and any load within the `outline`.

        That is a polygon (corners, frequencies), and each value a number or (..., 1, 1). The loads that give less than
        some |Γ| fill a disc, and a lossless part's reactances an interval, so the largest lies at a corner of all.
        """
        largest = np.zeros(1)
        for signs in product((-1, 0, 1), repeat=len(kinds)):
            moved = [
                np.maximum(value + sign * self.play(kind, value), 1e-6 * value)
                for kind, value, sign in zip(kinds, values, signs, strict=True)
            ]
            largest = np.maximum(largest, np.abs(self.reflection(kinds, moved, frequency, outline)).max(axis=-2))
        return np.asarray(np.fmin(largest, 1))  # an outline may cross the chart's rim, but a passive load does not
