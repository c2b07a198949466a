"""A certificate of a calibration, a verification or a device, from whichever of them it is given."""

import os
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.known.identity import conditions
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.calibration.stored.validity import is_simulated, overdue_in, table_of
from sixport_daq.core.errors import InputError
from sixport_daq.core.intervals import ELLIPSE_95
from sixport_daq.core.readings import Readings
from sixport_daq.core.results import refuse_empty
from sixport_daq.core.units import Quantity
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.kinds import is_calibration
from sixport_daq.files.results import one_trace
from sixport_daq.files.storage import PathLike, check_writable, timestamp, write_text
from sixport_daq.records import gathering, verdicts
from sixport_daq.records.contents import Calibrated, Check, Contents, Results, read_certificate
from sixport_daq.results.limits import Limits, mask_of
from sixport_daq.results.solving import read_readings, solve
from sixport_daq.results.sweep import NPortSweep
from sixport_daq.results.verification import Verification, known_of

_PAGES, _DATA = (".html", ".htm"), ".json"
_RECORDING = ".readings.csv"


def check_certificate_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (*_PAGES, _DATA):
        raise InputError(f"{path}: a certificate is saved as .html or .json. For a PDF, print the page from a browser.")
    check_writable(path)


@dataclass(frozen=True)
class Certificate:
    """Make one with `certificate`. `passed` is None if nothing was judged."""

    passed: bool | None
    verdict: str
    cautions: tuple[str, ...]
    simulated: bool
    _contents: Contents = field(repr=False)

    def save(self, path: PathLike) -> None:
        """As a page (.html) or as data (.json), by the name's ending. The page holds the data too."""
        check_certificate_path(path)
        if Path(path).suffix.lower() == _DATA:
            return write_text(path, self._contents.as_json())
        from sixport_daq.records.page import page

        return write_text(path, page(self._contents))

    def __bool__(self) -> bool:
        return self.passed is True


Part = Calibration | Verification | NPortSweep | Certificate | PathLike


def _wrapped(contents: Contents) -> Certificate:
    return Certificate(contents.passed, contents.verdict, tuple(contents.cautions), contents.simulated, contents)


def _opened(part: Part) -> Calibration | Verification | NPortSweep | Readings | Contents:
    if isinstance(part, Certificate):
        return part._contents  # noqa: SLF001
    if isinstance(part, Calibration | Verification | NPortSweep):
        return part
    if not isinstance(part, str | os.PathLike):
        raise InputError(f"a certificate is of a calibration, verifications and a sweep, not of {type(part).__name__}.")
    suffix = Path(part).suffix.lower()
    if suffix == ".cal" or is_calibration(part):
        return Calibration.load(part)
    if suffix in (*_PAGES, _DATA):
        return read_certificate(part)
    return read_readings(part) if os.fspath(part).endswith(_RECORDING) else NPortSweep.read(part)


def _stored_file(calibration: Calibration) -> list[str]:
    """The file that it came from, if that still holds it."""
    with suppress(InputError):
        if (path := record_of(calibration).path) and Calibration.load(path).identifier == calibration.identifier:
            return [path]
    return []


class _Parts:
    """What a certificate is given, by kind."""

    def __init__(self, parts: Sequence[Part]) -> None:
        opened = [*map(_opened, parts)]
        self.sweeps = [one for one in opened if isinstance(one, NPortSweep)]
        self.fresh = [one for one in opened if isinstance(one, Verification)]
        self.earlier = [one for one in opened if isinstance(one, Contents)]
        given = [one for one in opened if isinstance(one, Calibration)]
        self.calibrations = [*dict.fromkeys(given + [known_of(one).calibration for one in self.fresh])]
        for readings in (one for one in opened if isinstance(one, Readings)):
            if not self.calibrations:
                raise InputError("raw readings are solved for the certificate. Give their calibration too.")
            self.sweeps.append(solve(readings, self.calibrations[0]))
        self.kind = "device" if self.sweeps else "calibration" if given else "verification"
        if not opened or len(self.sweeps) > 1:
            raise InputError("a certificate is of a calibration, its verifications, and at most one device's results.")
        if len(opened) > 1 and any(one.device for one in self.earlier):
            raise InputError("a device's certificate cannot go into another. Give its results, and the verification.")

    @property
    def metadata(self) -> list[dict[str, Any]]:
        """The device's comes last."""
        sweeps = [*(one.sweep for one in self.fresh), *self.sweeps]
        return [one.readings.metadata for one in self.calibrations] + [one.metadata for one in sweeps]

    def checks(self, stated: dict[str, Any]) -> list[Check]:
        """A verification's page and its JSON are one."""
        saved = [check for one in self.earlier for check in one.verifications]
        once = [check for place, check in enumerate(saved) if check not in saved[:place]]
        return once + [gathering.check(one, stated) for one in self.fresh]

    def calibration(self, checks: list[Check], device: Results | None) -> Calibrated | None:
        """The one that all parts rest on. Results that name none cannot be shown to rest on any."""
        described = [*map(gathering.calibrated, self.calibrations), *(c for e in self.earlier if (c := e.calibration))]
        users = {one.identifier: "the calibration is" for one in described}
        users |= {one.calibration: f"the verification by {one.device.name!r} is of" for one in checks}
        users |= {device.calibration: "the results are of"} if device else {}
        if len(users) > 1:
            each = ", and ".join(f"{who} {identifier or 'none that they name'}" for identifier, who in users.items())
            raise InputError(f"these do not rest on one calibration: {each}. Give only what belongs together.")
        return next(iter(described), None)


