"""Captures, from files and from arrays. Each is looked through once when it is opened, so warnings come once."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from numpy.typing import ArrayLike

from sixport_daq.core.capture import Capture, Progress
from sixport_daq.core.errors import InputError
from sixport_daq.core.readings import Readings
from sixport_daq.core.units import Quantity, parse
from sixport_daq.files.captures.arrays import NPY_MARK, WAV_MARKS, array_samples, npy_samples, wav_samples
from sixport_daq.files.captures.columns import parse_columns
from sixport_daq.files.captures.recorders import TDMS_MARK, tdms_samples
from sixport_daq.files.captures.samples import Samples
from sixport_daq.files.captures.sigmf import SUFFIXES, is_sigmf, sigmf_samples
from sixport_daq.files.captures.survey import check_rate, surveyed
from sixport_daq.files.captures.text import text_samples
from sixport_daq.files.log_format import Hints, LogFormat, parse_unit
from sixport_daq.files.storage import PathLike, unreadable

__all__ = ["as_capture", "open_capture", "open_samples", "parse_rate", "read_capture"]


class _Calibration(Protocol):
    @property
    def readings(self) -> Readings: ...


def parse_rate(rate: Quantity, what: str = "the rate. Give the samples a second, like 500 or '4 MHz'") -> float:
    with suppress(InputError):
        if (hertz := parse(rate, "Hz")) > 0:
            return hertz
    raise InputError(f"cannot use {rate!r} as {what}.")


def open_samples(path: PathLike, told: Hints, rated: bool, progress: Progress | None = None) -> Samples:
    """By the reader that the file's start calls for. `rated` says that they need no times."""
    try:
        with Path(path).open("rb") as file:
            start = file.peek(len(NPY_MARK))
            if Path(path).suffix.lower() == SUFFIXES[1]:  # bare samples, which may start like anything
                return sigmf_samples(path, told)
            if start.startswith(NPY_MARK):
                return npy_samples(path, file, told)
            if start.startswith(WAV_MARKS):
                return wav_samples(path, file, told)
            if start.startswith(TDMS_MARK):
                return tdms_samples(path, file, told, rated)
            if is_sigmf(path, start):
                return sigmf_samples(path, told)
            return text_samples(path, file, told, rated, progress)
    except OSError as problem:
        raise unreadable(path, problem) from problem


def open_capture(
    path: PathLike,
    rate: Quantity | None = None,
    channels: str | Sequence[str] | None = None,
    unit: str | None = None,
    progress: Progress | None = None,
    name: str | None = None,
    calibration: _Calibration | None = None,
    pulsed: bool = False,
) -> Capture:
    """`progress` gets the kilobytes of a text that have been parsed. `name` stands for the path in warnings.

    A text that does not say its channels or unit has those of the `calibration`'s own logs.
    """
    hertz = None if rate is None else parse_rate(rate)
    columns, scale = None if channels is None else parse_columns(channels), None if unit is None else parse_unit(unit)
    told = Hints(columns, scale, LogFormat.of(calibration.readings) if calibration else LogFormat())
    samples = open_samples(path, told, hertz is not None, progress)
    return surveyed(replace(samples, name=name or samples.name), hertz, pulsed)


def read_capture(
    path: PathLike,
    *,
    rate: Quantity | None = None,
    channels: str | Sequence[str] | None = None,
    unit: str | None = None,
    calibration: _Calibration | None = None,
) -> Capture:
    """Samples from a table, a board's log, or a LabVIEW, TDMS, SigMF, WAV or .npy file, of any size.

    `rate` is in samples a second, `channels` names the columns, and `unit` is that of the numbers. Each is needed only
    where the file does not say. A `calibration` remembers the channels and the unit of its own logs.
    """
    return open_capture(path, rate, channels, unit, calibration=calibration)


def as_capture(
    source: Capture | PathLike | ArrayLike,
    rate: Quantity | None = None,
    calibration: _Calibration | None = None,
    *,
    counted: bool = False,
    pulsed: bool = False,
) -> Capture:
    """What a caller gave: a Capture, a path, or (samples, 4) readings, (samples, 2) I and Q or complex samples.

    If they may be just `counted`, an array with neither times nor a rate has one sample a second.
    """
    if isinstance(source, str | os.PathLike):
        return open_capture(source, rate, calibration=calibration, pulsed=pulsed)
    hertz = None if rate is None else parse_rate(rate)
    if isinstance(source, Capture):
        check_rate(source.name, hertz, source.rate)
        return source
    samples = array_samples(source)
    return surveyed(samples, 1.0 if counted and hertz is None and not samples.timed else hertz, pulsed)
