"""The receiver as users call it: what is kept of the symbols as they stream by, and the files that it writes."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.calibration import Calibration
from sixport_daq.core.arrays import Array
from sixport_daq.core.capture import Capture, Progress
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import FlaggedPoints
from sixport_daq.core.units import Quantity
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.bits import BitsFile, as_bits
from sixport_daq.files.captures import as_capture, parse_rate
from sixport_daq.files.captures.sigmf import SigmfWriter
from sixport_daq.files.captures.table import SampleTable
from sixport_daq.files.storage import PathLike, check_writable
from sixport_daq.files.training import as_training
from sixport_daq.signals.calibrated import calibrated_converter
from sixport_daq.signals.modulation import constellation_of, known_modulation, known_rolloff, ofdm_of, standard_training
from sixport_daq.signals.receiver.receiver import Receiver, Signal
from sixport_daq.signals.receiver.tally import Tally
from sixport_daq.signals.receiver.tracking import Symbols

FORMAT, _VERSION = "sixport-symbols", 2
STANDARD = "standard"  # in the place of a training's file
_HEADINGS = ("symbol", "re", "im", "decided re", "decided im")


def signal_of(
    modulation: str,
    symbol_rate: Quantity,
    rolloff: float,
    training: PathLike | ArrayLike | None,
    ofdm: int | None = None,
    prefix: int | None = None,
    bits: PathLike | ArrayLike | None = None,
) -> Signal:
    """Checked, so that a mistake shows before a long capture is read or taken."""
    name, rolloff, frame = known_modulation(modulation), known_rolloff(rolloff), ofdm_of(ofdm, prefix)
    hertz = parse_rate(symbol_rate, "the symbol rate. Give the symbols a second, like '1 MHz'")
    if frame and training is not None:
        raise InputError("OFDM trains on its own preamble. Leave the training out.")
    if frame:
        known = frame.chips(frame.preamble), "OFDM's preamble"
    elif isinstance(training, str) and training == STANDARD and not Path(training).is_file():
        known = standard_training(constellation_of(name)), "the standard training"
    else:
        known = (np.empty(0, dtype=complex), "") if training is None else as_training(training)
        if training is not None and not len(known[0]):
            raise InputError("the training has no symbols. Leave it out to receive without one.")
    return Signal(name, hertz, rolloff, *known, frame, None if bits is None else as_bits(bits))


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
    metadata |= {"ofdm": signal.ofdm and asdict(signal.ofdm), "ambiguity": receiver.ambiguity}
    with SampleTable(path, FORMAT, metadata, _HEADINGS, _VERSION) as table:
        for first, symbols, decided, flags, _ in parts:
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
    bits: Array  # of the decisions after the training, up to the last sound symbol; not one for each symbol
    locked: bool  # false if lock was lost while the signal lasted

    def __init__(self, receiver: Receiver) -> None:
        self._receiver, self._tally, bits = receiver, Tally(receiver), [np.empty(0, dtype=np.uint8)]
        _, *columns = zip(*self._tally.counted(bits.append), strict=True)
        self.symbols, self.decided, self.flag_bits, self._noise = map(np.concatenate, columns)
        self.bits, self.locked = np.concatenate(bits), self._tally.locked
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
        write_symbols(path, self._receiver, [Symbols(0, self.symbols, self.decided, self.flag_bits, self._noise)])

    def save_bits(self, path: PathLike) -> None:
        """As text of 0 and 1, or as bytes if the name ends in .bin."""
        with BitsFile(path) as file:
            file.add(self.bits)

    def save_iq(self, path: PathLike) -> None:
        """The whole capture as I + jQ, in SigMF's two files."""
        write_iq(path, self._receiver)


def demodulate(
    capture: Capture | PathLike | ArrayLike,
    *,
    modulation: str,
    symbol_rate: Quantity,
    rolloff: float,
    training: PathLike | ArrayLike | None = None,
    ofdm: int | None = None,
    prefix: int | None = None,
    bits: PathLike | ArrayLike | None = None,
    rate: Quantity | None = None,
    calibration: Calibration | None = None,
    frequency: Quantity | None = None,
    progress: Progress | None = None,
) -> Reception:
    """The symbols in a capture file, in (samples, 4) readings, or in I and Q.

    `training` is a file, complex numbers, "standard", or None. `ofdm` is the FFT's length, and `prefix` its chips.
    `bits` are those that were sent after the training; their errors are counted, and the result ends with them.
    `rate` is the samples a second, where the capture has no times. `frequency` is where to use the `calibration`.
    """
    signal = signal_of(modulation, symbol_rate, rolloff, training, ofdm, prefix, bits)
    receiver = receiver_for(as_capture(capture, rate, calibration), signal, calibration, frequency, progress)
    reception = Reception(receiver)
    for note in reception.summary()["notes"]:
        warn(note)
    return reception
