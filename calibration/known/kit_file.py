"""A kit's file: where it is, what it may hold, and which of its values look like slips."""

import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from sixport_daq import config
from sixport_daq.calibration.known.foreign_kits import is_75_ohm
from sixport_daq.calibration.known.identity import Identity
from sixport_daq.calibration.known.lengths import Length
from sixport_daq.calibration.known.medium import Medium, in_kits_medium
from sixport_daq.calibration.known.standard import Standard
from sixport_daq.core.errors import InputError, suggest, warn
from sixport_daq.core.media import parse_cutoff
from sixport_daq.core.readings import check_name
from sixport_daq.core.units import with_prefix
from sixport_daq.files.storage import PathLike
from sixport_daq.files.toml import in_unit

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


class KitFile(Identity):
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


def find_kit_file(path: PathLike) -> PathLike:
    if not re.fullmatch(r"[\w-]+", name := str(path)) or Path(path).is_file():
        return path
    built_in = {file.stem: file for file in Path(config.__file__).with_name("kits").glob("*.toml")}
    if name.lower() not in built_in:
        raise InputError(f"{name} is no file, and no built-in kit. {suggest(name, sorted(built_in))}")
    return built_in[name.lower()]


def warn_of_slips(path: PathLike, file: KitFile) -> None:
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
