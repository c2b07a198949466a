"""A kit: standards by name, and their Γ or S at any frequency."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.calibration.known.foreign_kits import read_foreign_kit
from sixport_daq.calibration.known.identity import Identity
from sixport_daq.calibration.known.kit_file import KitFile, find_kit_file, warn_of_slips
from sixport_daq.calibration.known.lengths import Length
from sixport_daq.calibration.known.medium import Medium
from sixport_daq.calibration.known.standard import DUAL_KINDS, TWO_PORTS, Standard
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest, warn
from sixport_daq.core.foreign import Frequency, in_hertz
from sixport_daq.core.interpolate import Resampler
from sixport_daq.core.media import check_nominal, guide_frequency
from sixport_daq.core.references import referred
from sixport_daq.core.results import FAR_ABOVE_ONE
from sixport_daq.core.units import format_frequency, with_prefix
from sixport_daq.files.storage import PathLike
from sixport_daq.files.toml import read_toml
from sixport_daq.files.touchstone import SParameters, read_touchstone

_ISOLATED = 0.01  # the most |S21| of two one-port standards in one file
_SAME_GUIDE = 1e-3  # relative, between cut-offs that were rounded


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
        path = find_kit_file(path)
        file, tables = read_foreign_kit(path, KitFile) or (read_toml(path, KitFile), {})
        kit = _kit_of(file, tables, cls)
        for name, standard in file.standards.items():
            if standard.file and name not in tables:
                tables[name] = _read_table(Path(path).parent / standard.file.replace("\\", "/"), standard, kit)
        warn_of_slips(path, file)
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


def _kit_of(file: KitFile, tables: Mapping[str, tuple[Array, Array]], kind: type[Kit] = Kit) -> Kit:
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
    file = KitFile.model_validate({key: value for key, value in stored.items() if key != "tables"})
    tables = {
        name: (np.array(frequency), np.array(real) + 1j * np.array(imaginary))
        for name, (frequency, real, imaginary) in stored.get("tables", {}).items()
    }
    return _kit_of(file, tables)
