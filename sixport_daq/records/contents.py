"""What a certificate says, as its JSON has it. Names here are the file's, and never change.

A page is drawn from this alone, and holds it too. Numbers are in SI units and °C, times are ISO 8601, and what is not
finite is null. Lists run over the points, and then over the parameters: Γ, or S11, S21, S12 and S22.
"""

import hashlib
import json
import re
from datetime import date
from typing import Any, Literal, Self

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import flag_bits
from sixport_daq.core.results import Points, from_columns
from sixport_daq.files.storage import MEGABYTE, PathLike, check_version, decode, read_bytes
from sixport_daq.summaries.limit_lines import LimitLine

FORMAT, VERSION = "sixport-certificate", 1
IN_PAGE = '<script type="application/json" id="sixport-certificate">'
_MAX_BYTES = 200 * MEGABYTE

Number = float | None
Complex = tuple[Number, Number]


class NoCertificate(InputError):
    """A file is something else, which a reader of a whole folder may pass over. A damaged one is an InputError."""


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def as_array(numbers: object) -> Array:
    """With NaN for null."""
    return np.array(numbers, dtype=float)


def as_complex(pairs: object) -> Array:
    return np.asarray(as_array(pairs) @ [1, 1j])


class Item(_Part):
    """A kit, a standard or a device."""

    name: str
    serial: str = ""
    certificate: str = ""
    due: date | None = None
    kind: str = ""
    uncertainty: Number = None  # standard, of each of Re Γ and Im Γ as it is defined


class Conditions(_Part):
    measured: AwareDatetime | None = None  # None if the readings state no time
    operator: str = ""
    temperature: Number = None  # the room's, as stated
    detector_temperature: tuple[float, float] | None = None  # the lowest and the highest that were read
    instruments: dict[str, str] = {}


class Budget(_Part):
    """Standard uncertainties of one parameter at one point, along the long axis of its ellipse."""

    parameter: str
    point: Literal["median", "largest"]
    frequency: float
    parts: dict[str, float]
    combined: float
    expanded: float


class Measurement(_Part):
    device: Item
    conditions: Conditions
    calibration: str  # its identifier; empty for another analyser's results
    z0: float = Field(gt=0)
    frequency: list[float] = Field(min_length=1)
    s: list[list[Complex]]
    covariance: list[list[tuple[Number, Number, Number]]]  # var(re), cov(re, im), var(im)
    flags: list[list[str]]
    budget: list[Budget]
    provisos: list[str] = []

    def _lists(self) -> list[list[list[Any]]]:
        return [self.s, self.covariance]

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        widths = {len(row) for rows in self._lists() for row in rows}
        if {*map(len, self._lists()), len(self.flags)} != {len(self.frequency)} or widths not in ({1}, {4}):
            raise ValueError("its lists differ in length")
        flag_bits({name for names in self.flags for name in names})
        return self

    def points(self) -> Points:
        """Without the correlations between parameters."""
        s, own = as_complex(self.s), as_array(self.covariance)[..., [0, 1, 1, 2]]
        count, size = s.shape
        covariance = np.zeros((count, 2 * size, 2 * size))
        for place in range(size):
            covariance[:, 2 * place : 2 * place + 2, 2 * place : 2 * place + 2] = own[:, place].reshape(-1, 2, 2)
        bits, unknown = np.array([*map(flag_bits, self.flags)]), np.full(count, np.nan)
        load, budget = np.full(count, self.device.name, dtype=object), {"total": covariance}
        return Points(np.array(self.frequency), from_columns(s), budget, bits, load, unknown, unknown, z0=self.z0)


