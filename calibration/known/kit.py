"""Calibration standards and their definitions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, field_validator, model_validator

from sixport_daq import config
from sixport_daq.calibration.known.foreign_kits import is_75_ohm, loss_from_decibels, read_foreign_kit
from sixport_daq.calibration.known.identity import Identity
from sixport_daq.calibration.known.lengths import Length
from sixport_daq.calibration.known.medium import CUTOFF_OR_THE_KITS, OHMS_OR_THE_KITS, Medium, in_kits_medium
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest, warn
from sixport_daq.core.foreign import Frequency, in_hertz
from sixport_daq.core.interpolate import Resampler
from sixport_daq.core.media import check_nominal, guide_frequency, parse_cutoff
from sixport_daq.core.readings import check_name
from sixport_daq.core.references import referred
from sixport_daq.core.results import FAR_ABOVE_ONE
from sixport_daq.core.units import LIGHT_SPEED, format_frequency, with_prefix
from sixport_daq.files.storage import PathLike
from sixport_daq.files.toml import in_unit, read_toml
from sixport_daq.files.touchstone import SParameters, read_touchstone

DEFAULT_UNCERTAINTY = 0.005
_UNKNOWN_THRU = 0.25  # the uncertainty from which a thru is any reciprocal two-port
_ISOLATED = 0.01  # the most |S21| of two one-port standards in one file
_SAME_GUIDE = 1e-3  # relative, between cut-offs that were rounded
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
# Real kits lie well inside these magnitudes; a value outside has most likely lost or gained a prefix.
_PLAUSIBLE = {
    "offset_delay": (2e-13, 1e-8, "s"),
    "offset_length": (5e-5, 2.0, "m"),
    "offset_loss": (5e7, 3e11, "ohm/s"),
    "offset_z0": (5, 500, "ohm"),
    "cutoff": (1e8, 2e12, "Hz"),
    "resistance": (0.1, 2e4, "ohm"),
    "c0": (2e-16, 3e-12, "F"),
    "c1": (1e-29, 3e-23, "F/Hz"),
    "c2": (1e-39, 1e-32, "F/Hz^2"),
    "c3": (1e-50, 1e-42, "F/Hz^3"),
    "l0": (1e-14, 1.5e-9, "H"),
    "l1": (1e-26, 1e-19, "H/Hz"),
    "l2": (1e-36, 1e-28, "H/Hz^2"),
    "l3": (1e-46, 1e-38, "H/Hz^3"),
}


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


class _KitFile(Identity):
    name: str = ""
    repeatability: float = Field(0.0, ge=0, le=0.1)
    shared_uncertainty: float = Field(0.0, ge=0, le=1)
    z0: Annotated[float, in_unit("ohm"), Field(ge=1, le=1000)] = Medium().z0
    cutoff: Annotated[float, BeforeValidator(parse_cutoff)] = 0.0
    standards: dict[str, Annotated[Standard, BeforeValidator(in_kits_medium)]] = Field(min_length=1, max_length=64)
    lengths: dict[str, Annotated[Length, BeforeValidator(in_kits_medium)]] = Field({}, max_length=8)

    @field_validator("standards")
    @classmethod
    def _usable_names(cls, standards: dict[str, Standard]) -> dict[str, Standard]:
        for name in standards:
            check_name(name)
        return standards

    @model_validator(mode="after")
    def _lengths_exist(self) -> Self:
        for name, standard in self.standards.items():
            for length in set(standard.behind) - self.lengths.keys():
                advice = suggest(length, self.lengths) if self.lengths else f"Add a table [lengths.{length}]."
                raise ValueError(f"standards.{name} is behind {length!r}, and there is no such length. {advice}")
        return self


def _kit_file(path: PathLike) -> PathLike:
    if not re.fullmatch(r"[\w-]+", name := str(path)) or Path(path).is_file():
        return path
    built_in = {file.stem: file for file in Path(config.__file__).with_name("kits").glob("*.toml")}
    if name.lower() not in built_in:
        raise InputError(f"{name} is no file, and no built-in kit. {suggest(name, sorted(built_in))}")
    return built_in[name.lower()]


def _warn_of_slips(path: PathLike, file: _KitFile) -> None:
    for name, standard in file.standards.items():
        for key, (low, high, unit) in _PLAUSIBLE.items():
            low, high = (end * (file.z0 / Medium().z0 if unit == "ohm" else 1) for end in (low, high))
            if (value := getattr(standard, key)) and not low <= abs(value) <= high:
                warn(
                    f"{path}: standards.{name}.{key} is {with_prefix(value, unit)}, and real standards have "
                    f"{with_prefix(low, unit)} to {with_prefix(high, unit)}. Check the unit's prefix."
                )
        if standard.kind == "open" and standard.cutoff:
            warn(f"{path}: standards.{name} is an open, and an open waveguide radiates. Use an offset short.")
    loads = [one.resistance for one in file.standards.values() if one.kind == "load" and not one.verification]
    if is_75_ohm(loads) and "z0" not in file.model_fields_set:
        warn(
            f'{path}: its loads have 75 Ω, and its offsets and results 50 Ω. For a 75 Ω kit put z0 = "75 ohm" at '
            'the top; else z0 = "50 ohm".'
        )


def _read_table(path: Path, standard: Standard, kit: "Kit") -> tuple[Array, Array]:
    """The frequencies, and Γ (points,) or S (points, 2, 2)."""
    two_port = standard.kind == "thru" or path.suffix.lower() == ".s2p"
    data = read_for(kit, path, ports=1 + two_port)
    if (largest := np.abs(data.s).max()) > FAR_ABOVE_ONE:
        warn(
            f"{data.name}: |Γ| reaches {largest:.3g}, which no passive standard does. "
            "Check that its option line names the right parameter and format."
        )
    if two_port and standard.kind == "data" and np.abs(data.s[:, 1, 0]).max() > _ISOLATED:
        raise InputError(f'{data.name} joins two ports. Give it kind = "thru", or use a .s1p file for one port.')
    return data.frequency, data.s if two_port else data.s[:, 0, 0]


@dataclass(frozen=True, eq=False)
class Kit:
    """Standards by name. Make one with `Kit.load`."""

    standards: Mapping[str, Standard]
    repeatability: float = 0.0  # standard uncertainty of each of Re Γ and Im Γ, for one connection
    name: str = ""
    _tables: Mapping[str, tuple[Array, Array]] = field(default_factory=dict, repr=False)
    lengths: Mapping[str, Length] = field(default_factory=dict)
    _medium: Medium = field(default=Medium(), repr=False)  # as its file's top states it
    _identity: Identity = field(default_factory=Identity, repr=False)
    # Of each of Re Γ and Im Γ, from the calibration that defined all its standards. No fit can see that error.
    shared_uncertainty: float = 0.0

    @property
    def z0(self) -> float:
        """The reference impedance of its Γ, and of results. In a guide it stands for the guide's own."""
        return self._medium.z0

    @property
    def cutoff(self) -> float:
        """In Hz: the one that it states, or else the one that all its offsets have; 0 for a line."""
        offsets = [one.cutoff for one in self.standards.values() if one.delay]
        alike = offsets and max(offsets) - min(offsets) <= _SAME_GUIDE * max(offsets)
        return self._medium.cutoff or (offsets[0] if alike else 0.0)

    @classmethod
    def load(cls, path: "Kit | PathLike") -> "Kit":
        """From a file, or else the built-in kit of that name, such as "drawer". A Kit is returned as it is."""
        if isinstance(path, Kit):
            return path
        path = _kit_file(path)
        file, tables = read_foreign_kit(path, _KitFile) or (read_toml(path, _KitFile), {})
        kit = _kit_of(file, tables, cls)
        for name, standard in file.standards.items():
            if standard.file and name not in tables:
                tables[name] = _read_table(Path(path).parent / standard.file.replace("\\", "/"), standard, kit)
        _warn_of_slips(path, file)
        return kit

    def gamma(self, name: str, frequency: ArrayLike | Frequency) -> Array:
        """The defined Γ of a standard at frequencies in Hz; NaN for an unknown load, and S21 for a thru or a line.

        Lengths count as stated.
        """
        standard, hertz = find_standard(self, name), np.atleast_1d(np.asarray(in_hertz(frequency), dtype=float))
        return np.asarray(self._defined(name, hertz)[:, int(standard.kind in TWO_PORTS), 0])

    def _defined(self, name: str, hertz: Array) -> Array:
        """S (frequencies, 2, 2). A one-port standard is on both ports, and a line is in its own impedance."""
        standard = self.standards[name]
        guide_frequency(hertz, self._medium.cutoff)  # refuses what does not travel
        s = self._resamplers[name](hertz) if name in self._tables else self._modelled(name, hertz)
        if s.ndim == 1:
            s = np.where(np.eye(2) == (standard.kind not in TWO_PORTS), s[:, None, None], 0)
        way = np.exp(sum((self.lengths[length].exponent(hertz) for length in standard.behind), 0 * hertz))
        return np.asarray(s * way[:, None, None])

    def _modelled(self, name: str, hertz: Array) -> Array:
        standard = self.standards[name]
        if standard.kind == "unknown":
            return np.full(hertz.shape, np.nan, dtype=complex)
        if hertz.min() <= standard.cutoff:
            raise InputError(
                f"{format_frequency(hertz.min())} is not above the cut-off of the standard {name!r} "
                f"({format_frequency(standard.cutoff)}). Raise the start frequency, or correct `cutoff`."
            )
        return standard.transmission(hertz) if standard.kind in TWO_PORTS else standard.modelled_gamma(hertz)

    @cached_property
    def _resamplers(self) -> dict[str, Resampler]:
        """Kept, so that a file that is too coarse is pointed out once."""
        return {
            name: Resampler(*table, f"{self.standards[name].file} (the standard {name!r})")
            for name, table in self._tables.items()
            if name in self.standards
        }


