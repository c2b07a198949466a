"""A capture from a live bench: the detectors' readings at one frequency, as fast as they come."""

import math
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import count as counting
from pathlib import Path
from typing import Any

import numpy as np

from sixport_daq.core.capture import Capture, Progress
from sixport_daq.core.errors import InputError, InstrumentError, warn
from sixport_daq.core.readings import DETECTORS, Row
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.captures import open_capture
from sixport_daq.files.captures.table import FORMAT, VERSION, sample_header, sample_rows
from sixport_daq.files.storage import Journal, PathLike, check_writable, move_aside, timestamp
from sixport_daq.loop import exits
from sixport_daq.loop.engine import ANY_DUT, Engine
from sixport_daq.loop.routine import check_callbacks

_WRITE_EVERY = 0.1  # seconds; a killed program loses no more than that
_FEWEST = 2  # samples, which make a rate


class _Log:
    """Samples on their way to a capture table, which is begun only once there is one."""

    def __init__(self, path: PathLike, unit: str, metadata: dict[str, Any]) -> None:
        self._path, self._metadata = path, metadata
        self._headings = ["time (s)", *(f"{name} ({unit})" for name in DETECTORS)]
        self._journal: Journal | None = None
        self._waiting: list[tuple[float, Row]] = []
        self.count = 0

    def add(self, seconds: float, row: Row) -> None:
        self._waiting.append((seconds, row))

    def _begin(self, row: Row) -> Journal:
        if earlier := move_aside(self._path):
            warn(f"the earlier {self._path} is kept as {earlier}.")
        known = {"frequency": row.frequency, "level": row.level, "started": timestamp(row.time)}
        known |= {"temperature": row.temperature} if math.isfinite(row.temperature) else {}
        journal = Journal(self._path)
        journal.append(sample_header(FORMAT, VERSION, known | self._metadata, self._headings))
        return journal

    def write(self) -> None:
        with exits.uninterrupted():
            waiting, self._waiting = self._waiting, []
            if waiting:
                self._journal = self._journal or self._begin(waiting[0][1])
                numbers = np.array([(seconds, *row.values) for seconds, row in waiting])
                flags = np.array([row.flags for _, row in waiting])
                self._journal.append(sample_rows(self._headings, list(numbers.T), flags))
                self.count += len(waiting)

    def close(self) -> None:
        try:
            self.write()
        finally:
            if self._journal:
                self._journal.close()


def _timed_rows(
    engine: Engine, load: str, frequency: float, count: int | None, duration: float | None, interval: float
) -> Iterator[tuple[float, Row]]:
    """Each with the seconds since the first. They are timed as they arrive, so any retry lies before the time."""
    started = due = math.nan
    for number in counting() if count is None else range(count):
        if (wait := due - time.perf_counter()) > 0:
            engine.rig.rest(wait)
        (row,), now = engine.rig.read(load, frequency, engine.level), time.perf_counter()
        if not number:
            started = due = now
        yield round(now - started, 9), row
        due = max(due + interval, now)
        if duration is not None and due - started > duration and number + 1 >= _FEWEST:
            return


def _dark(engine: Engine, load: str, frequency: float) -> dict[str, Any]:
    """The mean reading with RF off, as metadata. Taking it also zeroes a power meter."""
    if not engine.rig.generator.switchable:
        return {}
    engine.dark = engine.rig.dark(load, frequency)
    mean = np.mean([row.values for row in engine.dark], axis=0)
    return {"dark": mean.tolist()} if np.isfinite(mean).all() else {}


def capture(
    engine: Engine,
    frequency: float,
    count: int | None = None,
    duration: float | None = None,
    interval: float = 0.0,
    record: PathLike | None = None,
    progress: Progress | None = None,
) -> Capture:
    """Until `count`, `duration` or Ctrl-C. `progress` gets the samples taken, and how many are expected (or 0)."""
    rig = engine.rig
    check_callbacks(progress=progress)
    engine.refuse_dual("a capture")
    if count is not None and count < _FEWEST:
        raise InputError(f"a capture needs at least {_FEWEST} samples, not {count}. Raise the count.")
    rig.check([frequency], [engine.level])
    load = (rig.board.port if rig.board else None) or ANY_DUT
    with ExitStack() as stack:
        path = record or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sixport-")), "capture.csv")
        check_writable(path)
        metadata = {"software": SOFTWARE, "bench": rig.describe()}
        log = _Log(path, rig.detectors.unit, metadata)
        try:
            with closing(log), rig.switching_off():
                metadata |= _dark(engine, load, frequency)
                written = -math.inf
                for seconds, row in _timed_rows(engine, load, frequency, count, duration, interval):
                    log.add(seconds, row)
                    if seconds - written >= _WRITE_EVERY:
                        log.write()
                        written = seconds
                        by_time = round(log.count * duration / seconds) if duration and seconds else None
                        if progress:
                            progress(log.count, min(filter(None, (count, by_time)), default=0))
        except KeyboardInterrupt:
            if log.count < _FEWEST:
                raise
            if count is not None or duration is not None:
                warn(f"the capture was stopped early, after {log.count:,} samples.")
        except InstrumentError:
            if record and log.count:
                warn(f"the {log.count:,} samples before the fault are in {record}.")
            raise
        return open_capture(path, name=None if record else "the capture")