def _contents(parts: _Parts, checks: list[Check], device: Results | None, files: list[PathLike]) -> Contents:
    calibration, metadata, now = parts.calibration(checks, device), parts.metadata, time.time()
    lab = {key: value for one in metadata for key, value in table_of(one, "lab").items()}
    made = calibration.conditions.measured if calibration else table_of(metadata[-1], "calibration").get("measured")
    parents = [parent for one in parts.calibrations if (parent := record_of(one).parent)]
    found = [text for one in parents for text in overdue_in(one)]
    found += verdicts.cautions(calibration, checks, device, made, lab, now)
    found = [text[:1].upper() + text[1:] for text in found]
    metadata += [one.readings.metadata for one in parents]
    files = files + [path for one in parts.calibrations for path in _stored_file(one)]
    inputs = [*map(gathering.checksum, files), *(file for one in parts.earlier for file in one.inputs)]
    passed, verdict = verdicts.verdict(calibration, checks, device)
    stated = {
        "kind": parts.kind if checks or device else "calibration",
        "passed": passed,
        "verdict": verdict,
        "cautions": [*dict.fromkeys(filter(None, found + [text for one in parts.earlier for text in one.cautions]))],
        "simulated": any(map(is_simulated, metadata)) or any(one.simulated for one in parts.earlier),
        "lab": str(lab.get("name") or next((one.lab for one in parts.earlier), "")),
        "issued": timestamp(now),
        "software": SOFTWARE,
        "coverage_factor": ELLIPSE_95,
        "decision_rules": verdicts.decision_rules(checks, device),
        "inputs": [*dict.fromkeys(inputs)],
    }
    return Contents.model_validate(stated | {"calibration": calibration, "verifications": checks, "device": device})


def certificate(
    *parts: Part,
    limits: Limits | PathLike | None = None,
    load: str | None = None,
    level: Quantity | None = None,
    serial: str | None = None,
    operator: str | None = None,
    temperature: Quantity | None = None,
    inputs: Iterable[PathLike] = (),
) -> Certificate:
    """Of a calibration, its verifications, and one device's results: any of these, as objects or files, in any order.

    A saved verification is its certificate, and one that is given alone stays as it was issued. `limits` and `serial`
    are the device's, and `load` and `level` pick its results. `operator` and the room's `temperature` are those of its
    measurement, or else of the verifications. `inputs` are more files to give the checksums of.
    """
    given, stated = _Parts(parts), conditions(operator, temperature)
    if not given.sweeps and (limits or serial or load or level is not None):
        raise InputError(
            "limits, a load, a level and a serial number are a device's. Give its results too, or leave them out."
        )
    if stated and not (given.sweeps or given.fresh):
        raise InputError("these files keep the operator and temperature that `calibrate` or `verify` was given.")
    files: list[PathLike] = [inputs] if isinstance(inputs, str | os.PathLike) else [*inputs]
    if len(parts) == len(given.earlier) == 1 and not files:
        return _wrapped(given.earlier[0])
    files = [one for one in parts if isinstance(one, str | os.PathLike)] + files
    if not given.sweeps:
        return _wrapped(_contents(given, given.checks(stated), None, files))
    mask = mask_of(limits if isinstance(limits, Limits) else Limits.load(limits)) if limits else None
    files += [mask.path] if mask and Path(mask.path).is_file() else []
    refuse_empty(sweep := given.sweeps[0].select(load, level=level))
    device = gathering.results(one_trace(sweep, "a certificate"), mask, str(serial or ""), stated)
    return _wrapped(_contents(given, given.checks({}), device, files))
