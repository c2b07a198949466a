"""A generator, its detectors and any switches as one instrument that takes readings."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from sixport_daq.core.errors import InstrumentError, warn
from sixport_daq.core.flags import flag_bits
from sixport_daq.core.messages import Message
from sixport_daq.core.readings import DARK, Row
from sixport_daq.drivers.interfaces import Step, Sweeper
from sixport_daq.drivers.waiting import check_cancelled, wait_until
from sixport_daq.loop import exits
from sixport_daq.loop.connection import Connection
from sixport_daq.loop.ranges import check_settings
from sixport_daq.loop.stepping import Course, LoadedList, list_for, moves_through

_LONG_READING = 0.05  # seconds; after one, the generator is checked again
_DARK_ROWS, _DARK_TIME = 8, 1.0  # as many as fit into that time, but two at least
T = TypeVar("T")
_log = logging.getLogger(__name__)


class Rig(Connection):
    def each_state(self) -> Iterator[str]:
        """A whole sweep is taken in each. That spares the feed, and a slip of it is one error, not one a point.

        The order is always the same, so that each state is reached from the same one as at calibration.
        """
        for state in self.states:
            if self.feed:
                self.feed.state = state
            yield state

    def connects(self, load: str) -> bool:
        """Whether the switch does, and no hand is needed."""
        return bool(self.board and self.board.connects(load))

    def fixed_frequency(self) -> float | None:
        """That of a source that has only one."""
        self.open()
        lowest, highest = self.generator.frequency_range
        return lowest if lowest == highest else None

    def check(self, frequencies: Iterable[float], levels: Iterable[float]) -> None:
        """Refuse what the generator cannot or may not do, while RF is still off."""
        self.open()
        check_settings(self.generator, self._identities[0], self.max_level, frequencies, levels)

    def course(self, steps: Sequence[Step], repeats: int) -> Course:
        """For the calls of `read` that will take these in this order, each `repeats` times if that is not 0."""
        self.check({frequency for frequency, _ in steps}, {level for _, level in steps})
        return Course(steps, repeats)

    def read(
        self,
        load: str,
        frequency: float,
        level: float,
        count: int = 1,
        then: float | None = None,
        sensed: bool = False,
        course: Course | None = None,
    ) -> list[Row]:
        """RF stays on afterwards, so call this within `switching_off`. A load that is `sensed` is the power sensor.

        `then` is the next frequency, already checked. The generator settles on it while the caller is busy.
        On a `course` the instruments may work ahead: a generator from its list, and a board through a run of readings.
        """
        self.check([frequency], [level])
        sensor, actual = self.sensor if sensed else None, self.generator.nearest_frequency(frequency)
        take, step, course = partial(self._row, load, actual, level), (frequency, level), course or Course()

        def lit() -> Row:
            if not sensor and course.expects(step) and (ahead := self._ahead.get(course) or self._run(load, course)):
                return ahead.popleft()
            self._ahead = {}
            for selector in self._selectors:
                selector.place(load, self._go_dark)
            _log.info("Reading %r at %.10g MHz and %g dBm", load, frequency / 1e6, level)
            if sensor:
                sensor.prepare(actual, self._go_dark)
            self._tune(frequency, level, course)
            wait_until(self._settled)
            row = sensor.beside(take) if sensor else take()
            for selector in self._selectors:
                selector.confirm(load)
            return row

        rows = []
        for _ in range(count):
            rows.append(self.retried(lit))
            course.taken(step)
        if then is not None and course not in self._ahead and self.generator.switchable:
            with self._in_use, self._cancellable():
                try:
                    self.on_wait(True)
                    self._tune(then, level, course)
                    self.on_wait(False)
                except (InstrumentError, OSError) as problem:  # these readings stand; the next one reconnects
                    warn(Message("reconnecting after a fault: ", problem))
                    self._disconnect()
        return rows

    def _run(self, load: str, course: Course) -> deque[Row] | None:
        """The course's next readings, if the detectors can take them by themselves. All are confirmed, or none."""
        sweeper, generator = self.detectors, self.generator
        if not (isinstance(sweeper, Sweeper) and (longest := sweeper.longest_run(generator))):
            return None
        run, pulsed = course.run(longest), generator.takes_pulses
        course.faults += 1  # unless it ends well
        for selector in self._selectors:
            selector.place(load, self._go_dark)
        _log.info("Reading %r in a run from %.10g MHz and %g dBm", load, run[0][0] / 1e6, run[0][1])
        with self._commanding:
            exits.refuse_if_ending()
            check_cancelled()
            loaded = self._list
            in_list = loaded and loaded.pulsed and self._tuned and (self._tuned == run[0] or loaded.goes_on_to(run[0]))
            if not self._on or (pulsed and not in_list):
                self._tuned = None
                self._tune(*run[0], course, pulsed)
            moves = moves_through(run, self._tuned if pulsed else None, loaded := self._list)
            self._tuned, started = None, time.time()
            sweeper.start_run(generator, moves)
        readings, ended = sweeper.finish_run(), time.time()
        if loaded and not self._kept_step(loaded):
            course.give_up_runs()  # only single readings can tell which points are to be flagged
            return None
        for selector in self._selectors:
            selector.confirm(load)
        flags = [flag for selector in self._selectors for flag in selector.switch.status()]
        rows: deque[Row] = deque()
        for (hertz, level), (values, own) in zip(run, readings, strict=False):
            clock = started + (ended - started) * len(rows) / len(readings)
            rows.append(self._row_of(load, generator.nearest_frequency(hertz), level, values, [*own, *flags], clock))
        course.faults -= 1
        self._tuned, self._ahead = run[len(rows) - 1] if loaded else None, {course: rows}
        return rows

    def _kept_step(self, loaded: LoadedList) -> bool:
        """After pulses. It raises if the generator took more or fewer, and is False if it reports a flag."""
        with self._commanding:
            if (found := self.generator.list_position()) != loaded.position:
                raise InstrumentError(
                    f"the {self._identities[0]} is at step {found} of its list after {loaded.position} pulses. "
                    "Check the trigger's cable for noise and ringing, or remove `trigger_pin`."
                )
            return not self.generator.status()

    def straight_after(self, load: str, frequency: float, level: float, action: Callable[[], T]) -> T:
        """`action` runs as soon as the generator has taken this setting, or RF is off for DARK: nothing has settled."""
        self.check([frequency], [level] * (level != DARK))

        def unsettled() -> T:
            for selector in self._selectors:
                selector.place(load, self._go_dark)
            self._output_off() if level == DARK else self._tune(frequency, level)
            return action()

        return self.retried(unsettled)

    def _tune(self, frequency: float, level: float, course: Course | None = None, pulsed: bool = False) -> None:
        if self._on and self._tuned == (frequency, level):
            return
        before, self._tuned = self._tuned, None
        with self._commanding:
            exits.refuse_if_ending()
            check_cancelled()  # another thread may have switched RF off for a Stop
            self._step_to((frequency, level), course or Course(), pulsed)
            if not self._on:
                self._switched_on, self._confirmed_off = True, False
                self.generator.set_output(True)
                self._on = True
        self._settled = time.perf_counter() + self.generator.settling
        if not before or before[0] != frequency:
            self.detectors.prepare(frequency)
        self._tuned = (frequency, level)

    def _step_to(self, step: Step, course: Course, pulsed: bool) -> None:
        """List mode begins and ends with RF off, as the generator may pass through other settings."""
        if self._list and not (pulsed or self._list.pulsed) and self._list.goes_on_to(step):
            self._list.advance()
            self.generator.step_list()
            return
        steps = list_for(self.generator, course, step, pulsed)
        if self._list or (self._on and steps):
            self._output_off()
        if steps:
            self._list = LoadedList(steps, pulsed)
            self.generator.load_list(steps + steps[-1:] * pulsed, pulsed)  # a pulse too many must show at the end too
        else:
            self.generator.tune(*step)

    def _generator_flags(self) -> list[str]:
        with self._commanding:
            return [*self.generator.status()]

    def _row(self, load: str, frequency: float, level: float) -> Row:
        lit = level != DARK
        self.detectors.trigger()
        started, clock = time.perf_counter(), time.time()
        flags = self._generator_flags() if lit else []
        values = tuple(self.detectors.read())
        if lit and time.perf_counter() - started > _LONG_READING:
            flags += self._generator_flags()
        flags += self.detectors.status()
        flags += [flag for selector in self._selectors for flag in selector.switch.status()] if lit else []
        return self._row_of(load, frequency, level, values, flags, clock)

    def _row_of(
        self, load: str, frequency: float, level: float, values: Sequence[float], flags: list[str], clock: float
    ) -> Row:
        if len(values) != self.channels:
            wanted = "eight" if self.feed else "four"
            raise InstrumentError(f"{type(self.detectors).__name__}: `read` gave {len(values)} numbers, not {wanted}.")
        if not all(abs(value) < self.detectors.full_scale for value in values):
            flags.append("saturated")
        numbers = [float(value) if math.isfinite(value) else math.nan for value in values]
        state = self.feed.state if self.feed and level != DARK else ""
        return Row(load, frequency, level, numbers, flag_bits(flags), clock, self._temperature(), state)

    def _temperature(self) -> float:
        thermometer = self.detectors.temperature  # an older driver may keep something else under that name
        celsius = thermometer() if callable(thermometer) else None
        return math.nan if celsius is None or not math.isfinite(celsius) else float(celsius)

    def dark(self, load: str, frequency: float, averages: int = 1) -> list[Row]:
        """Readings with RF off. Their error is in every repeat of a point, so more `averages` get more of them."""

        def unlit() -> list[Row]:
            _log.info("Taking dark readings")
            self._go_dark()
            if not self._zeroed:
                self.detectors.zero()
                self._zeroed = True
            self.detectors.prepare(frequency)
            rows: list[Row] = []
            deadline = time.perf_counter() + _DARK_TIME
            while len(rows) < 2 or (len(rows) < max(_DARK_ROWS, averages) and time.perf_counter() < deadline):
                check_cancelled()
                self.on_wait(True)
                rows.append(self._row(load, frequency, DARK))
                self.on_wait(False)
            return rows

        return self.retried(unlit)
