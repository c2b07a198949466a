"""Received bits against those that were sent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import correlate

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.signals.modulation import Constellation

_SEARCHED = 2**18  # symbols of the message, among which a capture with no training may begin
_FEWEST, _ALIKE = 64, 0.7  # symbols that must overlap, and their correlation
_AS_GOOD = 0.95  # of the best correlation: a message may repeat itself, and the earliest such place is taken


class Place(NamedTuple):
    """How received symbols lie to those that were sent."""

    ahead: int = 0  # the first one's number among them
    turn: complex = 1
    mirrored: bool = False

    def turned(self, symbols: Array) -> Array:
        return self.turn * (symbols.conj() if self.mirrored else symbols)


def place_in(bits: Array, constellation: Constellation, decided: Array) -> Place | None:
    """`decided` is 0 where it is doubtful."""
    sent, found = constellation.symbols_of(bits[: _SEARCHED * constellation.width]), []
    powers = correlate(abs2(sent), 1.0 * (decided != 0)) * correlate(np.ones(len(sent)), abs2(decided))
    for mirrored in (False, True):
        sums = correlate(sent, decided.conj() if mirrored else decided)
        strength = abs(sums) * ((abs2(sums) > _ALIKE**2 * powers) & (powers > _FEWEST**2))
        best = int(np.argmax(strength >= _AS_GOOD * strength.max()))
        turn = np.exp(1j * constellation.symmetry * np.rint(np.angle(sums[best]) / constellation.symmetry))
        found.append((strength[best] * _AS_GOOD**mirrored, Place(best - len(decided) + 1, turn, mirrored)))
    strongest, place = max(found, key=lambda pair: pair[0])
    return place if strongest else None


class BitCount:
    """`count` and `errors` run to the last sound symbol, and take in the flagged ones before it."""

    def __init__(self, constellation: Constellation, sent: Array | None, ahead: int) -> None:
        """The symbol that is received as number 0 carries the message's symbol `ahead`, which may be negative."""
        self._constellation, self._sent, self._ahead = constellation, sent, ahead
        self.count = self.errors = self._wrong = 0
        self._waiting: list[tuple[Array, int]] = []  # bits after the last sound symbol, packed, and their number

    def left(self, first: int) -> int | None:
        """The symbols from this one to the message's end."""
        return None if self._sent is None else -(-len(self._sent) // self._constellation.width) - self._ahead - first

    def add(self, first: int, decided: Array, sound: Array, keep: Callable[[Array], None] | None) -> None:
        """`keep` gets the message's bits."""
        width, skipped = self._constellation.width, max(-self._ahead - first, 0)
        bits, sound = self._constellation.bits_of(decided[skipped:]), sound[skipped:]
        sent = bits if self._sent is None else self._sent[(first + skipped + self._ahead) * width :][: len(bits)]
        wrong = (bits := bits[: len(sent)]) != sent
        if sound.any():
            last = min((int(np.flatnonzero(sound)[-1]) + 1) * width, len(bits))
            for packed, count in (*self._waiting, (np.packbits(bits), last)):
                self.count += count
                if keep:
                    keep(np.unpackbits(packed, count=count))
            self._waiting, self.errors, bits = [], self._wrong + int(wrong[:last].sum()), bits[last:]
        self._waiting.append((np.packbits(bits if keep else bits[:0]), len(bits)))
        self._wrong += int(wrong.sum())

    def summary(self) -> dict[str, Any]:
        if self._sent is None:
            return {"bits": self.count}
        rate = self.errors / self.count if self.count else np.nan
        return {"bits": self.count, "bit_errors": self.errors, "bit_error_rate": rate}
