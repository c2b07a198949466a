"""The calibration routine: its plan, which is refused before RF goes on if no fit could use it; then each standard
connected, read in every state and at every frequency and level, and watched for mistakes.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.known.kit import find_standard, kit_to_json, names_to_fit, s_matrix
from sixport_daq.calibration.request import Request
from sixport_daq.calibration.stages import check_plan
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, InstrumentError, warn
from sixport_daq.core.flags import flag_names
from sixport_daq.core.laws import law_class
from sixport_daq.core.readings import DARK, DETECTORS, Row
from sixport_daq.core.units import format_frequency
from sixport_daq.drivers.manual import ask_on_console
from sixport_daq.files.recording import Recording
from sixport_daq.loop.plan import MOST_LEVELS, Averaging, describe_grid, whole_number
from sixport_daq.loop.rig import Rig
from sixport_daq.loop.sensor import has_sensor, on_port_one, sensor_problem
from sixport_daq.loop.switchboard import choose_port, hand_standards

Connect = Callable[[str], object]  # given a standard's name; may return "skip", or "redo" for the one before
OnDoubt = Callable[[str, str], object]  # given the name and the problem; may return "redo" or "skip"
Progress = Callable[[int, int], object]  # given the points done, and how many there are

_MOST_TO_FIT = 1_000_000  # readings
_REFRESH_STANDARDS = 3  # short, open and load
_FIRST_POINTS = 3  # enough to tell two standards apart
_ALIKE = 0.004  # in a detector's share of the total reading
_DIFFERENT_GAMMA = 0.05
_PASSES = 0.5  # |S21| from which the feed's phase must show in the readings


@dataclass(frozen=True, eq=False)
class CalibrationPlan:
    """What to measure, and how to fit it."""

    kit: Kit
    grid: Array
    levels: list[float]
    averages: int = 1
    request: Request = field(default_factory=Request.of)
    dut: str | None = None  # on a switch: the DUT whose connector is the reference plane
    by_hand: bool = False  # even those standards whose names the switch has

    def standards(self, rig: Rig) -> list[str]:
        """The names to measure. A plan that is too large, or that no fit could use, is refused."""
        whole_number(len(self.levels), "the number of levels", MOST_LEVELS)
        averages = Averaging(self.averages).count
        states, request = rig.states if rig.feed else (), self.request
        count = _REFRESH_STANDARDS if request.refresh else len(names_to_fit(self.kit, request.exclude, bool(states)))
        if (readings := len(rig.states) * count * len(self.grid) * len(self.levels) * averages) > _MOST_TO_FIT:
            raise InputError(
                f"this calibration would take {readings:,} readings (standards {count}, points {len(self.grid):,}, "
                f"levels {len(self.levels)}, averages {averages:,}{f', states {len(states)}' * bool(states)}), and the "
                f"most is {_MOST_TO_FIT:,}. Take fewer points or averages."
            )
        names = check_plan(self.kit, self.grid, rig.detectors.law, rig.detectors.unit, request, states)
        if not rig.sensor and (sensors := [name for name in names if has_sensor(self.kit, name)]):
            raise InputError(
                f"the kit's {sensors[0]!r} is a power sensor, and this bench has none to read. Add a [sensor] table to "
                f"the bench file (in Python, `sensor=`), or go without absolute power: --exclude {sensors[0]}."
            )
        return [on_port_one(self.kit, name) if rig.feed and not rig.connects(name) else name for name in names]

    def hand_standards(self, rig: Rig) -> list[str]:
        return list(self.kit.standards) if self.by_hand else hand_standards(rig.board, self.kit)

    def choose_port(self, rig: Rig) -> str | None:
        """The DUT that the calibration will be for, if it is for any one."""
        if not (board := rig.board):
            if self.dut:
                raise InputError(f"{self.dut!r} would be a DUT on a switch, and this bench has none. Leave it out.")
            return None
        earlier = board.dut_of(Calibration(self.request.refresh)) if self.request.refresh else None
        wanted = choose_port(board, self.dut, earlier, "the calibration to refresh")
        chosen = choose_port(board, wanted, board.dut_of_kit(self.kit), "the kit")
        return board.port if set(self.hand_standards(rig)) & set(names_to_fit(self.kit, dual=board.dual)) else chosen

    def settings(self) -> dict[str, Any]:
        """What a recording must agree with to be resumed."""
        fingerprint = hashlib.sha256(json.dumps(kit_to_json(self.kit), sort_keys=True).encode()).hexdigest()[:12]
        averages = {"averages": int(self.averages)} if self.averages > 1 else {}
        return describe_grid(self.grid) | {"levels": self.levels, "kit": fingerprint} | averages


def _choose(question: str, default: str, options: tuple[str, ...]) -> str:
    while True:
        answer = ask_on_console(question).lower()
        if not answer:
            return default
        if chosen := [option for option in options if option.startswith(answer)]:
            return chosen[0]


def connect_by_hand(name: str) -> str:
    ports = " (port 1/port 2)" * ("/" in name)
    return _choose(
        f"Connect {name!r}{ports}, then press Enter (s: skip it, r: redo the one before):", "go", ("skip", "redo")
    )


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
    wanted = [
        next((load for load in names if load.startswith(f"{name}/") and load not in kit.standards), name)
        for name in wanted
    ]
    for name in wanted:
        if name not in names:
            find_standard(kit, name)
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
            if not any(self._unfinished(name, state) for state in self.rig.states):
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

    def _unfinished(self, name: str, state: str) -> bool:
        return len(self.recording.measured(name, state)) != len(self.frequency)

    def _measure(self, name: str) -> object:
        """Returns "redo" or "skip" if a doubtful reading ends it."""
        if self.rig.sensor:
            self.rig.sensor.zeroed = False  # it has just been handled
        for sweeps_before, state in enumerate(self.rig.each_state(), self.names.index(name) * len(self.rig.states)):
            if self._unfinished(name, state) and (answer := self._sweep(name, state, sweeps_before)):
                return answer
        return None

    def _sweep(self, name: str, state: str, sweeps_before: int) -> object:
        done, grid = self.recording.measured(name, state), self.frequency.tolist()
        if self.rig.generator.switchable or not self.recording.rows:
            self.recording.add(self.rig.dark(name, grid[0], self.averages))
        complained, sensed, sweeps = False, has_sensor(self.kit, name), len(self.names) * len(self.rig.states)
        # Up and down in turn, which halves the large level steps and cancels drift.
        left = [(at, hertz, self.levels[:: -1 if at % 2 else 1]) for at, hertz in enumerate(grid) if hertz not in done]
        course = self.rig.course([(hertz, level) for _, hertz, levels in left for level in levels], self.averages)
        read = partial(self.rig.read, name, count=self.averages, sensed=sensed, course=course)
        for index, frequency, levels in left:
            point = [row for level in levels for row in read(frequency, level)]
            self.recording.add(point)
            if self.progress:
                self.progress(sweeps_before * len(grid) + index + 1, sweeps * len(grid))
            problem = None if complained else _flagged(point)
            if sensed and state == self.rig.states[-1] and not (complained or problem):
                lit = (row for row in self.recording.rows if row.level != DARK)
                problem = sensor_problem([row for row in lit if (row.load, row.frequency) == (name, frequency)])
            complained |= problem is not None
            if index + 1 == min(_FIRST_POINTS, len(grid)):
                mistake = self._same_load(name) if state == self.rig.states[0] else self._same_state(name, state)
                problem = problem or mistake
            if problem:
                self.rig.switch_off()  # a person may now touch the port
                if (answer := self.on_doubt(name, problem)) in ("redo", "skip"):
                    return answer
        return None

    def _shares(self, name: str, state: str) -> Array:
        """(frequencies, ports, 4): how the top level's signal divides among each port's detectors, at first."""
        first, wanted = self.frequency[:_FIRST_POINTS].tolist(), (name, state, max(self.levels))
        rows = {row.frequency: row.values for row in self.recording.rows if (row.load, row.state, row.level) == wanted}
        values = np.reshape([rows.get(hertz, [np.nan] * self.rig.channels) for hertz in first], (-1, len(DETECTORS)))
        return np.asarray(law_class(self.rig.detectors.law).shares(values)).reshape(len(first), -1, len(DETECTORS))

    def _defined(self, name: str) -> Array:
        """S (frequencies, ports, ports), at those frequencies. A power sensor may well look like a match."""
        first = self.frequency[:_FIRST_POINTS]
        s = s_matrix(self.kit, name, first) if self.rig.feed else self.kit.gamma(name, first)[:, None, None]
        return np.nan_to_num(s) if has_sensor(self.kit, name) else s

    def _same_load(self, name: str) -> str | None:
        """Whether a port reads as it did with another standard."""
        state = self.rig.states[0]
        shares, defined = self._shares(name, state), self._defined(name)
        for other in reversed(self.names):
            defined_alike = np.abs(self._defined(other) - defined).max(axis=(0, 2)) < _DIFFERENT_GAMMA
            alike = (np.abs(self._shares(other, state) - shares).max(axis=(0, 2)) < _ALIKE) & ~defined_alike
            if other != name and alike.any():
                if self.rig.connects(name) and self.rig.connects(other):
                    self._refuse_both(name, other)
                where = "" if alike.all() else f" on port {alike.argmax() + 1}"
                return f"The readings of {name!r}{where} look like those of {other!r}. Is that one still connected?"
        return None

    def _same_state(self, name: str, state: str) -> str | None:
        """Whether a standard that joins the ports reads as it did in an earlier state."""
        joins = np.abs(self._defined(name)[:, 1, 0]).min() > _PASSES
        for other in self.rig.states[: self.rig.states.index(state)] if joins else ():
            if np.abs(self._shares(name, other) - self._shares(name, state)).max() < _ALIKE:
                return (
                    f"{name!r} reads alike in the feed's states {other!r} and {state!r}. Check that it joins the "
                    "two ports, and that the feed's switch moves."
                )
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