def _kit_of(file: _KitFile, tables: Mapping[str, tuple[Array, Array]], kind: type[Kit] = Kit) -> Kit:
    identity = Identity(serial=file.serial, certificate=file.certificate, due=file.due)
    medium, shared = Medium(file.z0, file.cutoff), file.shared_uncertainty
    return kind(file.standards, file.repeatability, file.name, tables, file.lengths, medium, identity, shared)


def identity_of(kit: Kit) -> Identity:
    return kit._identity  # noqa: SLF001


def states_identity(kit: Kit) -> bool:
    own = any(one.model_fields_set & Identity.model_fields.keys() for one in kit.standards.values())
    return own or identity_of(kit) != Identity()


def read_for(kit: Kit, path: PathLike, ports: int) -> SParameters:
    """A Touchstone file in the kit's reference."""
    data = read_touchstone(path, ports, z0=None if kit.cutoff else kit.z0)
    if kit.cutoff:
        check_nominal(data.z0, kit.z0, data.name)
    return replace(data, z0=kit.z0)


def same_medium(kit: Kit, other: Kit) -> bool:
    """A kit with no offset may be a guide's without saying so."""
    silent = any(not (one.cutoff or any(part.delay for part in one.standards.values())) for one in (kit, other))
    return kit.z0 == other.z0 and (silent or abs(kit.cutoff - other.cutoff) <= _SAME_GUIDE * kit.cutoff)


