"""The calibration file: a NumPy archive of the arrays in `_ARRAYS`, and the JSON text of `_Metadata`.

Names here are the file's, and never change. This module alone maps them to the classes that hold the data.
Later versions added the entries that have a default, which is what an earlier file means. A file has the lowest version
that holds it, so that earlier releases can open most: 4 for a junction given for each port, a standard defined by a
two-port's table, a power sensor, hum, the diodes' match, an effect beside the `_Variation`, or a kit's own impedance,
cut-off, identity or shared uncertainty; 3 for a steady source or a kit that states a line's impedance; and else 2.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from sixport_daq.calibration.applying.correction import CalibratedFeed, Correction
from sixport_daq.calibration.applying.covariance import Covariance
from sixport_daq.calibration.applying.power import PowerScale
from sixport_daq.calibration.applying.source import Source
from sixport_daq.calibration.known.excess_variance import ExcessVariance
from sixport_daq.calibration.known.given import Given, GivenCurves, GivenJunction
from sixport_daq.calibration.known.kit import (
    kit_from_json,
    kit_to_json,
    stated_medium,
    states_identity,
    two_port_tables,
)
from sixport_daq.calibration.stored.record import Findings, Record
from sixport_daq.core.arrays import Array
from sixport_daq.core.effect import Effect
from sixport_daq.core.effects import effect_kinds
from sixport_daq.core.effects.frequency import FrequencyVariation
from sixport_daq.core.effects.temperature import TemperatureVariation
from sixport_daq.core.errors import InputError
from sixport_daq.core.law import Law
from sixport_daq.core.laws import law_class
from sixport_daq.core.notes import Note
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.files.storage import MEGABYTE, PathLike, atomic_write, check_version, read_bytes

_FORMAT, _VERSION = "sixport-calibration", 4
_MAX_BYTES = 2000 * MEGABYTE
_PARENT = "parent_"  # before each name of the calibration that this one was made from
_DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, ValueError, TypeError, RuntimeError)

# Name in the file: the part of a record that holds it, its name there, and its shape. One word is one size.
_Arrays = dict[str, tuple[str, str, tuple[str | int, ...]]]
_ARRAYS: _Arrays = {
    "frequency": ("correction", "frequency", ("frequencies",)),
    "pairs": ("correction", "pairs", ("frequencies", "detectors", 2)),
    "ambiguous": ("correction", "ambiguous", ("frequencies",)),
    "covariance_junction": ("covariance", "junction", ("frequencies", "coordinates", "coordinates")),
    "covariance_cross": ("covariance", "cross", ("frequencies", "coordinates", "law parameters")),
    "covariance_laws": ("covariance", "laws", ("law parameters", "law parameters")),
    "covariance_junction_modes": ("covariance", "junction_modes", ("frequencies", "coordinates", "modes")),
    "covariance_law_modes": ("covariance", "law_modes", ("law parameters", "modes")),
    "covariance_definition_share": ("covariance", "definition_share", ("modes",)),
    "covariance_model_share": ("covariance", "model_share", ("modes",)),
    "fit_misfit": ("findings", "misfit", ("frequencies",)),
    "fit_freedom": ("findings", "freedom", ("frequencies",)),
    "fit_residual": ("findings", "residual", ("frequencies", "standards")),
    "fit_gamma": ("findings", "gamma", ("frequencies", "standards")),
    "fit_gamma_uncertainty": ("findings", "gamma_uncertainty", ("frequencies", "standards")),
    "fit_level": ("findings", "incident", ("frequencies",)),
    "fit_typical_uncertainty": ("findings", "typical_uncertainty", ("frequencies",)),
    "readings_load": ("readings", "load", ("rows",)),  # places in `_Readings.loads`
    "readings_frequency": ("readings", "frequency", ("rows",)),
    "readings_level": ("readings", "level", ("rows",)),
    "readings_values": ("readings", "values", ("rows", "detectors")),
    "readings_flags": ("readings", "flags", ("rows",)),
    "readings_time": ("readings", "time", ("rows",)),
    "readings_temperature": ("readings", "temperature", ("rows",)),
    "readings_line": ("readings", "line", ("rows",)),
}
_SOURCE_ARRAYS: _Arrays = {
    "source_pairs": ("source", "pairs", ("frequencies", 1, 2)),
    "source_levels": ("source", "levels", ("settings",)),
    "source_log_power": ("source", "log_power", ("settings",)),
    "source_by_laws": ("source", "by_laws", ("settings", "law parameters")),
    "source_scatter": ("source", "scatter", ("settings",)),
}
# Each of these two is there if the power is absolute, and if a sensor was read.
_SCALE_ARRAYS: _Arrays = {
    "power_frequency": ("scale", "frequency", ("known",)),
    "power_log_scale": ("scale", "log", ("known",)),
    "power_variance": ("scale", "variance", ("known",)),
    "power_slopes": ("scale", "slopes", ("known", "slopes")),
}
_SENSOR_ARRAYS: _Arrays = {"readings_sensor": ("readings", "sensor", ("rows",))}
_DEFAULTS = {"covariance_model_share": 0.0, "readings_temperature": np.nan, "readings_line": 0}
# What was given in place of standards. Each array is there if that kind of thing was.
_OF_JUNCTION, _OF_CURVES = ("frequency", "s", "s_uncertainty", "pairs"), ("power", "values", "frequency")
_GIVEN = {"given_junction": _OF_JUNCTION, "given_junction_2": _OF_JUNCTION, "given_curves": _OF_CURVES}


class _Table(BaseModel):
    model_config = ConfigDict(from_attributes=True, defer_build=True)


class _Variation(_Table):
    reach: tuple[float, float]
    band: tuple[float, float]
    frequency_terms: int
    temperatures: tuple[float, float]
    temperature_terms: int


class _Law(_Table):
    kind: str
    origin: float
    scale: float
    knots: tuple[float, float]
    parameters: list[float]
    fitted: tuple[float, float]
    floor: float
    fraction: float
    variation: _Variation | None = None
    rounding: float = 0.0
    dark: float | None = None
    hum: float = 0.0
    effects: dict[str, dict[str, Any]] = {}  # the settings of any others, by name


class _ExcessVariance(_Table):
    standards: float = 0.0
    model: float = 0.0
    by_level: float = 0.0
    wander: float = 0.0
    of_match: float = 0.0


class _Readings(_Table):
    unit: Literal["V", "W"]
    loads: list[str]
    metadata: dict[str, Any]


class _Feed(_Table):
    """A dual six-port's. Its arrays are `feed_constants` (frequencies, states, 3), and `readings_state` (rows,)."""

    states: tuple[str, ...]
    uncertainty: float
    reciprocal: bool
    read: list[str] = []  # the states that `readings_state` has places in


