"""A calibration from the constants A-H alone, as they are typed in a TOML file."""

import cmath
import math
import re
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.covariance import Covariance
from sixport_daq.calibration.known.roughness import Roughness
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.laws.power import PowerLaw
from sixport_daq.core.model import REFERENCE, in_gauge, to_forms
from sixport_daq.files.storage import PathLike
from sixport_daq.files.toml import Section, in_unit, read_toml

_ANY_FREQUENCY = np.array([1.0, 1e13])  # Hz
_DETECTORS = 0.02  # relative error of a power that no standard has checked
_NOISE = 0.003  # of one reading, relative
_ON_A_CIRCLE = 0.1  # the least singular value of the four unit forms, below which two values of Γ fit alike
_POLAR = re.compile(r"(.+?)[∠<](.+?)(°|º|deg|rad)?")


def parse_complex(value: Any) -> complex:
    """From a number, "0.5∠120°", "0.5<120" or "0.3+0.4j". Angles are in degrees unless they end in "rad"."""
    text = "".join(str(value).split()).replace("\N{MINUS SIGN}", "-").lower()
    try:
        if polar := _POLAR.fullmatch(text):
            angle = float(polar[2])
            number = cmath.rect(float(polar[1]), angle if polar[3] == "rad" else math.radians(angle))
        else:
            number = complex(re.sub(r"[ij]([\d.]+)$", r"\1j", text).replace("i", "j"))
    except ValueError:
        number = complex(math.nan)
    if not cmath.isfinite(number):
        raise ValueError(f'{value!r} is not a complex number. Write it like "0.5∠120°", "0.5<120" or "0.3+0.4j".')
    return number


_Constant = Annotated[complex, BeforeValidator(parse_complex)]


class _JunctionFile(Section):
    frequency: Annotated[float, in_unit("Hz"), Field(gt=0)] | None = None
    uncertainty: float = Field(0.05, gt=0, le=1)  # of Re and Im of each constant, relative to the larger of its pair
    A: _Constant
    B: _Constant
    C: _Constant
    D: _Constant
    E: _Constant
    F: _Constant
    G: _Constant
    H: _Constant


def _covariance(pairs: Array, uncertainty: float, parameters: int) -> Covariance:
    """An error e of a pair moves it by g = 2 Re(along) and w = across, each part of variance e² / (|A|² + |B|²)."""
    share = (np.abs(pairs) ** 2).max(axis=-1) / (np.abs(pairs) ** 2).sum(axis=-1)  # (frequencies, 4)
    sizes = (uncertainty * np.sqrt(share)[..., None] * [2, 1, 1]).reshape(len(pairs), tangent.SIZE)
    modes = sizes[..., None] * np.eye(tangent.SIZE)
    modes[:, ::3] -= modes[:, [3 * REFERENCE]]
    none = np.zeros(0)
    return Covariance(
        modes @ modes.mT,
        np.zeros((len(pairs), tangent.SIZE, parameters)),
        1e-30 * np.eye(parameters),
        modes[..., :0],
        np.zeros((parameters, 0)),
        none,
        none,
    )


def typed_correction(path: PathLike) -> tuple[Correction, list[str]]:
    """For detectors that read power, and the notes that go with it."""
    file = read_toml(path, _JunctionFile)
    typed = np.array([getattr(file, letter) for letter in "ABCDEFGH"]).reshape(4, 2)
    for names, pair in zip(("A and B", "C and D", "E and F", "G and H"), typed, strict=True):
        if not pair.any():
            raise InputError(f"{path}: {names} are both zero, so that detector would read nothing. Correct them.")
    if not typed[REFERENCE, 1]:
        raise InputError(f"{path}: D is zero, but D4 is the reference detector, which sees the incident wave.")
    forms = to_forms(typed)
    sizes = np.linalg.svd(forms / np.linalg.norm(forms, axis=1, keepdims=True), compute_uv=False)
    if sizes[2] < 1e-3:
        raise InputError(f"{path}: these constants have too few different q-points to fix Γ. Check their angles.")
    frequency = _ANY_FREQUENCY if file.frequency is None else np.array([file.frequency])
    pairs = np.tile(in_gauge(typed), (len(frequency), 1, 1))
    law = PowerLaw(0.0, 1e-3, (0.0, 12.0), np.zeros(6), (0.0, 10.0), 1e-15, _NOISE)
    covariance = _covariance(pairs, file.uncertainty, 4 * len(law.parameters))
    ambiguous = np.zeros(len(frequency), dtype=bool)
    notes = [
        f"unchecked: no standard was read. A-H are taken to be right within {file.uncertainty:g}, and the powers "
        f"within {100 * _DETECTORS:g} %. Run `sixport verify` on a known device."
    ]
    if file.frequency is None:
        notes.append("the constants state no frequency, and are taken to hold at any.")
    if passive := bool(sizes[3] < _ON_A_CIRCLE):
        notes.append(
            "the four q-points lie on one circle, so Γ and its mirror image in that circle fit alike. The passive one "
            "is taken, and an active device would be measured wrongly."
        )
    return Correction(
        frequency, pairs, (law,) * 4, covariance, 0.0, ambiguous, Roughness(model=_DETECTORS), passive
    ), notes