def medium_words(kit: Kit) -> str:
    return f"waveguide with a cut-off of {with_prefix(kit.cutoff, 'Hz')}" if kit.cutoff else f"{kit.z0:g} Ω"


def one_standard(kit: Kit, name: str, table: tuple[Array, Array] | None = None, **keys: Any) -> Kit:
    """A kit of one device in the same medium, and with the same lengths. `table` is its frequencies and Γ."""
    standard = Standard.model_validate(keys | {"medium": kit._medium})  # noqa: SLF001
    return replace(kit, standards={name: standard}, _tables={name: table} if table else {}, _identity=Identity())


def find_standard(kit: Kit, name: str) -> Standard:
    if name not in kit.standards:
        raise InputError(f"the kit has no standard {name!r}. {suggest(name, kit.standards)}")
    return kit.standards[name]


def two_port_tables(kit: Kit) -> set[str]:
    """The standards that a .s2p file defines."""
    return {name for name, (_, s) in kit._tables.items() if s.ndim > 1 and name in kit.standards}  # noqa: SLF001


def names_to_fit(kit: Kit, exclude: tuple[str, ...] = (), dual: bool = False) -> list[str]:
    for name in exclude:
        find_standard(kit, name)
    for_two = two_port_tables(kit) | {name for name, one in kit.standards.items() if one.kind in DUAL_KINDS}
    left_out = {*exclude, *(() if dual else for_two)}
    return [name for name, standard in kit.standards.items() if not standard.verification and name not in left_out]