class _GivenJunction(_Table):
    name: str
    pair_uncertainty: float
    plane_uncertainty: float
    notes: tuple[str, ...]


class _GivenCurves(_Table):
    name: str
    unit: Literal["V", "W"]
    shared: bool


class _Note(_Table):
    brief: str
    kind: str
    remedy: str


class _Metadata(_Table):
    format: str
    version: int
    settings: dict[str, Any]
    kit: dict[str, Any]  # the keys of a kit file in SI units, and `tables` for its data standards
    laws: list[_Law]
    standards: list[str]
    notes: list[str]
    readings: _Readings
    note_details: list[_Note] = []  # one for each of `notes`; earlier releases wrote none
    repeatability: float | None = None  # the kit's if not given
    shared_uncertainty: float = 0.0
    roughness: _ExcessVariance | None = None
    passive: bool = False
    source: bool = False  # a steady one, with `_SOURCE_ARRAYS` and three more coordinates in the covariance
    feed: _Feed | None = None
    given_junction: _GivenJunction | None = None
    given_junction_2: _GivenJunction | None = None  # at port 2, if that has its own
    given_curves: _GivenCurves | None = None


def _version(record: Record) -> int:
    junction, law = record.given.junction, record.correction.laws[0]
    if record.correction.excess_variance.of_match or record.correction.scale:
        return 4
    if states_identity(record.kit) or record.correction.shared_uncertainty:
        return 4
    if stated_medium(record.kit) or any(one.cutoff for one in record.kit.lengths.values()):
        return 4
    if any(one.is_sensor for one in record.kit.standards.values()) or np.isfinite(record.readings.sensor).any():
        return 4
    if (junction and junction.port_2) or two_port_tables(record.kit) or _later_effects(law) or law.hum:
        return 4
    return 3 if record.correction.source or any(one.states_impedance for one in record.kit.standards.values()) else 2


