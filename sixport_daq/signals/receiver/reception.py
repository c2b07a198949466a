"""The receiver as users call it: what is kept of the symbols as they stream by, and the files that it writes."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.calibration import Calibration
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.capture import Capture, FlagTally, Progress
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag, FlaggedPoints
from sixport_daq.core.units import Quantity
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.captures import as_capture, parse_rate
from sixport_daq.files.captures.sigmf import SigmfWriter
from sixport_daq.files.captures.table import SampleTable
from sixport_daq.files.storage import PathLike, check_writable
from sixport_daq.files.training import as_training
from sixport_daq.signals.calibrated import calibrated_converter
from sixport_daq.signals.modulation import known_modulation, known_rolloff
from sixport_daq.signals.receiver.receiver import Receiver, Signal, Symbols

_PLOTTED = 20_000  # symbols at most; beyond that, every second one is let go
_FLATTERING = 0.002  # a share of wrong decisions from which the EVM is over 1 % too low

FORMAT = "sixport-symbols"
_HEADINGS = ("symbol", "re", "im", "decided re", "decided im")


class Tally:
    def __init__(self, receiver: Receiver) -> None:
        self._receiver, self._flags, self._every = receiver, FlagTally(), 1
        self._errors = np.zeros((2, 2))  # for training and data: the sound symbols, and their squared errors
        self._kept: list[Array] = [np.empty(0, dtype=kind) for kind in (int, complex, complex, int)]

    def add(self, part: Symbols) -> None:
        number, sound = part.first + np.arange(len(part.flags)), part.flags == 0
        self._flags.add(part.flags, number)
        errors, is_data = abs2(part.symbols - part.decided) / self._receiver.scale**2, number >= self._receiver.known
        self._errors += [(chosen.sum(), errors[chosen].sum()) for chosen in (sound & ~is_data, sound & is_data)]
        self._kept = [np.append(*pair) for pair in zip(self._kept, (number, *part[1:]), strict=True)]
        self._every *= 1 + (len(self._kept[0]) > _PLOTTED)
        self._kept = [column[self._kept[0] % self._every == 0] for column in self._kept]

    def summary(self) -> dict[str, Any]:
        receiver, (carrier, clock) = self._receiver, self._receiver.offsets
        training, evm = (float(np.sqrt(squares / count)) if count else np.nan for count, squares in self._errors)
        expected = receiver.constellation.error_rate(np.fmax(evm, training) ** 2) if np.isfinite(evm) else np.nan
        return {
            "modulation": receiver.constellation.name,
            "symbols": self._flags.total,
            "training": receiver.known,
            "start": receiver.start,
            "evm": evm,
            "training_evm": training,
            "expected_error_rate": expected,
            "carrier_offset": carrier,
            "clock_offset": clock,
            "law": receiver.law,
            **self._flags.summary(),
            "notes": self._notes(training, expected),
        }

    def _notes(self, training_evm: float, expected: float) -> list[str]:
        notes = []
        if self._flags.total < self._receiver.known:
            notes.append("the capture ends within the training. Capture for longer.")
        elif not self._errors[1, 0]:
            notes.append(
                "no symbol after the training can be trusted. Check the modulation and the roll-off, and that the "
                "signal stands far enough above the noise."
            )
        elif lost := self._flags.get(Flag.UNLOCKED):
            notes.append(
                f"lock is first lost at symbol {lost.first:,}. The signal ends there, or is disturbed, or "
                "samples are missing."
            )
        if slip := self._flags.get(Flag.PHASE_SLIP):
            notes.append(
                f"from symbol {slip.first:,} on, symbols may be misnumbered or turned by a multiple of "
                f"{np.degrees(self._receiver.constellation.symmetry):g}°, and are flagged 'phase-slip'. If the "
                "training is sent again, split the capture before it."
            )
        if expected > _FLATTERING:
            notes.append(
                f"about {expected:.1%} of the decisions are wrong at this noise, so the EVM against them is too low. "
                f"Against the training it is {training_evm:.1%}."
            )
        return notes

    def plot(self, path: PathLike | None, ax: Any = None) -> None:
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.constellation import plot_constellation

        receiver, evm = self._receiver, self.summary()["evm"]
        title = f"{receiver.constellation.name.upper()}, {self._flags.total:,} symbols"
        title += f", EVM {evm:.2%} against decisions" if np.isfinite(evm) else ""
        points = receiver.constellation.points * receiver.scale
        plot_constellation(Sheet(path, ax), title, points, receiver.known, self._kept)


def signal_of(modulation: str, symbol_rate: Quantity, rolloff: float, training: PathLike | ArrayLike) -> Signal:
    """Checked, so that a mistake shows before a long capture is read or taken."""
    name = known_modulation(modulation)
    hertz = parse_rate(symbol_rate, "the symbol rate. Give the symbols a second, like '1 MHz'")
    return Signal(name, hertz, known_rolloff(rolloff), *as_training(training))


def receiver_for(
    capture: Capture,
    signal: Signal,
    calibration: Calibration | None,
    frequency: Quantity | None = None,
    progress: Progress | None = None,
) -> Receiver:
    converter = calibrated_converter(calibration, frequency, capture) if calibration else None
    return Receiver(capture, signal, converter, progress)


def check_symbols_path(path: PathLike) -> None:
    if Path(path).suffix.lower() != ".csv":
        raise InputError(f"{path}: symbols are saved as .csv. End the name in that.")
    check_writable(path)


def write_symbols(path: PathLike | None, receiver: Receiver, parts: Iterable[Symbols]) -> None:
    """With no path they are printed."""
    signal = receiver.signal
    metadata = {"software": SOFTWARE, "modulation": signal.modulation, "symbol_rate": signal.symbol_rate}
    metadata |= {"rolloff": signal.rolloff, "training": receiver.known, "start": receiver.start}
    with SampleTable(path, FORMAT, metadata, _HEADINGS) as table:
        for first, symbols, decided, flags in parts:
            table.add([first + np.arange(len(flags)), symbols.real, symbols.imag, decided.real, decided.imag], flags)


def write_iq(path: PathLike, receiver: Receiver, progress: Progress | None = None) -> None:
    about = {"description": "I + jQ from a six-port, on the scale of its training symbols"}
    with SigmfWriter(path, receiver.rate, receiver.capture.frequency, receiver.capture.metadata | about) as file:
        for block in receiver.iq(progress):
            file.add(*block)


class Reception(FlaggedPoints):
    """Arrays with one entry for each symbol, from the first training symbol on, and on the training's scale."""

    symbols: Array  # undecided
    decided: Array  # the nearest points; within the training, its symbols
    flag_bits: Array  # 0 for a sound symbol
    evm: float  # RMS, of the sound symbols after the training against their decisions; 0.01 is 1 %

    def __init__(self, receiver: Receiver) -> None:
        self._receiver, self._tally, parts = receiver, Tally(receiver), list(receiver.stretches())
        for part in parts:
            self._tally.add(part)
        _, *columns = zip(*parts, strict=True)
        self.symbols, self.decided, self.flag_bits = map(np.concatenate, columns)
        self.evm = self.summary()["evm"]

    def __len__(self) -> int:
        return len(self.symbols)

    def __repr__(self) -> str:
        return f"<Reception of {len(self)} {self._receiver.signal.modulation} symbols, EVM {self.evm:.2%}>"

    def summary(self) -> dict[str, Any]:
        """What `sixport demodulate --json` prints."""
        return self._tally.summary()

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> None:
        """The constellation, and the EVM along the capture; `ax` is two Axes. With no path it is shown."""
        self._tally.plot(path, ax)

    def save(self, path: PathLike) -> None:
        """The symbols, as .csv."""
        check_symbols_path(path)
        write_symbols(path, self._receiver, [Symbols(0, self.symbols, self.decided, self.flag_bits)])

    def save_iq(self, path: PathLike) -> None:
        """The whole capture as I + jQ, in SigMF's two files."""
        write_iq(path, self._receiver)


def demodulate(
    capture: Capture | PathLike | ArrayLike,
    *,
    modulation: str,
    symbol_rate: Quantity,
    rolloff: float,
    training: PathLike | ArrayLike,
    rate: Quantity | None = None,
    calibration: Calibration | None = None,
    frequency: Quantity | None = None,
    progress: Progress | None = None,
) -> Reception:
    """The symbols in a capture file, in (samples, 4) readings, or in I and Q. `training` is a file or complex numbers.

    `rate` is the samples a second, where the capture has no times. `frequency` is where to use the `calibration`.
    """
    signal = signal_of(modulation, symbol_rate, rolloff, training)
    receiver = receiver_for(as_capture(capture, rate, calibration), signal, calibration, frequency, progress)
    reception = Reception(receiver)
    for note in reception.summary()["notes"]:
        warn(note)
    return reception
