"""A finished calibration, and its file: NumPy's npz, with the text parts as JSON."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.calibration.correction import Correction
from sixport_daq.calibration.covariance import Covariance
from sixport_daq.calibration.health import expected_uncertainty
from sixport_daq.calibration.kit import Kit, kit_from_json, kit_to_json
from sixport_daq.calibration.laws import Law, to_powers
from sixport_daq.calibration.problem import Roughness
from sixport_daq.calibration.symptoms import warn_of_symptoms
from sixport_daq.calibration.variation import Variation
from sixport_daq.core.arrays import Array
from sixport_daq.core.circles import ratio_circles
from sixport_daq.core.errors import InputError
from sixport_daq.core.model import Junction, to_pairs
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.results import Point, Points
from sixport_daq.core.storage import MEGABYTE, PathLike, atomic_write, check_version, read_bytes
from sixport_daq.core.units import Quantity, parse_frequency

_FORMAT, _VERSION = "sixport-calibration", 2
_MAX_BYTES = 2000 * MEGABYTE


@dataclass(frozen=True, eq=False)
class Findings:
    """What the fit learnt beyond the correction. Arrays run over frequency, then over the standards in `names`."""

    names: list[str]
    notes: list[str]
    misfit: Array
    freedom: Array
    residual: Array
    gamma: Array
    gamma_uncertainty: Array
    level: Array
    typical_uncertainty: Array


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Made by `calibrate`, `Reflectometer.calibrate` or `Calibration.load`."""

    kit: Kit
    readings: Readings
    settings: dict[str, Any]
    _correction: Correction
    _findings: Findings
    _parent: "Calibration | None" = None  # whose laws or junction went in; kept so that this one can be refitted
    _path: str = field(default="")

    @property
    def frequency(self) -> Array:
        return self._correction.frequency

    @property
    def junction(self) -> Junction:
        """A..H at each frequency, in the gauge D = 1 with B, F and H real and not negative."""
        return Junction(self._correction.pairs)

    @property
    def notes(self) -> tuple[str, ...]:
        """What is unchecked or weak; empty when there is nothing to say."""
        return tuple(self._findings.notes)

    @property
    def standards(self) -> dict[str, Array]:
        """The Γ that the fit found for each standard and unknown load, at each frequency."""
        return dict(zip(self._findings.names, self._findings.gamma.T, strict=True))

    @cached_property
    def identifier(self) -> str:
        """A fingerprint that results carry, to tell which calibration they came from."""
        return hashlib.sha256(self.frequency.tobytes() + self._correction.pairs.tobytes()).hexdigest()[:12]

    def expected_uncertainty(self, frequency: Quantity, gamma: ArrayLike) -> Array:
        """The RMS error to expect when measuring each `gamma`, at the calibration frequency nearest to `frequency`."""
        hertz, points = np.array([parse_frequency(frequency)]), np.asarray(gamma, dtype=complex)
        self._correction.check_covers(hertz)
        node = self._correction.curve.locate(hertz)[0]
        parts = expected_uncertainty(self._correction, self._findings.level, node, points.ravel())
        return np.asarray(np.linalg.norm(parts, axis=0).reshape(points.shape))

    def circles(self, point: Point) -> tuple[Array, Array, Array]:
        """For a measured point: q3, q5 and q6, and the centres and radii of the three circles that meet at its Γ."""
        hertz = np.array([point.frequency])
        self._correction.check_covers(hertz)
        pairs = to_pairs(self._correction.curve.forms(hertz))[0]
        with np.errstate(all="ignore"):
            powers = to_powers(self._correction.laws, point.detectors[None], hertz)[1][0]
        return Junction(pairs).q_points, *ratio_circles(pairs, powers)

    def _check_unit(self, unit: str) -> None:
        if unit != self.readings.unit:
            raise InputError(
                f"the readings are in {unit}, but the calibration was made with readings in {self.readings.unit}. "
                "Use the calibration of these detectors."
            )

    def _solve(self, readings: Readings, explain: bool = False) -> Points:
        """With `explain`, readings that disagree get a warning that names the likely cause."""
        self._check_unit(readings.unit)
        if (unstated := np.isnan(readings.frequency) & ~readings.dark).any():
            if len(self.frequency) > 1:
                raise InputError(
                    "the readings state no frequency, and the calibration is not for one alone. Add a column such as "
                    "`frequency (MHz)`, or give --frequency."
                )
            readings = replace(readings, frequency=np.where(unstated, self.frequency[0], readings.frequency))
        points = self._correction.points(readings)
        if explain:
            warn_of_symptoms(self._correction, readings, points)
        return points

    def __repr__(self) -> str:
        return f"<Calibration {self.identifier}: {len(self.frequency)} frequencies, {self.settings['measured']}>"

    def save(self, path: PathLike) -> None:
        arrays: dict[str, Any] = _to_arrays(self)
        if self._parent:
            arrays |= {f"parent_{name}": array for name, array in _to_arrays(self._parent).items()}
        with atomic_write(path) as file:
            np.savez(file, **arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Calibration":
        data = read_bytes(path, _MAX_BYTES)
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                    raise ValueError("it unpacks to more than a calibration can hold")
            with np.load(io.BytesIO(data), allow_pickle=False) as stored:
                arrays = dict(stored)
            inherited = {name.removeprefix("parent_"): arrays[name] for name in arrays if name.startswith("parent_")}
            parent = _from_arrays(inherited, path) if inherited else None
            return replace(_from_arrays(arrays, path), _parent=parent, _path=str(path))
        except InputError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            LookupError,
            ValueError,
            TypeError,
            RuntimeError,
        ) as problem:
            raise InputError(
                f"{path}: not a calibration file, or damaged ({problem}). Make one with `sixport calibrate`."
            ) from problem


