"""The steps that a sweep is about to take, for instruments that go faster when they know them."""

from collections import deque
from collections.abc import Iterable
from itertools import groupby, islice

from sixport_daq.drivers.interfaces import Generator, Step

_MOST_FAULTS = 3  # so that the rig's last attempt at a reading is an ordinary one


class Course:
    """It only foretells. A reading that leaves it is taken like any single one.

    Each step is read `repeats` times; 0 if that is not known, and then nothing is read ahead.
    """

    def __init__(self, steps: Iterable[Step] = (), repeats: int = 0) -> None:
        groups = [(step, repeats * len([*alike])) for step, alike in groupby(steps)]
        self.steps = [step for step, _ in groups]
        self._left = [readings for _, readings in groups]  # to be taken at each
        self._at = 0
        self.faults = 0  # in its runs

    def reach(self, step: Step) -> bool:
        """Whether it is the present step or the next, which then is the present."""
        near = self.steps[self._at : self._at + 2]
        self._at += near.index(step) if step in near else 0
        return step in near

    def onward(self, step: Step, most: int) -> list[Step]:
        """This step and those after it."""
        return self.steps[self._at : self._at + most] if self.reach(step) else []

    def taken(self, step: Step) -> None:
        """A reading."""
        if self.reach(step):
            self._left[self._at] -= 1

    def expects(self, step: Step) -> bool:
        """Whether a reading at this step is the next, and may be part of a run."""
        if self._at + 1 < len(self.steps) and self.steps[self._at + 1] == step and self._left[self._at] > 0:
            self.give_up_runs()  # readings have been skipped
        return self.reach(step) and self._left[self._at] > 0 and self.faults < _MOST_FAULTS

    def run(self, longest: int) -> list[Step]:
        """The step of each coming reading. After each fault a quarter as many, which a bad link spoils less often."""
        readings = (self.steps[at] for at in range(self._at, len(self.steps)) for _ in range(self._left[at]))
        return [*islice(readings, max(longest >> 2 * self.faults, 1))]

    def give_up_runs(self) -> None:
        self.faults = _MOST_FAULTS


class LoadedList:
    """What a generator in list mode holds, and where it should be."""

    def __init__(self, steps: Iterable[Step] = (), pulsed: bool = False) -> None:
        self._coming, self.pulsed, self.position = deque(islice(steps, 1, None)), pulsed, 0

    def goes_on_to(self, step: Step) -> bool:
        return bool(self._coming) and self._coming[0] == step

    def advance(self) -> None:
        self._coming.popleft()
        self.position += 1


def list_for(generator: Generator, course: Course, step: Step, pulsed: bool) -> list[Step]:
    """Nothing if it is better tuned. A list for pulses is short of the longest, to leave room for a spare step."""
    steps = course.onward(step, generator.longest_list - pulsed)
    return steps if pulsed or len(steps) > 1 else []


def moves_through(run: list[Step], start: Step | None, loaded: LoadedList | None) -> list[Step | None]:
    """Each step, or None where it is the one before. They end with the generator's list, which they advance."""
    moves: list[Step | None] = []
    for before, step in zip([start, *run], run, strict=False):
        if loaded and step != before:
            if not loaded.goes_on_to(step):
                break
            loaded.advance()
        moves.append(None if step == before else step)
    return moves
