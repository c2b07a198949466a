"""One calibration standard: the keys that define it, and its Γ by the offset model."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from sixport_daq.calibration.known.foreign_kits import loss_from_decibels
from sixport_daq.calibration.known.identity import Identity
from sixport_daq.calibration.known.medium import CUTOFF_OR_THE_KITS, OHMS_OR_THE_KITS, Medium
from sixport_daq.core.arrays import Array
from sixport_daq.core.media import guide_frequency
from sixport_daq.core.units import LIGHT_SPEED
from sixport_daq.files.toml import in_unit

DEFAULT_UNCERTAINTY = 0.005
_UNKNOWN_THRU = 0.25  # the uncertainty from which a thru is any reciprocal two-port
_LINE_TOLERANCE = 0.01  # of a line's `offset_z0`, where its uncertainty is not stated

_WAY_KEYS = {"offset_delay", "offset_length", "offset_loss", "cutoff"}
_OFFSET_KEYS = _WAY_KEYS | {"offset_z0"}
_KEYS_OF_KIND = {
    "short": _OFFSET_KEYS | {"l0", "l1", "l2", "l3"},
    "open": _OFFSET_KEYS | {"c0", "c1", "c2", "c3"},
    "load": _OFFSET_KEYS | {"resistance", "power_uncertainty"},
    "data": {"file", "power_uncertainty"},
    "unknown": {"power_uncertainty"},
    "thru": _OFFSET_KEYS | {"offset_z0_uncertainty", "file"},
    "line": _OFFSET_KEYS | {"offset_z0_uncertainty"},
    "reflect": _WAY_KEYS | {"like"},
}
TWO_PORTS = ("thru", "line")
DUAL_KINDS = (*TWO_PORTS, "reflect")  # which only a dual six-port uses


class Standard(Identity):
    """One `[standards.NAME]` table, in SI units."""

    medium: Medium = Field(Medium(), exclude=True)  # the kit's
    kind: Literal["short", "open", "load", "data", "unknown", "thru", "line", "reflect"]
    like: Literal["short", "open"] = "short"  # a reflect
    uncertainty: float = Field(DEFAULT_UNCERTAINTY, ge=0, le=1)
    power_uncertainty: Annotated[float, in_unit("dB"), Field(ge=0, le=3)] | None = None  # only a power sensor has one
    verification: bool = False
    file: str = ""
    behind: Annotated[tuple[str, ...], BeforeValidator(lambda names: [names] if isinstance(names, str) else names)] = ()
    offset_delay: Annotated[float, in_unit("s")] = 0.0
    offset_length: Annotated[float, in_unit("m")] = 0.0
    offset_z0: Annotated[float, Field(gt=0), OHMS_OR_THE_KITS] = Field(None, validate_default=True)
    offset_z0_uncertainty: Annotated[float, in_unit("ohm"), Field(ge=0, le=10)] | None = None
    offset_loss: Annotated[float, in_unit("ohm/s"), Field(ge=0), BeforeValidator(loss_from_decibels)] = 0.0
    cutoff: Annotated[float, CUTOFF_OR_THE_KITS] = Field(None, validate_default=True)
    resistance: Annotated[float, Field(ge=0), OHMS_OR_THE_KITS] = Field(None, validate_default=True)
    c0: Annotated[float, in_unit("F")] = 0.0
    c1: Annotated[float, in_unit("F/Hz")] = 0.0
    c2: Annotated[float, in_unit("F/Hz^2")] = 0.0
    c3: Annotated[float, in_unit("F/Hz^3")] = 0.0
    l0: Annotated[float, in_unit("H")] = 0.0
    l1: Annotated[float, in_unit("H/Hz")] = 0.0
    l2: Annotated[float, in_unit("H/Hz^2")] = 0.0
    l3: Annotated[float, in_unit("H/Hz^3")] = 0.0

    @model_validator(mode="after")
    def _keys_suit_kind(self) -> Self:
        common = {"kind"} if self.kind == "unknown" else {"kind", "uncertainty", "verification", "behind"}
        if foreign := sorted(
            self.model_fields_set - {"medium", *Identity.model_fields} - common - _KEYS_OF_KIND[self.kind]
        ):
            raise ValueError(f"{', '.join(foreign)} cannot be used with kind = {self.kind!r}. Remove it.")
        if self.kind == "data" and not self.file:
            raise ValueError("a data standard needs `file`, the name of a Touchstone file beside the kit.")
        if self.file and self.model_fields_set & _OFFSET_KEYS:
            raise ValueError("give a `file` or an offset, not both.")
        if self.kind == "line" and not self.delay:
            raise ValueError("a line needs its `offset_delay` or `offset_length`. A rough one will do.")
        if self.offset_z0_uncertainty is not None and not self.states_impedance:
            raise ValueError('offset_z0_uncertainty needs the impedance that it is of, like offset_z0 = "50 ohm".')
        if self.offset_z0_uncertainty is not None and self.verification:
            raise ValueError("a check is judged by its `uncertainty` alone. Count offset_z0_uncertainty into that.")
        if self.states_impedance and not self.delay:
            raise ValueError("a thru with no length has no impedance. Give `offset_z0` to the lines.")
        if self.kind == "reflect" and "like" not in self.model_fields_set:
            raise ValueError('a reflect needs like = "short" or like = "open", whichever it is nearer to.')
        if self.behind and self.kind in DUAL_KINDS:
            raise ValueError(f"a {self.kind} cannot be behind a length. Give its `offset_delay` instead.")
        if self.is_sensor and (self.behind or self.verification):
            raise ValueError("a power sensor must be on the test port itself. Remove `behind` or `verification`.")
        if self.behind and self.verification:
            raise ValueError("a length is only roughly known, so a standard behind one cannot verify. Remove one key.")
        if self.behind and not self.uncertainty:
            raise ValueError("no length is perfectly matched. Give a standard behind one an uncertainty above 0.")
        if self.offset_delay and self.offset_length:
            raise ValueError("give offset_delay or offset_length, not both.")
        if self.cutoff and self.offset_loss:
            raise ValueError('offset_loss models coaxial lines only. For lossy waveguide use kind = "data".')
        return self

    def is_same(self, other: "Standard") -> bool:
        """Whether it is the same piece with the same definition, whatever its papers."""
        serials = {self.serial, other.serial} - {""}
        mine, theirs = (one.model_copy(update=vars(Identity())) for one in (self, other))
        return len(serials) < 2 and vars(mine) == vars(theirs)

    @property
    def delay(self) -> float:
        """One way, at the speed of light."""
        return self.offset_delay + self.offset_length / LIGHT_SPEED

    @property
    def is_sensor(self) -> bool:
        return self.power_uncertainty is not None

    @property
    def rough_line(self) -> bool:
        """The TRL method's, whose S21 the calibration finds."""
        return self.kind == "line" and "uncertainty" not in self.model_fields_set

    @property
    def unknown_thru(self) -> bool:
        """The SOLR method's, whose S-parameters the calibration finds. Its definition gives only the sign of S21."""
        return self.kind == "thru" and self.uncertainty >= _UNKNOWN_THRU

    @property
    def states_delay(self) -> bool:
        return bool(self.model_fields_set & {"offset_delay", "offset_length", "file"})

    @property
    def uniform_line(self) -> bool:
        """Whether it is a piece of line, or no length at all, that other lines can be compared with."""
        return self.kind in TWO_PORTS and not self.file and not self.unknown_thru

    @property
    def states_impedance(self) -> bool:
        return self.kind in TWO_PORTS and "offset_z0" in self.model_fields_set

    @property
    def step(self) -> float:
        """ρ: the reflection of the offset's impedance."""
        return (self.offset_z0 - self.medium.z0) / (self.offset_z0 + self.medium.z0)

    @property
    def step_uncertainty(self) -> float:
        stated, z0 = self.offset_z0_uncertainty, self.medium.z0
        return (_LINE_TOLERANCE * self.offset_z0 if stated is None else stated) * 2 * z0 / (self.offset_z0 + z0) ** 2

    def phase_rate(self, frequency: Array) -> Array:
        """Radians for each second of the offset's delay."""
        return np.asarray(2 * np.pi * guide_frequency(frequency, self.cutoff))

    def transmission(self, frequency: Array) -> Array:
        """Of the offset, one way, in its own impedance."""
        skin, phase = np.sqrt(frequency / 1e9) * self.offset_loss, self.delay * self.phase_rate(frequency)
        return np.asarray(np.exp(-1j * phase - (1 + 1j) * skin * self.delay / (2 * self.offset_z0)))

    def modelled_gamma(self, frequency: Array) -> Array:
        """The data sheets' offset model: a termination behind a lossy line, or behind a waveguide."""
        omega, skin = 2 * np.pi * frequency, np.sqrt(frequency / 1e9) * self.offset_loss
        line = self.offset_z0 + (1 - 1j) * skin / (2 * omega)
        if self.kind == "open" or self.like == "open":  # as an admittance, so that no capacitance is no special case
            admittance = 1j * omega * np.polyval([self.c3, self.c2, self.c1, self.c0], frequency)
            end = (1 - admittance * line) / (1 + admittance * line)
        else:
            inductance = np.polyval([self.l3, self.l2, self.l1, self.l0], frequency)
            ohms = self.resistance if self.kind == "load" else 1j * omega * inductance
            end = (ohms - line) / (ohms + line)
        seen, step = end * self.transmission(frequency) ** 2, (line - self.medium.z0) / (line + self.medium.z0)
        return np.asarray((step + seen) / (1 + step * seen))