def on_each_port(kit: Kit, load: str) -> tuple[str, str]:
    """The standards on a dual six-port's two ports: one name stands for both, and "short/load" for one on each."""
    first, slash, second = (part.strip() for part in load.partition("/"))
    names = (first, second) if slash and load not in kit.standards else (load, load)
    if any(find_standard(kit, name).kind in DUAL_KINDS and name != load for name in names):
        raise InputError(f"{load!r}: a thru, a line or a reflect takes both ports. Give it a load of its own.")
    return names


def own_s_matrix(kit: Kit, load: str, frequency: Array) -> Array:
    """(frequencies, 2, 2) of what `on_each_port` names, as the kit defines it. A line is in its own impedance."""
    first, second = (kit._defined(name, frequency) for name in on_each_port(kit, load))  # noqa: SLF001
    return np.stack([first[:, 0], second[:, 1]], axis=1)


def s_matrix(kit: Kit, load: str, frequency: Array) -> Array:
    """The same, in the kit's `z0`."""
    s, first = own_s_matrix(kit, load, frequency), kit.standards[on_each_port(kit, load)[0]]
    return referred(s, first.offset_z0, kit.z0) if first.kind in TWO_PORTS else s


def stated_medium(kit: Kit) -> dict[str, Any]:
    """The keys of its file's top that differ from a 50 Ω line's."""
    stated = kit._medium._asdict()  # noqa: SLF001
    return {key: value for key, value in stated.items() if value != getattr(Medium(), key)}


def kit_to_json(kit: Kit) -> dict[str, Any]:
    tables = kit._tables  # noqa: SLF001 (this module's own class)
    lengths = {name: length.model_dump(exclude_unset=True) for name, length in kit.lengths.items()}
    return stated_medium(kit) | {
        **identity_of(kit).model_dump(mode="json", exclude_defaults=True),
        "name": kit.name,
        "repeatability": kit.repeatability,
        "standards": {
            name: standard.model_dump(mode="json", exclude_unset=True) for name, standard in kit.standards.items()
        },
        "tables": {name: [f.tolist(), s.real.tolist(), s.imag.tolist()] for name, (f, s) in tables.items()},
        **({"shared_uncertainty": kit.shared_uncertainty} if kit.shared_uncertainty else {}),
        **({"lengths": lengths} if lengths else {}),
    }


def kit_from_json(stored: Mapping[str, Any]) -> Kit:
    if not stored["standards"]:
        return Kit({})
    file = _KitFile.model_validate({key: value for key, value in stored.items() if key != "tables"})
    tables = {
        name: (np.array(frequency), np.array(real) + 1j * np.array(imaginary))
        for name, (frequency, real, imaginary) in stored.get("tables", {}).items()
    }
    return _kit_of(file, tables)
