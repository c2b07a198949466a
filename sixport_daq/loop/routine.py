"""The calibration routine: connect each standard, read it at every frequency and level, and watch for mistakes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sixport_daq.calibration import Kit
from sixport_daq.calibration.known.kit import find_standard
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, InstrumentError, warn
from sixport_daq.core.flags import flag_names
from sixport_daq.core.laws import law_class
from sixport_daq.core.readings import Row
from sixport_daq.core.units import format_frequency
from sixport_daq.drivers.manual import ask_on_console
from sixport_daq.files.recording import Recording
from sixport_daq.loop.rig import Rig

Connect = Callable[[str], object]  # given a standard's name; may return "skip", or "redo" for the one before
OnDoubt = Callable[[str, str], object]  # given the name and the problem; may return "redo" or "skip"
Progress = Callable[[int, int], object]  # given the points done, and how many there are

FIRST_POINTS = 3  # enough to tell two standards apart
ALIKE = 0.004  # in a detector's share of the total reading
DIFFERENT_GAMMA = 0.05


def _choose(question: str, default: str, options: tuple[str, ...]) -> str:
    while True:
        answer = ask_on_console(question).lower()
        if not answer:
            return default
        if chosen := [option for option in options if option.startswith(answer)]:
            return chosen[0]


def connect_by_hand(name: str) -> str:
    return _choose(f"Connect {name!r}, then press Enter (s: skip it, r: redo the one before):", "go", ("skip", "redo"))


def settle_by_hand(name: str, problem: str) -> str:
    return _choose(
        f"{problem} Press Enter to redo {name!r} (k: keep it, s: skip it):", "redo", ("keep", "skip", "redo")
    )


def only_warn(_: str, problem: str) -> None:
    warn(problem)


def check_callbacks(**callbacks: object) -> None:
    for name, callback in callbacks.items():
        if callback and not callable(callback):
            raise InputError(f"`{name}` must be a function, not {callback!r}. Give one, or leave it out.")


def to_redo(redo: Iterable[str], kit: Kit, names: Sequence[str]) -> list[str]:
    """`names` are the standards of this run. The readings of any other would be erased, and not taken again."""
    wanted = [redo] if isinstance(redo, str) else list(redo)
    for name in wanted:
        find_standard(kit, name)
        if name not in names:
            raise InputError(f"cannot redo {name!r}, which this run leaves out. It measures {', '.join(names)}.")
    return wanted


@dataclass
class Routine:
    rig: Rig
    recording: Recording
    kit: Kit
    names: Sequence[str]
    frequency: Array
    levels: Sequence[float]
    averages: int
    connect: Connect
    on_doubt: OnDoubt
    progress: Progress | None

    def run(self) -> None:
        place = 0
        while place < len(self.names):
            name = self.names[place]
            if self._finished(name):
                place += 1
                continue
            answer = None if self.rig.connects(name) else self.connect(name)
            if answer == "redo":
                place = max(place - 1, 0)
                self.recording.discard(self.names[place])
                continue
            if answer != "skip":
                with self.rig.switching_off():
                    answer = self._measure(name)
                self.recording.sync()
            if answer in ("skip", "redo"):
                self.recording.discard(name)
            place += answer != "redo"

    def _finished(self, name: str) -> bool:
        return len(self.recording.measured(name)) == len(self.frequency)

    def _report(self, name: str, points: int) -> None:
        if self.progress:
            self.progress(self.names.index(name) * len(self.frequency) + points, len(self.names) * len(self.frequency))

    def _measure(self, name: str) -> object:
        """Returns "redo" or "skip" if a doubt ends it."""
        state = self.rig.feed.state if self.rig.feed else None
        done, grid = self.recording.measured(name, state), self.frequency.tolist()
        if self.rig.generator.switchable or not self.recording.rows:
            self.recording.add(self.rig.dark(name, grid[0], self.averages))
        complained = False
        for index, frequency in enumerate(grid):
            if frequency in done:
                continue
            # Up and down in turn, which halves the large level steps and cancels drift.
            levels = self.levels[:: -1 if index % 2 else 1]
            point = [row for level in levels for row in self.rig.read(name, frequency, level, self.averages)]
            self.recording.add(point)
            self._report(name, index + 1)
            problem = None if complained else _flagged(point)
            complained |= problem is not None
            if index + 1 == min(FIRST_POINTS, len(grid)):
                mistake = self._mistaken(name)
                problem = problem or mistake
            if problem:
                self.rig.switch_off()  # a person may now touch the port
                if (answer := self.on_doubt(name, problem)) in ("redo", "skip"):
                    return answer
        return None

    def _pattern(self, name: str) -> Array:
        """How the top level's signal divides among the detectors, at the first frequencies."""
        first, top = self.frequency[:FIRST_POINTS].tolist(), max(self.levels)
        rows = {row.frequency: row.values for row in self.recording.rows if row.load == name and row.level == top}
        values = np.array([rows.get(frequency, [np.nan] * 4) for frequency in first])
        return np.asarray(law_class(self.rig.detectors.law).shares(values))

    def _mistaken(self, name: str) -> str | None:
        first, pattern = self.frequency[:FIRST_POINTS], self._pattern(name)
        for other in reversed(self.names):
            defined_alike = np.abs(self.kit.gamma(name, first) - self.kit.gamma(other, first)).max() < DIFFERENT_GAMMA
            if other != name and not defined_alike and np.abs(self._pattern(other) - pattern).max() < ALIKE:
                if self.rig.connects(name) and self.rig.connects(other):
                    self._refuse_both(name, other)
                return f"The readings of {name!r} look like those of {other!r}. Is that one still connected?"
        return None

    def _refuse_both(self, name: str, other: str) -> None:
        """A switch reports where it was sent, not where its contacts are. Either name may be the wrong one."""
        self.recording.discard(name)
        self.recording.discard(other)
        raise InstrumentError(
            f"the readings of {name!r} look like those of {other!r}, though the switch reports another position, so "
            "neither is kept. Check the supply of its relays, its cables, and the positions in the bench file."
        )


def _flagged(point: list[Row]) -> str | None:
    for row in point:
        if names := flag_names(row.flags):
            remedy = "Lower the level, or widen the ADC's range." if "saturated" in names else "Check the generator."
            where = f"{format_frequency(row.frequency)} and {row.level:g} dBm"
            return f"The readings of {row.load!r} are {' and '.join(names)} at {where}. {remedy}"
    return None
