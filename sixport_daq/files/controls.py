"""A modulator's waveform, read as a capture of I and Q is; and its two controls, as CSV, WAV or SigMF for a DAC."""

import os
import wave
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import MAX_ROWS
from sixport_daq.core.units import with_prefix
from sixport_daq.files.captures import open_samples
from sixport_daq.files.captures.arrays import array_samples
from sixport_daq.files.captures.samples import Samples
from sixport_daq.files.captures.sigmf import SUFFIXES, SigmfWriter, pair_of
from sixport_daq.files.captures.table import CaptureTable, SampleTable
from sixport_daq.files.characteristics import CONTROLS
from sixport_daq.files.log_format import Hints
from sixport_daq.files.storage import PathLike, atomic_write, check_writable, decode
from sixport_daq.files.table import MissingColumns

FORMAT, VERSION = "sixport-controls", 1
WAV_BITS = 16
_UNEVEN = 0.25  # of a sample's period: more than a time column's rounding explains
_TABLES, _HEAD = (".csv", ".tsv", ".txt"), 20_000  # and the bytes that hold their header
_SAME_RATE = 1e-3


class Dac(NamedTuple):
    """Code n gives low + n × step volts, so that `high` is one step above the last."""

    low: float
    high: float
    bits: int

    @property
    def step(self) -> float:
        return float((self.high - self.low) / 2**self.bits)

    def codes(self, volts: Array) -> Array:
        return np.asarray(np.rint((volts - self.low) / self.step).astype(int))

    def rounded(self, volts: Array) -> Array:
        return np.asarray(self.low + self.step * self.codes(volts))


def _samples(source: PathLike | ArrayLike) -> Samples:
    if not isinstance(source, str | os.PathLike):
        with suppress(TypeError, ValueError):  # `array_samples` words what is wrong
            source = np.asarray(source, dtype=complex) if np.ndim(source) == 1 else source
        return array_samples(source)
    try:
        samples = open_samples(source, Hints(), True)
    except MissingColumns:
        raise InputError(f"{source}: a waveform has two columns of numbers. Head them 're,im'.") from None
    if Path(source).suffix.lower() in _TABLES and Path(source).is_file():  # whose other columns a capture ignores
        with suppress(InputError), Path(source).open("rb") as file:
            if unused := CaptureTable(source, decode(file.read(_HEAD), source), Hints()).unknown_units:
                warn(f"{source}: these columns are not used: {', '.join(map(repr, unused))}.")
    return samples


def as_waveform(source: PathLike | ArrayLike, rate: float | None) -> tuple[Array, float | None]:
    """(samples,) complex, and the samples a second if the source or the caller says."""
    samples = _samples(source)
    if samples.channels != 2 or not 0 < samples.length <= MAX_ROWS:
        raise InputError(
            f"{samples.name} has {samples.length:,} samples of {samples.channels} channels. A waveform has two, re and "
            f"im, and 1 to {MAX_ROWS:,} samples."
        )
    (values, time, *_), stated = samples.read(0, samples.length), samples.rate
    if len(missing := np.flatnonzero(~np.isfinite(values).all(axis=1))):
        raise InputError(f"{samples.where(int(missing[0]))}: a value is missing, or is no number. Correct it.")
    if not values.any():
        raise InputError(f"{samples.name} is zero throughout, so there is nothing to send. Check the waveform.")
    if time is not None and len(time) > 1:
        even, period = np.linspace(time[0], time[-1], len(time), retstep=True)
        if not np.abs(time - even).max() < _UNEVEN * period:
            raise InputError(f"{samples.name}: its times do not rise evenly, as a DAC's do. Resample it.")
        stated = stated or float(f"{1 / period:.7g}")
    if rate and stated and abs(rate / stated - 1) > _SAME_RATE:
        warn(f"{samples.name} has a rate of {with_prefix(stated, 'Hz')}, and is sent at {with_prefix(rate, 'Hz')}.")
    return values[:, 0] + 1j * values[:, 1], rate or stated


def files_of(path: PathLike) -> list[Path]:
    """Those that are written for this name. They can be."""
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".wav", *SUFFIXES):
        raise InputError(f"{path}: controls are saved as .csv, .wav or {SUFFIXES[0]}. End the name in one of these.")
    for file in (files := pair_of(path) if suffix in SUFFIXES else [Path(path)]):
        check_writable(file)
    return files


def _write_wav(path: PathLike, volts: Array, rate: float, dac: Dac | None) -> None:
    if dac is None or dac.bits > WAV_BITS:
        raise InputError(
            f"{path}: a WAV file holds a DAC's codes of up to {WAV_BITS} bits, not volts. Give the DAC's range, like "
            "--dac-range 0V:2.5V (in Python, `dac_range`), or save as .csv or SigMF."
        )
    if rate != round(rate) or rate >= 2**30:
        raise InputError(f"{path}: a WAV file's rate is whole hertz, up to 1 GHz, not {rate:.10g}. Save it as SigMF.")
    numbers = (dac.codes(volts) << WAV_BITS - dac.bits) - 2 ** (WAV_BITS - 1)
    with atomic_write(path) as file, wave.open(file, "wb") as sound:
        sound.setparams((2, WAV_BITS // 8, round(rate), len(volts), "NONE", ""))
        sound.writeframes(numbers.astype(np.int16).tobytes())


def write_controls(
    path: PathLike | None, volts: Array, rate: float | None, dac: Dac | None, metadata: Mapping[str, Any]
) -> None:
    """`volts` is (samples, 2). With no path, the table is printed."""
    clean, count = np.zeros(len(volts), dtype=int), np.arange(len(volts))
    if path is None or files_of(path)[0].suffix.lower() == ".csv":
        columns = {"time (s)": count / rate} if rate else {}
        columns |= {f"{name} (V)": column for name, column in zip(CONTROLS, volts.T, strict=True)}
        columns |= dict(zip(("code I", "code Q"), dac.codes(volts).T, strict=True)) if dac else {}
        with SampleTable(path, FORMAT, metadata, [*columns], VERSION) as table:
            table.add([*columns.values()], clean)
    elif rate is None:
        raise InputError(f"{path} must state a rate, and the waveform has none. Give it, like --rate 1MHz.")
    elif Path(path).suffix.lower() == ".wav":
        _write_wav(path, volts, rate, dac)
    else:
        about = {"description": "A six-port modulator's controls in volts: I as the real part, and Q as the imaginary"}
        with SigmfWriter(path, rate, None, about) as file:
            file.add(volts[:, 0] + 1j * volts[:, 1], clean, count / rate)
