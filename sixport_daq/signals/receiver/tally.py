"""What is kept of the symbols as they stream by: their EVM, their bits' errors, the verdict, and a few to plot."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.capture import FlagTally
from sixport_daq.core.flags import Flag
from sixport_daq.files.storage import PathLike
from sixport_daq.signals.receiver.bits import BitCount
from sixport_daq.signals.receiver.loop import GONE
from sixport_daq.signals.receiver.receiver import Receiver
from sixport_daq.signals.receiver.tracking import Symbols

_PLOTTED = 20_000  # symbols at most; beyond that, every second one is let go
_FLATTERING = 0.002  # a share of wrong decisions from which the EVM is over 1 % too low
_ASTRAY = 32  # symbols: what is unlocked for longer with its power still there is not just the signal's end
_UNRELATED = 0.35  # a share of wrong bits that noise does not make


class Tally:
    def __init__(self, receiver: Receiver) -> None:
        self._receiver, self._flags, self._every = receiver, FlagTally(), 1
        self._errors = np.zeros((2, 2))  # for training and data: the sound symbols, and their squared errors
        self._expected = 0.0  # wrong decisions among the sound data
        self._astray, self._last_sound = 0, -1
        self._kept: list[Array] = [np.empty(0, dtype=kind) for kind in (int, complex, complex, int)]
        ahead = receiver.place.ahead if receiver.place else 0
        self.bits = BitCount(receiver.constellation, receiver.signal.bits, ahead - receiver.known)

    def counted(self, keep_bits: Callable[[Array], None] | None = None) -> Iterator[Symbols]:
        """The receiver's symbols, up to the end of the bits that were sent."""
        for first, *columns in self._receiver.stretches():
            self._add(part := Symbols(first, *(column[: self.bits.left(first)] for column in columns)))
            self.bits.add(first, part.decided / self._receiver.scale, part.flags == 0, keep_bits)
            yield part
            if self.bits.left(first + len(part.flags)) == 0:
                return

    def _add(self, part: Symbols) -> None:
        receiver, number, sound = self._receiver, part.first + np.arange(len(part.flags)), part.flags == 0
        self._flags.add(part.flags, number)
        errors, is_data = abs2(part.symbols - part.decided) / receiver.scale**2, number >= receiver.known
        self._errors += [(chosen.sum(), errors[chosen].sum()) for chosen in (sound & ~is_data, sound & is_data)]
        self._expected += receiver.constellation.error_rate(part.noise[sound & is_data]).sum()
        self._last_sound = int(number[sound].max(initial=self._last_sound))
        unlocked = abs2(part.symbols[is_data & (part.flags & Flag.UNLOCKED.value > 0)]) / receiver.scale**2
        powers = unlocked[: len(unlocked) // _ASTRAY * _ASTRAY].reshape(-1, _ASTRAY).mean(axis=1)
        noise = self._errors[:, 1].sum() / max(self._errors[:, 0].sum(), 1)
        self._astray += int((powers > 2 * (GONE + noise)).sum())
        self._kept = [np.append(*pair) for pair in zip(self._kept, (number, *part[1:4]), strict=True)]
        self._every *= 1 + (len(self._kept[0]) > _PLOTTED)
        self._kept = [column[self._kept[0] % self._every == 0] for column in self._kept]

    @property
    def _interrupted(self) -> bool:
        """Whether data are unlocked for another reason than the signal's end."""
        lost, slip = self._flags.get(Flag.UNLOCKED), self._flags.get(Flag.PHASE_SLIP)
        last = max(self._last_sound, slip.end if slip else 0)
        return bool(self._astray or (lost and self._receiver.known <= lost.first < last))

    @property
    def locked(self) -> bool:
        """Throughout the data, or until the signal ended."""
        return bool(self._errors[1, 0] and not (self._interrupted or Flag.PHASE_SLIP in self._flags))

    def summary(self) -> dict[str, Any]:
        receiver, (carrier, clock) = self._receiver, self._receiver.offsets
        training, evm = (float(np.sqrt(squares / count)) if count else np.nan for count, squares in self._errors)
        expected = np.nan
        if np.isfinite(evm):
            steady = receiver.constellation.error_rate(np.fmax(evm, training) ** 2)
            expected = float(max(steady, self._expected / self._errors[1, 0]))
        return {
            "locked": self.locked,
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
            "ofdm": receiver.signal.ofdm and receiver.signal.ofdm.subcarriers,
            "ambiguity": receiver.ambiguity,
            **self.bits.summary(),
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
        elif (lost := self._flags.get(Flag.UNLOCKED)) and self._interrupted:
            notes.append(
                f"lock is first lost at symbol {lost.first:,}. The signal is disturbed there, or samples are missing."
            )
        elif lost and lost.end > self._last_sound and self.locked:
            notes.append(f"the signal ends after {self._last_sound + 1:,} symbols. The rest are flagged 'unlocked'.")
        if slip := self._flags.get(Flag.PHASE_SLIP):
            notes.append(
                f"from symbol {slip.first:,} on, symbols may be misnumbered or turned by a multiple of "
                f"{np.degrees(self._receiver.constellation.symmetry):g}°, and are flagged 'phase-slip'. If the "
                "training is sent again, split the capture before it."
            )
        if expected > _FLATTERING:
            notes.append(
                f"about {expected:.1%} of the decisions are wrong at this noise, so the EVM against them is too low."
                + (f" Against the training it is {training_evm:.1%}." if np.isfinite(training_evm) else "")
            )
        if (sent := self._receiver.signal.bits) is not None:
            if self.bits.count < len(sent):
                notes.append(f"only {self.bits.count:,} of the {len(sent):,} bits that were sent are received.")
            if self.bits.errors > _UNRELATED * self.bits.count:
                notes.append(
                    "the bits are as good as unrelated to those given. Check that they are the ones that follow the "
                    "training, and that the sender's Gray code is the manual's."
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
