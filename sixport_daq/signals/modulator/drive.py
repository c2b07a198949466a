"""The modulator as users call it: the controls for a waveform or for bits, and what to expect of them."""

import math
import os
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import upfirdn

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.capture import BLOCK, Progress
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import MAX_ROWS
from sixport_daq.core.units import Quantity, parse
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.bits import as_bits
from sixport_daq.files.captures import parse_rate
from sixport_daq.files.controls import WAV_BITS, Dac, as_waveform, write_controls
from sixport_daq.files.storage import PathLike
from sixport_daq.signals import modulation as m
from sixport_daq.signals.modulator.characteristic import Characteristic, parts_of
from sixport_daq.signals.modulator.reach import Reach

ROLLOFF, OVERSAMPLING = 0.35, 8
_OVERSAMPLING, _DAC_BITS, _MOST_HEADROOM = (2, 1000), (4, 24), 60.0  # the last in dB
_JUDGED = 2000  # samples, at which the surface's error is worked out
_LEAP_FACTOR = 5  # by which the EVM can exceed its estimate, if a diode turns on within one step
_POOR, _USELESS = 0.01, 0.2  # expected EVM


class _Waveform(NamedTuple):
    samples: Array
    rate: float | None
    about: dict[str, Any]  # what a receiver must be told


def _whole(value: object, limits: tuple[int, int], what: str) -> int:
    if not isinstance(value, Integral) or not limits[0] <= int(value) <= limits[1]:
        raise InputError(f"{what} must be a whole number from {limits[0]} to {limits[1]}, not {value!r}.")
    return int(value)


def _shaped(
    bits: Array, name: str, symbol_rate: Quantity | None, rolloff: float, oversampling: int, frame: m.Ofdm | None
) -> _Waveform:
    """One pulse for each chip of the message. It starts and ends in silence."""
    constellation, rolloff = m.constellation_of(name), m.known_rolloff(rolloff)
    steps = _whole(oversampling, _OVERSAMPLING, "the oversampling")
    hertz = None if symbol_rate is None else parse_rate(symbol_rate, "the symbol rate. Give it like '1 MHz'")
    chips = len(bits) / constellation.width * (frame.length / frame.width if frame else 1)
    if chips * steps > MAX_ROWS:
        raise InputError(f"{len(bits):,} bits make more than {MAX_ROWS:,} samples. Split them, or oversample less.")
    half = math.ceil(m.pulse_reach(rolloff) * steps)
    pulse = m.root_raised_cosine(np.arange(-half, half + 1) / steps, rolloff)
    samples = upfirdn(np.pad(pulse, 1), m.message(bits, constellation, frame), steps)
    about = {"bits": len(bits), "modulation": constellation.name, "symbol_rate": hertz, "rolloff": rolloff}
    about |= {"ofdm": frame.subcarriers, "prefix": frame.prefix} if frame else {}
    return _Waveform(samples, hertz and hertz * steps, about)


def _dac(ends: str | tuple[Quantity, Quantity] | None, bits: int | None) -> Dac | None:
    if ends is None:
        if bits is not None:
            raise InputError("the DAC's bits need its range too. Give it like --dac-range 0V:2.5V.")
        return None
    parts = ends.split(":") if isinstance(ends, str) else ends if isinstance(ends, tuple | list) else ()
    volts = [parse(end, "V") for end in parts]
    if len(volts) != 2 or volts[0] >= volts[1]:
        raise InputError(f"the DAC's range {ends!r} must be its lowest and its highest voltage, like 0V:2.5V.")
    return Dac(volts[0], volts[1], _whole(WAV_BITS if bits is None else bits, _DAC_BITS, "the DAC's bits"))


def _decibels(amplitude: float) -> float:
    return 20 * math.log10(max(amplitude, 1e-15))


