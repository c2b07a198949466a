"""A board that prints four numbers a line, unasked, perhaps with labels, units and a temperature.

Protocol: there is no standard; docs/instruments.md has the forms that are read. The plainest, millivolts between commas
at 9600 baud, is that of the code released with Hernández Veliz's 2.4 GHz six-port (IEEE Latin America Transactions).
"""

import math
import re
import statistics
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from sixport_daq.core.errors import InputError, InstrumentError
from sixport_daq.core.readings import DETECTORS
from sixport_daq.drivers.interfaces import Reader, in_detector_order
from sixport_daq.drivers.link import Linked
from sixport_daq.drivers.mains import streamed_samples
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.serial_link import SerialLink
from sixport_daq.drivers.settings import Baud, DetectorSettings, MainsSettings, Seconds, SerialPortSettings, Volts
from sixport_daq.drivers.waiting import wait_until
from sixport_daq.files.log_format import detector_named, parse_unit
from sixport_daq.files.serial_log import LineLayout, PrintedLine, parse_line

_BOARD_BUFFER_BITS = 640  # an Arduino queues 64 bytes
_SKIPPED = 2  # the line under way when we start to listen, and the one that was being sampled meanwhile
_LINES_TO_TIME, _LEAST_TIMING = 4, 0.15  # seconds, as USB hands a fast stream over in bundles
_MAINS_TIMING = 1.0  # seconds; to count out mains periods, the pace must be known to a per cent or so
_FEWEST_PER_SECOND = 150  # lines; with fewer, hum may fall on the same phase in each
_MOST_BAD_LINES = 10
_USUAL_BAUDS = (115_200, 9600, 57_600, 38_400, 19_200, 230_400, 250_000, 4800)  # the likeliest first
_GARBAGE = re.compile(r"[^\t -~]")


class StreamSettings(SerialPortSettings, DetectorSettings, MainsSettings):
    baud: Baud = 9600
    unit: str
    full_scale: Volts | None = None
    lines: int = Field(3, ge=1, le=1000)
    latency: Seconds = 0.02  # from the board's pin to this program

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str) -> str:
        with suppress(InputError):
            parse_unit(unit)
            return unit
        raise ValueError(
            f'{unit!r} is no voltage or power. Write "mV", "V" or "dBm", or for counts one step, like "4.88 mV".'
        )

    @model_validator(mode="after")
    def _law_fits_unit(self) -> Self:
        if parse_unit(self.unit).target == "W" and (self.law != "power" or self.full_scale):
            raise ValueError(f'readings in {self.unit} are powers. Set law = "power", and no full_scale.')
        return self


def _four_numbers(text: str) -> PrintedLine | None:
    line = parse_line(text.strip(" \t,;"))
    return line if line and len(line.numbers) == len(DETECTORS) else None


