"""Rounds of sweeps at an interval. Each round visits every DUT, with that DUT's own calibration."""

import sys
from collections.abc import Callable, Iterator, Mapping
from itertools import count

from sixport_daq.calibration import Calibration
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.loop.engine import Engine
from sixport_daq.loop.plan import whole_number
from sixport_daq.loop.recalibration import Intervals, Recalibration


def check_duts(engine: Engine, names: list[str]) -> None:
    if not (board := engine.rig.board):
        raise InputError("DUTs are chosen by a switch, and this bench has none. Add a [switch] table to its file.")
    for name in names:
        board.check_dut(name)
        if names.count(name) > 1:
            raise InputError(f"the DUT {name!r} is named twice. Name each once.")


class Series:
    """Making it refuses all that can be refused, for every DUT, before RF goes on."""

    def __init__(
        self,
        engine: Engine,
        calibrations: Mapping[str, Calibration],
        grid: Array,
        intervals: Intervals,
        tell: Callable[[str], object] | None = None,
    ) -> None:
        self._engine = engine
        shared = {id(one): Recalibration(engine, one, intervals, tell) for one in calibrations.values()}
        self.upkeep = {name: shared[id(one)] for name, one in calibrations.items()}  # tend it before each sweep
        for name, calibration in calibrations.items():
            engine.use(calibration)
            engine.ready_for(grid)
            engine.aim(name)

    def rounds(
        self, repeat: int | None, interval: float, is_done: Callable[[int], bool] = lambda _: False
    ) -> Iterator[int]:
        """Their numbers, from 1, each when it is due. One that `is_done` already is not waited for."""
        clock = self._engine.clock
        due = clock.now()
        for number in count(1) if repeat is None else range(1, whole_number(repeat, "repeat", sys.maxsize) + 1):
            if not is_done(number):
                clock.wait(max(due - clock.now(), 0))
                due = clock.now() + interval
            yield number