class Drive:
    """The two control voltages for each sample, and the output that is expected of them."""

    controls: Array  # (samples, 2): I and Q in volts
    output: Array  # (samples,): the waveform as scaled and turned, in the characteristic's unit
    rate: float | None  # samples a second
    evm: float  # expected, RMS; 0.01 is 1 %
    carrier: float  # the expected leakage, in dB over the mean power
    back_off: float  # dB by which the mean power is below the peak that just fits

    def __init__(
        self,
        waveform: _Waveform,
        characteristic: Characteristic,
        headroom: float,
        dac: Dac | None,
        progress: Progress | None,
    ) -> None:
        self._characteristic, self._dac, self._about, self.rate = characteristic, dac, waveform.about, waveform.rate
        self._surface, name, self._predicted = parts_of(characteristic)
        self._reach = reach = Reach(self._surface, name, (dac.low, dac.high - dac.step) if dac else (-np.inf, np.inf))
        samples = waveform.samples / np.abs(waveform.samples).max()
        self._gain = reach.gain(samples) / 10 ** (headroom / 20)
        self.output, self.controls = self._gain * samples, np.empty((len(samples), 2))
        self._amplitude = math.sqrt(abs2(self.output).mean())
        self.back_off = headroom + _decibels(abs(self._gain) / self._amplitude)
        for first in range(0, len(samples), BLOCK):
            self.controls[first : first + BLOCK] = reach.controls(self.output[first : first + BLOCK])
            if progress:
                progress(min(first + BLOCK, len(samples)), len(samples))
        if dac:
            rounded = dac.rounded(self.controls)  # to the nearest code that is within the measured range
            self.controls = rounded + dac.step * ((rounded < reach.low) * 1.0 - (rounded > reach.high))
        self._expect()
        self._judge(name)

    def _expect(self) -> None:
        """A receiver finds one complex gain. The error is what that leaves, and the carrier is the error's mean."""
        chosen = np.random.default_rng(0).permutation(len(self.output))[:_JUDGED]
        chosen[0] = chosen[0] if self.output[chosen].any() else np.abs(self.output).argmax()

        def left(errors: Array, wanted: Array) -> tuple[float, float]:
            errors = errors - np.outer(wanted, wanted.conj() @ errors / abs2(wanted).sum())
            return abs2(errors).sum() / len(wanted), abs2(errors.mean(axis=0)).sum()

        fit, noise = (left(errors, self.output[chosen]) for errors in self._surface.errors(self.controls[chosen]))
        rounding = left((self._surface(self.controls) - self.output)[:, None], self.output)
        powers = {"noise": noise[0], "grid": fit[0] - noise[0], "misfit": self._surface.misfit**2, "dac": rounding[0]}
        self._parts = {cause: math.sqrt(max(power, 0)) / self._amplitude for cause, power in powers.items()}
        self.evm = math.hypot(*self._parts.values())
        self.carrier = _decibels(math.sqrt(fit[1] + rounding[1] + powers["misfit"] / 4) / self._amplitude)

    def _judge(self, name: str) -> None:
        if leap := self._surface.leap:
            problem = (
                f"{name} is too coarse: {leap}, so the EVM may be {_LEAP_FACTOR} times the {100 * self.evm:.2g} % that "
                "is expected. Measure five times as finely in and beside that step."
            )
            if _LEAP_FACTOR * self.evm >= _USELESS:
                raise InputError(problem)
            warn(problem)
        if leap or self.evm < _POOR:
            return
        around = f"around I = {self._reach.null[0]:.3g} V and Q = {self._reach.null[1]:.3g} V"
        cause, remedy = {
            "noise": (f"{name} is noisy, or has few points", f"Average its points, or measure more {around}"),
            "grid": (f"{name} is too coarse", f"Measure it in finer steps {around}"),
            "misfit": (f"{name} is not smooth", "Look for a jump, or for drift while it was measured"),
            "dac": ("the DAC's steps are coarse", "Narrow its range with a divider, or use more bits"),
        }[max(self._parts, key=self._parts.__getitem__)]
        if self.evm >= _USELESS:
            raise InputError(f"{cause}: the EVM would be about {100 * self.evm:.0f} %. {remedy}.")
        warn(f"{cause}, which is the main cause of an EVM of {100 * self.evm:.1f} %. {remedy}.")

    def __len__(self) -> int:
        return len(self.controls)

    def __repr__(self) -> str:
        return f"<Drive of {len(self)} samples, expected EVM {self.evm:.2%}>"

    def summary(self) -> dict[str, Any]:
        """What `sixport modulate --json` prints."""
        return {
            "samples": len(self),
            "rate": self.rate,
            "evm": self.evm,
            "evm_parts": self._parts,
            "carrier": self.carrier,
            "mean": _decibels(abs(self.output.mean()) / self._amplitude),
            "back_off": self.back_off,
            "amplitude": self._amplitude,
            "turn": math.degrees(np.angle(self._gain)),
            "null": self._reach.null.tolist(),
            "lowest": self.controls.min(axis=0).tolist(),
            "highest": self.controls.max(axis=0).tolist(),
            "scatter": self._surface.noise,
            "predicted": self._predicted,
            "dac": self._dac and self._dac._asdict(),
            "message": self._about or None,
        }

    def save(self, path: PathLike | None) -> None:
        """As .csv, .wav or .sigmf-meta. With None, the table is printed."""
        kept = ("rate", "evm", "carrier", "back_off", "null", "dac", "message")
        metadata = {key: value for key, value in self.summary().items() if key in kept and value is not None}
        write_controls(path, self.controls, self.rate, self._dac, {"software": SOFTWARE} | metadata)

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> None:
        """The output within the characteristic, and the controls; `ax` is two Axes. With no path it is shown."""
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.modulator import plot_drive

        title = f"Expected EVM {100 * self.evm:.2g} %, carrier {self.carrier:.0f} dBc, back-off {self.back_off:.1f} dB"
        measured, drive = self._characteristic, (self.controls, self.output)
        plot_drive(
            Sheet(path, ax), title, (measured.controls, measured.output), drive, self._reach.table, self._reach.null
        )