def _to_arrays(record: Record) -> dict[str, Array]:
    correction, findings, readings = record.correction, record.findings, record.readings
    junction = record.given.junction
    loads, load_numbers = number_names(readings.load)
    given = dict(zip(_GIVEN, (junction, junction and junction.port_2, record.given.curves), strict=True))
    stated = {
        "format": _FORMAT,
        "version": _version(record),
        "settings": record.settings,
        "kit": kit_to_json(record.kit),
        "laws": [*map(_stored_law, correction.laws)],
        "standards": findings.names,
        "notes": findings.notes,
        "note_details": [vars(Note.of(note)) for note in findings.notes],
        "readings": {"unit": readings.unit, "loads": loads, "metadata": readings.metadata},
        "repeatability": correction.repeatability,
        "shared_uncertainty": correction.shared_uncertainty,
        "roughness": correction.excess_variance,
        "passive": correction.passive,
        "source": bool(source := correction.source),
        "feed": correction.feed,
    }
    metadata = _Metadata.model_validate(stated | given)
    parts = {"correction": correction, "covariance": correction.covariance, "findings": findings, "readings": readings}
    names = _ARRAYS | _SOURCE_ARRAYS if source else _ARRAYS
    names = names | (_SCALE_ARRAYS if correction.scale else {})
    names |= _SENSOR_ARRAYS if np.isfinite(readings.sensor).any() else {}
    parts |= {"source": source, "scale": correction.scale}
    arrays = {name: getattr(parts[part], member) for name, (part, member, _) in names.items()}
    if metadata.feed and correction.feed:
        metadata.feed.read, arrays["readings_state"] = number_names(readings.state)
        arrays["feed_constants"] = correction.feed.constants
    of_given = {f"{key}_{member}": getattr(given[key], member, None) for key in _GIVEN for member in _GIVEN[key]}
    arrays |= {name: array for name, array in of_given.items() if array is not None}
    unused: dict[str, Any] = {} if source else {"source": True, "roughness": {"wander"}}
    unused |= {} if correction.laws[0].hum else {"laws": {"__all__": {"hum"}}}
    unused |= {} if correction.shared_uncertainty else {"shared_uncertainty": True}
    if not correction.excess_variance.of_match:
        unused["roughness"] = {"of_match", *unused.get("roughness", ())}
    text = json.dumps(metadata.model_dump(exclude=unused))
    return arrays | {"readings_load": load_numbers, "metadata": np.array(text)}


def _checked(arrays: Mapping[str, Array], names: _Arrays, sizes: dict[str | int, int]) -> dict[str, dict[str, Any]]:
    """The arrays by part and member, once their shapes agree with each other and with the known `sizes`."""
    parts: dict[str, dict[str, Any]] = {}
    for name, (part, member, axes) in names.items():
        array = arrays[name] if name in arrays else np.full([sizes[axis] for axis in axes], _DEFAULTS[name])
        wanted = [
            axis if isinstance(axis, int) else sizes.setdefault(axis, size)
            for axis, size in zip(axes, array.shape, strict=True)
        ]
        if list(array.shape) != wanted:
            raise ValueError(f"its array {name} does not match the others")
        parts.setdefault(part, {})[member] = array
    return parts


def _stored_law(law: Law) -> dict[str, Any]:
    """The variations with frequency and temperature share one entry, which earlier releases read."""
    stored = vars(law) | {"kind": law.kind, "effects": {one.name: vars(one) for one in _later_effects(law)}}
    band, warmth = law.effect(FrequencyVariation), law.effect(TemperatureVariation)
    if either := band or warmth:
        of_band, of_warmth = ((one.span, one.terms) if one else ((-1.0, 1.0), 0) for one in (band, warmth))
        stored["variation"] = dict(zip(_Variation.model_fields, (either.reach, *of_band, *of_warmth), strict=True))
    return stored


def _later_effects(law: Law) -> list[Effect]:
    return [one for one in law.effects if not isinstance(one, FrequencyVariation | TemperatureVariation)]


def _law(stored: _Law) -> Law:
    effects = [TypeAdapter(effect_kinds()[name]).validate_python(fields) for name, fields in stored.effects.items()]
    if both := stored.variation:
        band = FrequencyVariation(both.reach, both.band, both.frequency_terms)
        warmth = TemperatureVariation(both.reach, both.temperatures, both.temperature_terms)
        effects += [one for one in (band, warmth) if one.terms]
    law: Law = law_class(stored.kind)(**stored.model_dump(exclude={"kind", "variation", "effects"}))
    return replace(
        law, parameters=np.array(stored.parameters), effects=tuple(sorted(effects, key=lambda one: one.name))
    )


