"""A junction as it is typed in a TOML file: the constants A-H, or the q-points and their scales."""

import cmath
import math
import re
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from sixport_daq.calibration.known.given import GivenJunction
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.model import REFERENCE, to_forms
from sixport_daq.files.storage import PathLike
from sixport_daq.files.toml import Section, in_unit, read_toml

TYPED = 0.05  # of Re and Im of each constant, relative to the larger of its pair, unless the file says otherwise
ANY_FREQUENCY = "the constants state no frequency, and are taken to hold at any."
_UNSCALED = 0.3  # the same where the scales are guessed: about 3 dB between two detectors
_TOO_ALIKE = 1e-3  # the third singular value of the four unit forms, below which they cannot fix Γ
_LARGEST = 1e30  # its fourth power is still a float
_LETTERS, _Q_POINTS, _SCALES = tuple("ABCDEFGH"), ("q3", "q5", "q6"), ("scale3", "scale5", "scale6")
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


_Constant = Annotated[complex, BeforeValidator(parse_complex)] | None
_Scale = Annotated[float, Field(gt=0)] | None


class _JunctionFile(Section):
    frequency: Annotated[float, in_unit("Hz"), Field(gt=0)] | None = None
    uncertainty: float | None = Field(None, gt=0, le=1)
    A: _Constant = None
    B: _Constant = None
    C: _Constant = None
    D: _Constant = None
    E: _Constant = None
    F: _Constant = None
    G: _Constant = None
    H: _Constant = None
    q3: _Constant = None
    q4: _Constant = None
    q5: _Constant = None
    q6: _Constant = None
    scale3: _Scale = None
    scale5: _Scale = None
    scale6: _Scale = None


def _values(path: PathLike, file: _JunctionFile, keys: tuple[str, ...]) -> Array:
    if missing := [key for key in keys if getattr(file, key) is None]:
        raise InputError("\n".join(f"{path}: {key}: this key is missing. Add it." for key in missing))
    return np.array([getattr(file, key) for key in keys])


def _from_q_points(path: PathLike, file: _JunctionFile, scaled: bool) -> Array:
    """(4, 2) from P3 / P4 = scale3 |Γ - q3|² / |1 - Γ / q4|², and likewise for D5 and D6."""
    q = _values(path, file, _Q_POINTS)
    if file.q4 == 0:
        raise InputError(f"{path}: q4 is zero, but the reference detector's q-point lies far out. Remove it if C = 0.")
    # Without scales, each detector gets as much as D4 on average over the chart's rim, where |Γ - q|² = 1 + |q|².
    slope = np.sqrt(_values(path, file, _SCALES)) if scaled else 1 / np.hypot(1, np.abs(q))
    return np.insert(np.column_stack([slope, -slope * q]), REFERENCE, [-1 / file.q4 if file.q4 else 0, 1], axis=0)


def check_pairs(name: PathLike, pairs: Array) -> None:
    """Refuse (4, 2) constants that cannot measure."""
    if not (np.abs(pairs) < _LARGEST).all():
        raise InputError(f"{name}: a constant is infinite, far too large or no number. Correct it.")
    for names, pair in zip(("A and B", "C and D", "E and F", "G and H"), pairs, strict=True):
        if np.abs(pair).max() < 1 / _LARGEST:
            raise InputError(f"{name}: {names} are both zero, so that detector would read nothing. Correct them.")
    if not pairs[REFERENCE, 1]:
        raise InputError(f"{name}: D is zero, but D4 is the reference detector, which sees the incident wave.")
    forms = to_forms(pairs)
    if np.linalg.svd(forms / np.linalg.norm(forms, axis=1, keepdims=True), compute_uv=False)[2] < _TOO_ALIKE:
        raise InputError(f"{name}: these constants have too few different q-points to fix Γ. Check their angles.")


def read_typed(path: PathLike) -> GivenJunction:
    file, notes, uncertainty = read_toml(path, _JunctionFile), [], TYPED
    given = file.model_fields_set
    if not given & {*_Q_POINTS, *_SCALES, "q4"}:
        if not given & {*_LETTERS}:
            raise InputError(f"{path}: it has no constants. Give A to H, or the q-points q3, q5 and q6.")
        pairs = _values(path, file, _LETTERS).reshape(4, 2)
    elif given & {*_LETTERS}:
        raise InputError(f"{path}: it has both constants and q-points. Keep A to H, or the q-points and their scales.")
    else:
        scaled = bool(given & {*_SCALES})
        pairs = _from_q_points(path, file, scaled)
        if not scaled:
            uncertainty = _UNSCALED
            notes.append(
                "the q-points have no scales, so the four detectors are taken to get the same power on average. Add "
                "scale3, scale5 and scale6, or read a matched load."
            )
    check_pairs(path, pairs)
    if file.frequency is None:
        notes.append(ANY_FREQUENCY)
    return GivenJunction(
        str(path),
        None if file.frequency is None else np.array([round(file.frequency, 3)]),
        pairs=pairs[None],
        pair_uncertainty=file.uncertainty or uncertainty,
        notes=tuple(notes),
    )
