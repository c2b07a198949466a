"""What a user may know of the junction and the detectors without reading any standard."""

from dataclasses import dataclass, replace

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError

MISMATCH = 0.06  # of each detector's Re Γ and Im Γ, which neither S-parameters nor curves show
_OTHER_BUILD = 0.05  # of Re and Im of each S-parameter, by which two builds of one board may differ


@dataclass(frozen=True, eq=False)
class GivenJunction:
    """Either `s` or `pairs`. Uncertainties are those of each real and each imaginary part."""

    name: str  # for messages
    frequency: Array | None  # (points,) rising; None for constants that state none, which have one point
    s: Array | None = None  # (points, 6, 6) at 50 Ω: generator, DUT, D3, D4, D5, D6
    s_uncertainty: Array | None = None  # (6, 6); large for an entry that was not measured, and is given as 0
    pairs: Array | None = None  # (points, 4, 2)
    pair_uncertainty: float = 0.0  # relative to the larger of each pair
    notes: tuple[str, ...] = ()  # what was assumed
    plane_uncertainty: float = 0.0  # radians by which the way to the DUT may turn Γ, as in a design that was built
    port_2: "GivenJunction | None" = None  # a dual six-port's other junction, if it is given too

    def on_each(self, ports: int) -> tuple["GivenJunction", ...]:
        """One that serves two ports was measured on at most one of them."""
        if self.port_2:
            return self, self.port_2
        if ports > 1 and self.s_uncertainty is not None:
            return (replace(self, s_uncertainty=np.maximum(self.s_uncertainty, _OTHER_BUILD)),) * ports
        return (self,) * ports

    @property
    def assumed(self) -> str:
        if self.s is None:
            return f"constants that are right within {self.pair_uncertainty:g}"
        return f"detectors with a return loss of about {-20 * np.log10(np.sqrt(2) * MISMATCH):.0f} dB"


@dataclass(frozen=True, eq=False)
class GivenCurves:
    """Each detector's reading against the power at its input."""

    name: str  # for messages
    power: Array  # (rows,) W; 0 for a dark reading
    values: Array  # (rows, detectors) in `unit`, NaN where a detector has none
    unit: str  # "V" or "W"
    frequency: Array  # (rows,) Hz, NaN if not stated
    shared: bool = False  # one curve, such as a data sheet's, stands for all four detectors

    def for_detectors(self, count: int) -> "GivenCurves":
        """Four curves that serve eight detectors are no longer each one's own."""
        times = count // self.values.shape[1]
        return replace(self, values=np.tile(self.values, times), shared=self.shared or times > 1)

    def beside(self, other: "GivenCurves") -> "GivenCurves":
        """These for port 1's detectors, and the `other` for port 2's."""
        if other.unit != self.unit:
            raise InputError(f"{self.name} is in {self.unit}, and {other.name} in {other.unit}. Give both in one kind.")
        rows, detectors = self.values.shape
        values = np.full((rows + len(other.values), 2 * detectors), np.nan)
        values[:rows, :detectors], values[rows:, detectors:] = self.values, other.values
        power, frequency = np.append(self.power, other.power), np.append(self.frequency, other.frequency)
        return GivenCurves(
            f"{self.name} and {other.name}", power, values, self.unit, frequency, self.shared or other.shared
        )


@dataclass(frozen=True, eq=False)
class Given:
    junction: GivenJunction | None = None
    curves: GivenCurves | None = None