def _array_fields(prefix: str, holder: Any) -> dict[str, Array]:
    values = {part.name: getattr(holder, part.name) for part in fields(holder)}
    return {prefix + name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def _to_arrays(calibration: Calibration) -> dict[str, Array]:
    correction, findings, readings = calibration._correction, calibration._findings, calibration.readings
    loads, load_numbers = number_names(readings.load)
    metadata = {
        "format": _FORMAT,
        "version": _VERSION,
        "settings": calibration.settings,
        "kit": kit_to_json(calibration.kit),
        "laws": [asdict(law) | {"parameters": law.parameters.tolist()} for law in correction.laws],
        "repeatability": correction.repeatability,
        "roughness": asdict(correction.roughness),
        "passive": correction.passive,
        "standards": findings.names,
        "notes": findings.notes,
        "readings": {"unit": readings.unit, "loads": loads, "metadata": readings.metadata},
    }
    return {
        "metadata": np.array(json.dumps(metadata)),
        **_array_fields("", correction),
        **_array_fields("covariance_", correction.covariance),
        **_array_fields("fit_", findings),
        **_array_fields("readings_", readings),
        "readings_load": load_numbers,
    }


def _law_from_json(stored: dict[str, Any]) -> Law:
    variation = stored.get("variation") and Variation(**stored["variation"])
    return replace(Law(**stored), parameters=np.array(stored["parameters"]), variation=variation)


def _from_arrays(arrays: Mapping[str, Array], path: PathLike) -> Calibration:
    metadata = json.loads(str(arrays["metadata"]))
    if metadata["format"] != _FORMAT:
        raise ValueError(f"its format is {metadata['format']!r}")
    check_version(path, metadata["version"], _VERSION)

    def part(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    kit, stored = kit_from_json(metadata["kit"]), metadata["readings"]
    laws = tuple(map(_law_from_json, metadata["laws"]))
    # Version 1 knows nothing of roughness.
    covariance = Covariance(**{"model_share": 0 * arrays["covariance_definition_share"]} | part("covariance_"))
    learnt = metadata.get("repeatability", kit.repeatability), Roughness(**metadata.get("roughness", {}))
    frequency, pairs = arrays["frequency"], arrays["pairs"]
    if pairs.shape != (len(frequency), 4, 2) or covariance.cross.shape != (len(pairs), 12, 4 * len(laws[0].parameters)):
        raise ValueError("its arrays do not match")
    columns: dict[str, Any] = {name: arrays[f"readings_{name}"] for name in part("readings_")}
    columns["load"] = np.array(stored["loads"], dtype=object)[columns["load"]]
    return Calibration(
        kit,
        Readings(**columns, unit=stored["unit"], metadata=stored["metadata"]),
        metadata["settings"],
        Correction(
            frequency,
            pairs,
            laws,
            covariance,
            learnt[0],
            arrays["ambiguous"],
            learnt[1],
            metadata.get("passive", False),
        ),
        Findings(metadata["standards"], metadata["notes"], **part("fit_")),
    )