def as_characteristic(source: Characteristic | PathLike) -> Characteristic:
    if isinstance(source, str | os.PathLike):
        return Characteristic.read(source)
    if not isinstance(source, Characteristic):
        raise InputError("the characteristic must be a file's name, or a Characteristic(controls, output).")
    return source


def modulate(
    waveform: PathLike | ArrayLike | None = None,
    *,
    characteristic: Characteristic | PathLike,
    rate: Quantity | None = None,
    bits: PathLike | ArrayLike | None = None,
    modulation: str | None = None,
    symbol_rate: Quantity | None = None,
    rolloff: float | None = None,
    oversampling: int | None = None,
    ofdm: int | None = None,
    prefix: int | None = None,
    headroom: Quantity = 0,
    dac_range: str | tuple[Quantity, Quantity] | None = None,
    dac_bits: int | None = None,
    progress: Progress | None = None,
) -> Drive:
    """The controls that send a `waveform` (a file, or complex samples) at its `rate`, or `bits` with a `modulation`.

    Bits follow the standard training, or fill an `ofdm` frame, in pulses of `rolloff` [0.35] and `oversampling` [8].
    The peak stays `headroom` dB below what just fits. With a `dac_range`, controls are rounded to `dac_bits` [16].
    """
    dac, below = _dac(dac_range, dac_bits), parse(headroom, "dB")
    if not 0 <= below <= _MOST_HEADROOM:
        raise InputError(f"the headroom {headroom!r} must be from 0 to {_MOST_HEADROOM:g} dB, like 1dB.")
    if waveform is not None and bits is None:
        of_bits = {"modulation": modulation, "symbol rate": symbol_rate, "roll-off": rolloff}
        of_bits |= {"oversampling": oversampling, "OFDM length": ofdm, "prefix": prefix}
        if given := [name for name, value in of_bits.items() if value is not None]:
            raise InputError(f"the {given[0]} is for bits, and a waveform is sent as it is. Leave it out.")
        sent = _Waveform(*as_waveform(waveform, None if rate is None else parse_rate(rate)), {})
    elif bits is None or waveform is not None or modulation is None:
        raise InputError("give either a waveform, or bits and their modulation, like --bits FILE --modulation 16qam.")
    elif rate is not None:
        raise InputError("bits are sent at the symbol rate times the oversampling. Give those, and not the rate.")
    else:
        pulse = ROLLOFF if rolloff is None else rolloff, OVERSAMPLING if oversampling is None else oversampling
        sent = _shaped(as_bits(bits), modulation, symbol_rate, *pulse, m.ofdm_of(ofdm, prefix))
    return Drive(sent, as_characteristic(characteristic), below, dac, progress)
