"""The calibration routine of a dual six-port: the usual one, once in each state of the feed."""

import numpy as np

from sixport_daq.calibration.known.kit import s_matrix
from sixport_daq.core.arrays import Array
from sixport_daq.core.laws import law_class
from sixport_daq.loop.feed import Feed
from sixport_daq.loop.routine import ALIKE, DIFFERENT_GAMMA, FIRST_POINTS, Routine

_PASSES = 0.5  # |S21| from which the feed's phase must show in the readings


class DualRoutine(Routine):
    @property
    def _feed(self) -> Feed:
        assert self.rig.feed
        return self.rig.feed

    def _finished(self, name: str) -> bool:
        return all(len(self.recording.measured(name, state)) == len(self.frequency) for state in self._feed.states)

    def _measure(self, name: str) -> object:
        for state in self._feed.each_state():
            if len(self.recording.measured(name, state)) < len(self.frequency) and (answer := super()._measure(name)):
                return answer
        return None

    def _report(self, name: str, points: int) -> None:
        states = list(self._feed.states)
        sweeps = self.names.index(name) * len(states) + states.index(self._feed.state)
        if self.progress:
            self.progress(sweeps * len(self.frequency) + points, len(self.names) * len(states) * len(self.frequency))

    def _shares(self, name: str, state: str) -> Array:
        """(frequencies, 2, 4): how the top level's signal divides among each port's detectors, at the first points."""
        first, wanted = self.frequency[:FIRST_POINTS].tolist(), (name, state, max(self.levels))
        rows = {row.frequency: row.values for row in self.recording.rows if (row.load, row.state, row.level) == wanted}
        values = np.reshape([rows.get(frequency, [np.nan] * 8) for frequency in first], (-1, 4))
        return np.asarray(law_class(self.rig.detectors.law).shares(values)).reshape(-1, 2, 4)

    def _mistaken(self, name: str) -> str | None:
        first, (one, *others), state = self.frequency[:FIRST_POINTS], self._feed.states, self._feed.state
        shares, defined = self._shares(name, state), s_matrix(self.kit, name, first)
        if state == one:
            for other in reversed(self.names):
                defined_alike = np.abs(s_matrix(self.kit, other, first) - defined).max(axis=(0, 2)) < DIFFERENT_GAMMA
                alike = (np.abs(self._shares(other, state) - shares).max(axis=(0, 2)) < ALIKE) & ~defined_alike
                if other != name and alike.any():
                    where = "" if alike.all() else f" on port {alike.argmax() + 1}"
                    return f"The readings of {name!r}{where} look like those of {other!r}. Is that one still connected?"
        elif np.abs(defined[:, 1, 0]).min() > _PASSES:
            for other in [one, *others[: others.index(state)]]:
                if np.abs(self._shares(name, other) - shares).max() < ALIKE:
                    return (
                        f"{name!r} reads alike in the feed's states {other!r} and {state!r}. Check that it joins the "
                        "two ports, and that the feed's switch moves."
                    )
        return None
