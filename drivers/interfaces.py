"""What the measurement loop needs from a driver.

Constructors do no I/O, and every wait has a deadline. On any fault a driver raises InstrumentError; the loop then
calls `close` and `open` and repeats the reading, so drivers need no retries of their own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from sixport_daq.core.arrays import Array

Step = tuple[float, float]  # of a sweep: the frequency in Hz and the level in dBm


class Burst(NamedTuple):
    """Single conversions, as arrays of one length."""

    time: Array  # seconds on `time.perf_counter`; the start is the computer's, the spacing the instrument's
    detector: Array  # 0 to 3 for D3 to D6
    value: Array


class Swept(NamedTuple):
    """One reading of a run."""

    values: Sequence[float]
    flags: Sequence[str]


class _Instrument:
    identity: str = ""  # the class's name stands in if this stays empty
    settings: Mapping[str, Any] = MappingProxyType({})  # what affects the readings; stored with them, as JSON

    def open(self) -> None:
        """Connect, and bring the instrument to a known state."""

    def close(self) -> None:
        """Disconnect. Also called when `open` failed."""

    def status(self) -> Sequence[str]:
        """Flags for the current reading: "unlocked", "unlevelled" or "saturated"."""
        return ()


class Generator(_Instrument, ABC):
    """An RF source. Frequencies are in Hz, levels in dBm and times in seconds."""

    settling: float = 0.01
    frequency_range: tuple[float, float] = (0.0, math.inf)
    level_range: tuple[float, float] = (-math.inf, math.inf)
    switchable: bool = True  # False if switching RF takes a person, and is to be asked for only when needed
    only_levels: Sequence[float] = ()  # if it has just a few
    longest_list: int = 0  # the steps that `load_list` takes, at the latest after `open`; 0 if it is not to be used
    takes_pulses: bool = False  # its list can be stepped through its trigger input, and it has `list_position`

    def nearest_frequency(self, frequency: float) -> float:
        """What `tune` really sets when it is asked for this, which is then what is recorded. It does no I/O."""
        return frequency

    @abstractmethod
    def tune(self, frequency: float, level: float) -> None:
        """Return once the instrument has taken the setting. The loop then waits for `settling`."""

    @abstractmethod
    def set_output(self, on: bool) -> None:
        """Switch RF."""

    def load_list(self, steps: Sequence[Step], pulsed: bool) -> None:
        """In place of `tune`, with RF off: enter list mode, and stand at the first step once RF is on.

        Then `step_list` moves it on; or, if `pulsed`, each rising edge at its trigger input does.
        """
        raise NotImplementedError

    def step_list(self) -> None:
        """In place of `tune`, to the list's next step. If it is then at another, this or `status` must raise."""
        raise NotImplementedError

    def list_position(self) -> int:
        """The step that pulses have brought it to, from 0. Ask the instrument. `status` follows, for all since."""
        raise NotImplementedError

    def leave_list(self) -> None:
        """With RF off, on any exit: back to one fixed frequency and level. `open` must do that too."""


class Detectors(_Instrument, ABC):
    """Whatever reads the four detectors."""

    unit: str = "V"  # or "W"
    law: str = "diode"  # or "log" or "power"
    full_scale: float = math.inf  # a reading this large counts as saturated
    ranges: Sequence[float] = ()  # the values that its `range` can be set to, for `sixport check` to choose from
    step: float = 0.0  # one code of its ADC, if that is known
    offers: Sequence[str] = ()  # which of the keys "mains" and "dummy_read" it can follow, at the latest after `open`

    def zero(self) -> None:
        """Called with RF off: before the first dark reading, and again after each reconnection."""

    def prepare(self, frequency: float) -> None:
        """Called while the generator settles."""

    def trigger(self) -> None:
        """Start a reading, if the instrument can work while the generator is being checked."""

    @abstractmethod
    def read(self) -> Sequence[float]:
        """D3, D4, D5 and D6, sampled after `trigger`. NaN stands for an overload. Eight for a dual six-port."""

    def temperature(self) -> float | None:
        """Of the detectors, in °C, if there is a thermometer. Called after each `read`."""
        return None

    def burst(self, order: Sequence[int], count: int, interval: float = 0.0) -> Burst | None:
        """`count` conversions of the detectors in `order` (0 to 3), over and over, with no dummy read and no mean.

        They are `interval` seconds apart, or as close as the instrument can. None if it cannot do this.
        """
        return None


class Sensor(_Instrument, ABC):
    """A power sensor, which is connected to the test port as a standard. It is open only while it is needed."""

    def zero(self) -> None:
        """Called with the sensor on the port and RF off, and again after each reconnection."""

    def prepare(self, frequency: float) -> None:
        """Called while the generator settles, so that the sensor can apply its calibration factor."""

    def trigger(self) -> None:
        """Start a reading, if the instrument can work while the detectors are read."""

    @abstractmethod
    def read(self) -> float:
        """The incident power in watts, sampled after `trigger`. NaN stands for an overload."""


class Switch(_Instrument, ABC):
    """Connects one of several things to a port: standards, DUTs, or a feed's states. A position is a short text.

    The loop moves it only with RF off, and asks where it is after each move and each reading. So `open` need not
    move it, and nothing is assumed about where it stands then.
    """

    settling: float = 0.03  # seconds from the end of `select` until its contacts are still
    positions: Sequence[str] = ()  # all that `select` takes, at the latest after `open`; empty if they cannot be listed

    @abstractmethod
    def select(self, position: str) -> None:
        """Return once the instrument has taken the command. The loop then waits for `settling`."""

    @abstractmethod
    def position(self) -> str | None:
        """Where it is, spelled as for `select`; None if in none. Ask the instrument: it may have restarted."""


class Sweeper(ABC):
    """Detectors that step the generator themselves, through a run of readings: by pulses if it `takes_pulses`."""

    @abstractmethod
    def longest_run(self, generator: Generator) -> int:
        """In readings. 0 if it cannot step this generator."""

    @abstractmethod
    def start_run(self, generator: Generator, moves: Sequence[Step | None]) -> None:
        """With RF on. Before each reading it moves to that step and lets it settle; at None it stays."""

    @abstractmethod
    def finish_run(self) -> list[Swept]:
        """One reading for each move, or InstrumentError."""


class Reader(Detectors, ABC):
    """The base of our own drivers, whose `read` also notes whether a detector was saturated, and the temperature."""

    _saturated = False
    _celsius: float | None = None

    def status(self) -> Sequence[str]:
        return ["saturated"] if self._saturated else []

    def temperature(self) -> float | None:
        return self._celsius


def in_detector_order(values: Sequence[float], channels: Sequence[str]) -> list[float]:
    return [value for _, value in sorted(zip(channels, values, strict=True))]
