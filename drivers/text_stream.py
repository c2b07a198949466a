"""A board that prints four numbers a line, unasked."""

import math
import re
import statistics
import time
from collections.abc import Sequence
from itertools import pairwise

from sixport_daq.config.bench import StreamSettings, stream_unit
from sixport_daq.core.timing import wait_until
from sixport_daq.core.units import convert
from sixport_daq.drivers.interfaces import Detectors, in_detector_order
from sixport_daq.drivers.serial_link import SerialLink

_BOARD_BUFFER_BITS = 640  # an Arduino queues 64 bytes
_SKIPPED = 2  # the line under way when we start to listen, and the one that was being sampled meanwhile
_LINES_TO_TIME, _LEAST_TIMING = 4, 0.15  # seconds, as USB hands a fast stream over in bundles
_MOST_BAD_LINES = 10
_LABEL = re.compile(r"[A-Za-z]\w*\s*[:=]")
_NUMBER = re.compile(r"[+-]?\d+(?:\.\d+)?(?:[eE][+-]?\d{1,2})?")


def _four_numbers(line: str) -> list[float] | None:
    bare = _LABEL.sub(" ", line)
    for words in (re.sub("[,;]", " ", bare).split(), bare.replace(";", " ").replace(",", ".").split()):
        if len(words) == 4 and all(map(_NUMBER.fullmatch, words)):
            return [float(word) for word in words]
    return None


class TextStream(Detectors):
    identity = "text stream"

    def __init__(self, settings: StreamSettings) -> None:
        self._settings = settings
        self._link = SerialLink("streaming board", settings.port, settings.baud, settings.timeout)
        self._factor, self._streamed_unit, self.unit = stream_unit(settings.unit)
        self._period = self._triggered = 0.0
        self._saturated = False
        self.law, self.full_scale = settings.law, settings.full_scale or math.inf
        self.settings = settings.model_dump(include={"channels", "unit", "lines"})

    def open(self) -> None:
        self._link.open()
        deadline, heard = time.perf_counter() + self._settings.boot_time, "nothing"
        while not _four_numbers((line := self._link.read_line(deadline)) or ""):
            if line is None:
                raise self._link.error(f"expected lines of four numbers, and got {heard}. Check `port` and `baud`.")
            heard = repr(line[:60])
        self._link.discard()
        self._line()
        arrivals = [time.perf_counter()]
        while len(arrivals) <= _LINES_TO_TIME or arrivals[-1] - arrivals[0] < _LEAST_TIMING:
            self._line()
            arrivals.append(time.perf_counter())
        # The longest gap may be a pause of this computer.
        self._period = statistics.fmean(sorted(later - earlier for earlier, later in pairwise(arrivals))[:-1])

    def close(self) -> None:
        self._link.close()

    def _line(self) -> str:
        line = self._link.read_line(time.perf_counter() + self._settings.timeout)
        if line is None:
            raise self._link.error("the stream of lines has stopped. Check its power and cable, and `timeout`.")
        return line

    def trigger(self) -> None:
        self._triggered = time.perf_counter()

    def _skip_stale_lines(self) -> None:
        in_transit = self._settings.latency + _BOARD_BUFFER_BITS / self._settings.baud
        wait_until(self._triggered + in_transit)
        self._link.discard()
        # Lines that were held up arrive in a burst, however old they are. Only those that keep the board's pace count.
        paced, previous = 0, -math.inf
        deadline = time.perf_counter() + (_SKIPPED + 1) * self._settings.timeout
        while paced < _SKIPPED:
            self._line()
            paced += (now := time.perf_counter()) - previous > self._period / 2
            previous = now
            if now > deadline:
                raise self._link.error("its lines come faster than they did at first. Check that it is the same board.")

    def read(self) -> Sequence[float]:
        self._skip_stale_lines()
        rows: list[list[float]] = []
        for _ in range(self._settings.lines + _MOST_BAD_LINES):
            if numbers := _four_numbers(line := self._line()):
                rows.append([convert(number * self._factor, self._streamed_unit, self.unit) for number in numbers])
            if len(rows) == self._settings.lines:
                break
        else:
            raise self._link.error(
                f"too many lines are not four numbers, such as {line[:60]!r}. Check cable and `baud`."
            )
        self._saturated = max(abs(value) for row in rows for value in row) >= self.full_scale
        # With no checksum, a damaged digit looks like data. Leaving out each column's extremes removes it.
        trim = slice(1, -1) if len(rows) > 2 else slice(None)
        means = [statistics.fmean(sorted(column)[trim]) for column in zip(*rows, strict=True)]
        return in_detector_order(means, self._settings.channels)

    def status(self) -> Sequence[str]:
        return ["saturated"] if self._saturated else []