@driver("text-stream", StreamSettings)
class TextStream(Linked[SerialLink], Reader):
    identity = "text stream"

    def __init__(self, settings: StreamSettings) -> None:
        self._settings = settings
        self._link = SerialLink("streaming board", settings.port, settings.baud, settings.timeout)
        self._scale = parse_unit(settings.unit)
        self._period = self._triggered = 0.0
        self._layout, self._channels = LineLayout((), ()), settings.channels
        self.unit, self.law, self.full_scale = self._scale.target, settings.law, settings.full_scale or math.inf
        self.settings = settings.model_dump(include={"channels", "unit", "lines"}) | settings.mains_keys
        self._lines = settings.lines

    def open(self) -> None:
        self._link.open()
        first, heard = self._listen(self._settings.boot_time)
        if not first:
            if _GARBAGE.search(heard) and not self._period:
                self._suggest_baud()
            got = repr(heard[:60]) if heard else "nothing"
            raise self._link.error(f"expected lines of four numbers, and got {got}. Check `port` and `baud`.")
        self._link.discard()
        self._line()
        arrivals, texts = [time.perf_counter()], []
        timing = _MAINS_TIMING if self._settings.mains else _LEAST_TIMING
        while len(arrivals) <= _LINES_TO_TIME or arrivals[-1] - arrivals[0] < timing:
            texts.append(self._line())
            arrivals.append(time.perf_counter())
        # The longest gap may be a pause of this computer.
        self._period = statistics.fmean(sorted(later - earlier for earlier, later in pairwise(arrivals))[:-1])
        # By a vote, since any one line may be cut or damaged.
        layouts = Counter(parsed.layout for parsed in (*map(_four_numbers, texts), first) if parsed)
        self._adopt(layouts.most_common(1)[0][0])
        self._count_out_mains(float(np.polyfit(range(len(arrivals)), arrivals, 1)[0]))

    def _count_out_mains(self, interval: float) -> None:
        """The board sets the pace, so all that can be chosen is how many lines make a reading."""
        settings, self.offers = self._settings, ("mains",) if interval * _FEWEST_PER_SECOND <= 1 else ()
        if settings.mains and not self.offers:
            raise self._link.refusal(
                f"it sends {1 / interval:.0f} lines a second, and `mains` needs {_FEWEST_PER_SECOND}. Remove that key, "
                "and let the board average over 100 ms, which suits 50 and 60 Hz; or flash our `sixport firmware`."
            )
        if settings.mains:
            self._lines = streamed_samples(settings.mains, settings.mains_periods, settings.lines, interval)

    def _listen(self, seconds: float) -> tuple[PrintedLine | None, str]:
        """The first sound line, or else the last thing heard."""
        heard = ""
        for heard in self._link.lines(time.perf_counter() + seconds):
            if parsed := _four_numbers(heard):
                return parsed, heard
        return None, heard or self._link.unfinished

    def _suggest_baud(self) -> None:
        """By listening at the usual rates. Nothing is sent."""
        stated = self._settings.baud
        for baud in () if self._settings.port.startswith("socket://") else _USUAL_BAUDS:
            with suppress(InstrumentError):  # a port need not have every rate
                self._link.try_baud(baud)
                if baud != stated and self._listen(self._settings.timeout)[0]:
                    problem = f"it sends garbage at {stated} baud, and lines of four numbers at {baud}."
                    raise self._link.refusal(f"{problem} Set baud = {baud}.")

    def _adopt(self, layout: LineLayout) -> None:
        settings, labels = self._settings, ", ".join(layout.labels)
        # A0 to A3, or P1 to P4, only count the inputs.
        named = tuple(name for label in layout.labels if (name := detector_named(label)))
        channels, problem = named if len(named) == len(DETECTORS) else settings.channels, ""
        if len(set(channels)) < 4:
            problem = f"its labels ({labels}) name a detector twice. Correct the board's program."
        elif channels != settings.channels and "channels" in settings.model_fields_set:
            problem = (
                f"it labels its columns {labels}, but `channels` is {', '.join(settings.channels)}. "
                "Remove `channels` if the labels are right; if not, correct the board's program."
            )
        elif other := [unit for unit in layout.units if unit and not self._is_own_unit(unit)]:
            problem = f'it prints {other[0]}, but `unit` is {settings.unit}. Set unit = "{other[0]}".'
        if problem:
            raise self._link.refusal(problem)
        self._layout, self._channels = layout, channels
        self.settings = {**self.settings, "channels": channels}

    def _is_own_unit(self, unit: str) -> bool:
        with suppress(InputError):  # neither volts nor watts
            return parse_unit(unit).same_as(self._scale)
        return False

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
        lines: list[PrintedLine] = []
        for _ in range(self._lines + _MOST_BAD_LINES):
            if (parsed := _four_numbers(line := self._line())) and parsed.layout == self._layout:
                lines.append(parsed)
            if len(lines) == self._lines:
                break
        else:
            raise self._link.error(
                f"too many lines are not four numbers in the form of the first ones, such as {line[:60]!r}. "
                "Check cable and `baud`."
            )
        rows = self._scale(np.array([parsed.numbers for parsed in lines], dtype=float))
        temperatures = [parsed.celsius for parsed in lines if not math.isnan(parsed.celsius)]
        self._celsius = statistics.median(temperatures) if temperatures else None
        self._saturated = bool(np.abs(rows).max() >= self.full_scale)
        # With no checksum, a damaged digit looks like data. Leaving out each column's extremes removes it.
        trim = slice(1, -1) if len(rows) > 2 else slice(None)
        means = [statistics.fmean(sorted(column)[trim]) for column in rows.T]
        return in_detector_order(means, self._channels)
