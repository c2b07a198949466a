"""Γ against time: the newest results of a sweep that has one frequency."""

import threading
from collections import deque
from dataclasses import dataclass

from sixport_daq.control.controller import Controller
from sixport_daq.web.uploads import AnySweep

KEPT = 2001  # as many as the longest sweep has points


@dataclass(frozen=True, eq=False)
class Run:
    """Measuring without a break. Its identity tells a tab whether it may add to what it has."""

    began: float  # the time of its first result


@dataclass(frozen=True)
class Excerpt:
    run: Run
    count: int  # of the run's results so far
    newest: tuple[AnySweep, ...]  # of one point each


class History:
    """Each start begins a new run, so no line is drawn across a time in which nothing was measured."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._lock = controller, threading.Lock()
        self._results: deque[AnySweep] = deque(maxlen=KEPT)
        self._run, self._count, self._broken = Run(0), 0, True
        self._sweeps = 0

    def note(self) -> None:
        """To be called at each change of the controller, from any thread."""
        with self._lock:
            state, finished = self._controller.state, self._controller.finished
            if finished is None or len(finished) != 1:
                self._results.clear()
            elif (sweeps := state.get("sweeps", 0)) != self._sweeps or not self._results:
                self._add(finished, missed=sweeps > self._sweeps + 1)
            self._sweeps = state.get("sweeps", 0)
            self._broken |= state["activity"] != "sweeping"

    def _add(self, result: AnySweep, missed: bool) -> None:
        if self._results and result is self._results[-1]:
            return
        if self._broken or missed or not self._results:
            self._results.clear()
            self._run, self._count, self._broken = Run(float(result.time[0])), 0, False
        self._results.append(result)
        self._count += 1

    def excerpt(self) -> Excerpt | None:
        with self._lock:
            return Excerpt(self._run, self._count, tuple(self._results)) if self._results else None
