"""What is kept of symbols as they stream by: figures, notes, and enough of them for a plot."""

from collections import Counter
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.flags import Flag, flag_names
from sixport_daq.files.storage import PathLike
from sixport_daq.signals.receiver.receiver import Receiver, Symbols

_PLOTTED = 20_000  # symbols at most; beyond that, every second one is let go
_FLATTERING = 0.002  # a share of wrong decisions from which the EVM is over 1 % too low


class Tally:
    def __init__(self, receiver: Receiver) -> None:
        self._receiver, self._count, self._flagged = receiver, 0, 0
        self._errors = np.zeros((2, 2))  # for training and data: the sound symbols, and their squared errors
        self._flags: Counter[str] = Counter()
        self._first: dict[str, int] = {}  # the first symbol with each flag
        self._every = 1
        self._kept: list[Array] = [np.empty(0, dtype=kind) for kind in (int, complex, complex, int)]

    def add(self, part: Symbols) -> None:
        number, sound = part.first + np.arange(len(part.flags)), part.flags == 0
        self._count, self._flagged = self._count + len(number), self._flagged + int((~sound).sum())
        errors = abs2(part.symbols - part.decided) / self._receiver.scale**2
        for row, chosen in zip(
            self._errors, (number < self._receiver.known, number >= self._receiver.known), strict=True
        ):
            row += (sound & chosen).sum(), errors[sound & chosen].sum()
        for bits, first, count in zip(*np.unique(part.flags, return_index=True, return_counts=True), strict=True):
            for name in flag_names(int(bits)):
                self._flags[name] += int(count)
                self._first[name] = min(self._first.get(name, self._count), int(number[first]))
        self._kept = [np.append(*pair) for pair in zip(self._kept, (number, *part[1:]), strict=True)]
        self._every *= 1 + (len(self._kept[0]) > _PLOTTED)
        self._kept = [column[self._kept[0] % self._every == 0] for column in self._kept]

    def summary(self) -> dict[str, Any]:
        receiver, (carrier, clock) = self._receiver, self._receiver.offsets
        training, evm = (float(np.sqrt(squares / count)) if count else np.nan for count, squares in self._errors)
        expected = receiver.constellation.error_rate(np.fmax(evm, training) ** 2) if np.isfinite(evm) else np.nan
        return {
            "modulation": receiver.constellation.name,
            "symbols": self._count,
            "training": receiver.known,
            "start": receiver.start,
            "evm": evm,
            "training_evm": training,
            "expected_error_rate": expected,
            "carrier_offset": carrier,
            "clock_offset": clock,
            "law": receiver.law,
            "flagged": self._flagged,
            "flags": dict(self._flags),
            "notes": self._notes(training, expected),
        }

    def _notes(self, training_evm: float, expected: float) -> list[str]:
        notes, (lost, slip) = [], (flag_names(flag.value)[0] for flag in (Flag.UNLOCKED, Flag.PHASE_SLIP))
        if self._count < self._receiver.known:
            notes.append("the capture ends within the training. Capture for longer.")
        elif not self._errors[1, 0]:
            notes.append(
                "no symbol after the training can be trusted. Check the modulation and the roll-off, and that the "
                "signal stands far enough above the noise."
            )
        elif lost in self._first:
            notes.append(
                f"lock is first lost at symbol {self._first[lost]:,}. The signal ends there, or is disturbed, or "
                "samples are missing."
            )
        if slip in self._first:
            notes.append(
                f"from symbol {self._first[slip]:,} on, symbols may be misnumbered or turned by a multiple of "
                f"{np.degrees(self._receiver.constellation.symmetry):g}°, and are flagged '{slip}'. If the training "
                "is sent again, split the capture before it."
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
        title = f"{receiver.constellation.name.upper()}, {self._count:,} symbols"
        title += f", EVM {evm:.2%} against decisions" if np.isfinite(evm) else ""
        points = receiver.constellation.points * receiver.scale
        plot_constellation(Sheet(path, ax), title, points, receiver.known, *self._kept)