def _given(arrays: Mapping[str, Array], metadata: _Metadata) -> Given:
    def built(kind: Callable[..., Any], key: str, **more: Any) -> Any:
        members = {member: arrays.get(f"{key}_{member}") for member in _GIVEN[key]}
        return (table := getattr(metadata, key)) and kind(**table.model_dump(), **members, **more)

    port_2 = built(GivenJunction, "given_junction_2")
    return Given(built(GivenJunction, "given_junction", port_2=port_2), built(GivenCurves, "given_curves"))


def _from_arrays(arrays: Mapping[str, Array], path: PathLike) -> Record:
    text = json.loads(str(arrays["metadata"]))
    if text["format"] != _FORMAT:
        raise ValueError(f"its format is {text['format']!r}")
    check_version(path, text["version"], _VERSION)
    try:
        metadata = _Metadata.model_validate(text)
    except ValidationError as problems:
        raise ValueError(f"its {'.'.join(map(str, problems.errors()[0]['loc']))} cannot be read") from None
    kit, laws, stored = kit_from_json(metadata.kit), tuple(map(_law, metadata.laws)), metadata.readings
    sizes: dict[str | int, int] = {"standards": len(metadata.standards), "detectors": len(laws)}
    sizes["coordinates"] = 3 * (len(laws) + metadata.source) + (6 * len(metadata.feed.states) if metadata.feed else 0)
    names = _ARRAYS | _SOURCE_ARRAYS if metadata.source else _ARRAYS
    for more in (_SCALE_ARRAYS, _SENSOR_ARRAYS):
        names = names | more if more.keys() & arrays.keys() else names
    sizes["slopes"] = sizes["coordinates"] + (len(laws) + metadata.source) * len(laws[0].parameters)
    parts = _checked(arrays, names, sizes | {"law parameters": sum(len(law.parameters) for law in laws)})
    parts["readings"]["load"] = np.array(stored.loads, dtype=object)[parts["readings"]["load"]]
    feed = None
    if stated := metadata.feed:
        constants = arrays["feed_constants"].reshape(len(arrays["frequency"]), len(stated.states), 3)
        feed = CalibratedFeed(stated.states, constants, stated.uncertainty, stated.reciprocal)
        parts["readings"]["state"] = np.array(stated.read, dtype=object)[arrays["readings_state"]]
    correction = Correction(
        **parts["correction"],
        laws=laws,
        covariance=Covariance(**parts["covariance"]),
        repeatability=kit.repeatability if metadata.repeatability is None else metadata.repeatability,
        excess_variance=ExcessVariance(**(metadata.roughness or _ExcessVariance()).model_dump()),
        shared_uncertainty=metadata.shared_uncertainty,
        passive=metadata.passive,
        source=Source(**parts["source"]) if metadata.source else None,
        feed=feed,
        scale=PowerScale(**parts["scale"]) if "scale" in parts else None,
    )
    readings = Readings(**parts["readings"], unit=stored.unit, metadata=stored.metadata)
    details = [detail.model_dump() for detail in metadata.note_details] or [{}] * len(metadata.notes)
    notes: list[str] = [Note(note, **detail) for note, detail in zip(metadata.notes, details, strict=True)]
    findings = Findings(metadata.standards, notes, **parts["findings"])
    return Record(kit, readings, metadata.settings, correction, findings, given=_given(arrays, metadata))


def write_record(path: PathLike, record: Record) -> None:
    arrays: dict[str, Any] = _to_arrays(record)
    if record.parent:
        arrays |= {_PARENT + name: array for name, array in _to_arrays(record.parent).items()}
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def read_record(path: PathLike) -> Record:
    data = read_bytes(path, _MAX_BYTES)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                raise ValueError("it unpacks to more than a calibration can hold")
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            arrays = dict(stored)
        inherited = {name.removeprefix(_PARENT): arrays[name] for name in arrays if name.startswith(_PARENT)}
        parent = _from_arrays(inherited, path) if inherited else None
        return replace(_from_arrays(arrays, path), parent=parent, path=str(path))
    except InputError:
        raise
    except _DAMAGE as problem:
        raise InputError(
            f"{path}: not a calibration file, or damaged ({problem}). Make one with `sixport calibrate`."
        ) from problem