class Check(Measurement):
    """A verification by one known device."""

    passed: bool
    verdict: str
    expected: list[list[Complex]]
    normalised_error: list[list[Number]]  # 1 on the edge of the 95 % ellipse
    limit: float

    def _lists(self) -> list[list[list[Any]]]:
        return [self.s, self.covariance, self.expected, self.normalised_error]

    def errors(self) -> Array:
        """(points, parameters), the normalised ones. A point with no value has an infinite one."""
        return np.asarray(np.nan_to_num(as_array(self.normalised_error), nan=np.inf))

    def differences(self) -> Array:
        """(points, parameters), complex: measured less known."""
        return np.asarray(as_complex(self.s) - as_complex(self.expected))


class Requirement(_Part):
    """One bound of a limits file, and the point that comes off worst."""

    start: float
    stop: float
    port: Literal[1, 2]
    key: str = Field(pattern="^(min|max)_(return_loss|vswr|insertion_loss|gain)$")
    bound: float
    frequency: float
    value: Number
    interval: tuple[Number, Number]  # 95 %
    outcome: Literal["pass", "marginal", "fail"]

    def line(self) -> LimitLine:
        return LimitLine.of(self.start, self.stop, self.port, self.key, self.bound)


class Results(Measurement):
    """A device's."""

    requirements: list[Requirement] = []
    guard_band: bool = False
    failures: list[str] = []
    marginal: int = 0  # points that pass by less than their uncertainty


class Calibrated(_Part):
    identifier: str
    ports: Literal[1, 2]
    conditions: Conditions
    refresh: bool
    given: list[str]  # a junction or curves, beside the standards or in their place
    kit: Item
    standards: list[Item]
    verdict: list[str] = Field(min_length=1)
    health: str
    notes: list[str]
    z0: float
    frequency: list[float] = Field(min_length=1)
    typical_uncertainty: list[Number]  # the RMS error to expect
    residual: dict[str, list[Number]]  # of each load that was read, in standard deviations
    budget: list[Budget]

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if {*map(len, [self.typical_uncertainty, *self.residual.values()])} != {len(self.frequency)}:
            raise ValueError("its lists differ in length")
        return self


class Input(_Part):
    file: str
    sha256: str


class Contents(_Part):
    format: str = FORMAT
    version: int = VERSION
    kind: Literal["calibration", "verification", "device"]
    passed: bool | None  # None if nothing was judged
    verdict: str
    cautions: list[str]
    simulated: bool
    lab: str
    issued: AwareDatetime
    software: str
    coverage_factor: float
    decision_rules: list[str]
    inputs: list[Input]
    calibration: Calibrated | None
    verifications: list[Check]
    device: Results | None

    @property
    def number(self) -> str:
        """A fingerprint of all that it says."""
        return hashlib.sha256(self.model_dump_json(exclude_defaults=True).encode()).hexdigest()[:12]

    def as_json(self) -> str:
        """A line for each entry. It is safe inside a page."""
        entries = self.model_dump(mode="json").items()
        lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in entries)
        return "{\n" + ",\n".join(lines).replace("<", "\\u003c") + "\n}\n"


def read_certificate(path: PathLike) -> Contents:
    """From its JSON, or from its page."""
    other = NoCertificate(f"{path}: not a certificate. Write one with `sixport verify -o` or `sixport report`.")
    data = read_bytes(path, _MAX_BYTES)
    if FORMAT.encode() not in data.replace(b"\0", b""):
        raise other
    text = decode(data, path)
    if IN_PAGE in text:
        text = text.partition(IN_PAGE)[2].partition("</script>")[0]
    elif not re.search(rf'"format"\s*:\s*"{FORMAT}"', text):
        raise other
    try:
        stored = json.loads(text)
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise other
        check_version(path, stored.get("version"), VERSION)
        return Contents.model_validate(stored)
    except ValidationError as problems:
        error = problems.errors()[0]
        cause = f"{'.'.join(map(str, error['loc']))}: {error['msg'].removeprefix('Value error, ')}"
    except (json.JSONDecodeError, RecursionError) as problem:
        cause = str(problem)
    raise InputError(f"{path}: this certificate is damaged ({cause}). Restore it from a copy.")
