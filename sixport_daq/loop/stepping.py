"""The steps that a sweep is about to take, for instruments that go faster when they know them."""

from collections.abc import Iterable
from itertools import groupby

from sixport_daq.drivers.interfaces import Step


class Course:
    """It only foretells. A reading that leaves it is taken like any single one."""

    def __init__(self, steps: Iterable[Step] = ()) -> None:
        self._steps = [step for step, _ in groupby(steps)]
        self._at = 0

    def onward(self, step: Step, most: int) -> list[Step]:
        """This step and those after it. None unless it is the present one or the next, which then is the present."""
        near = self._steps[self._at : self._at + 2]
        if step not in near:
            return []
        self._at += near.index(step)
        return self._steps[self._at : self._at + most]
