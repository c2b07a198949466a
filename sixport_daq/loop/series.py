"""Unattended rounds of sweeps, between which the switch's standards refresh, renew and verify the calibrations."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import count

import numpy as np

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.known.kit import names_to_fit
from sixport_daq.calibration.request import Request
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import CalibrationRejected, InputError, warn
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.units import Quantity, format_bands, parse_duration
from sixport_daq.files.storage import PathLike
from sixport_daq.loop.engine import Engine
from sixport_daq.loop.measuring import measure_known
from sixport_daq.loop.plan import whole_number
from sixport_daq.loop.routine import CalibrationPlan
from sixport_daq.loop.switch_kit import board_with_standards
from sixport_daq.loop.switchboard import hand_standards
from sixport_daq.results.verification import KnownDevice

_TRIES = 3  # of a verification with flagged points, as one outlier must not end a night's run
_EARLY = 0.02  # of an interval; or jitter would put off to the next sweep what is due with this one


@dataclass(frozen=True)
class Intervals:
    """In seconds; None is never. Each is first due before the first sweep."""

    calibrate: float | None = None
    refresh: float | None = None
    verify: float | None = None

    @classmethod
    def of(cls, *times: Quantity | None) -> "Intervals":
        return cls(*(None if one is None else parse_duration(one) for one in times))


class Recalibration:
    """Of one calibration. Making it refuses what would need a person later on."""

    def __init__(
        self, engine: Engine, calibration: Calibration, intervals: Intervals, tell: Callable[[str], object] | None
    ) -> None:
        self.calibration = calibration
        self._engine, self._intervals, self._tell = engine, intervals, tell or (lambda _: None)
        self._last = dict.fromkeys(vars(intervals), -math.inf)
        self._checks: list[str] = []
        self.wanted = intervals != Intervals()
        if not self.wanted:
            return
        kit, board = calibration.kit, board_with_standards(engine.rig)
        by_hand, fitted = (
            hand_standards(board, kit),
            names_to_fit(kit, tuple(calibration.settings["exclude"]), board.dual),
        )
        if not fitted or set(fitted) & set(by_hand):
            raise InputError(
                "this calibration was not made with the switch's standards alone, so they cannot keep it up. "
                "Make their kit with `sixport characterise`, and calibrate with that."
            )
        self._checks = [name for name, one in kit.standards.items() if one.verification and name not in by_hand]
        if intervals.verify is not None and not self._checks:
            raise InputError(
                "the switch has no standard to verify with. Give one a position, and `verification = true` in the kit."
            )

    def run_due(self) -> Calibration:
        """Do what is due, and have the engine use the outcome. What fails is tried again with a whole calibration."""
        self._engine.use(self.calibration)
        now = self._engine.clock.now()
        due = {
            task
            for task, interval in vars(self._intervals).items()
            if interval is not None and now - self._last[task] >= interval * (1 - _EARLY)
        }
        try:
            if due & {"calibrate", "refresh"}:
                self._fit(whole="calibrate" in due)
            if "verify" in due:
                self._verify()
        except CalibrationRejected as rejected:
            self._engine.use(self.calibration)
            warn(f"calibrating afresh, after this: {rejected}")
            self._fit(whole=True)
            due.add("calibrate")
            if self._intervals.verify is not None:
                self._verify()
        self._last |= dict.fromkeys(due | ({"refresh"} if "calibrate" in due else set()), now)
        return self.calibration

    def _fit(self, whole: bool) -> None:
        engine, old = self._engine, self.calibration
        if whole:  # as the last whole one was made
            record = record_of(old)
            first = record.parent if old.settings["refresh"] and record.parent else record
            options = first.settings
            request = Request(
                first.given, tuple(options["exclude"]), options["assume_c_zero"], options.get("strict", False)
            )
        else:
            request = Request.of(refresh=old)
        stated = old.readings.metadata.get("settings", {})
        levels = stated.get("levels") or engine.calibration_levels()
        plan = CalibrationPlan(old.kit, old.frequency, levels, stated.get("averages", 1), request, stated.get("dut"))
        self.calibration = engine.calibrate(plan)
        moved = (note.brief for note in map(Note.of, self.calibration.notes) if note.kind == NoteKind.DRIFT)
        self._tell("Calibrated" if whole else " ".join(["Refreshed the calibration.", *moved]))

    def _verify(self) -> None:
        for name in self._checks:
            known, errors = KnownDevice.find(name, self.calibration, None, None), []
            for _ in range(_TRIES):
                result = measure_known(self._engine, known)
                largest = result.normalised_error.reshape(len(result.sweep), -1).max(axis=1)  # of the S-parameters
                errors.append(np.where(result.sweep.flag_bits == 0, largest, np.nan))
                worst = np.fmax.reduce(errors)  # (frequencies,), NaN where every try was flagged
                if not np.isnan(worst).any():
                    break
            outcome = f"the largest normalised error is {worst.max():.2f} (limit {result.limit:.2f})"
            if np.isnan(worst).any():
                outcome = f"it is flagged at {format_bands(result.sweep.frequency, np.isnan(worst))}"
            if not worst.max() <= result.limit:
                raise CalibrationRejected(
                    f"the verification with {name!r} failed: {outcome}. "
                    "If a new calibration fails too, check the switch's connectors, and characterise it again."
                )
            self._tell(f"Verified with {name!r}: {outcome}")


def check_duts(engine: Engine, names: list[str]) -> None:
    for name in names:
        if not engine.rig.board:
            raise InputError("DUTs are chosen by a switch, and this bench has none. Add a [switch] table to its file.")
        if names.count(engine.rig.board.check_dut(name)) > 1:
            raise InputError(f"the DUT {name!r} is named twice. Name each once.")


def calibrations_of(
    engine: Engine, duts: list[tuple[str, Calibration | PathLike | None]], name: str
) -> dict[str, Calibration]:
    """For each DUT its own, or else the engine's. With no `duts`, what is connected goes by `name`."""
    check_duts(engine, [dut for dut, _ in duts])
    return {dut: Calibration.load(own or engine.required_calibration()) for dut, own in duts or [(name, None)]}


class Series:
    """Each round visits every DUT, with its own calibration. What can be refused is, before RF goes on."""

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
        self.recalibrations = {name: shared[id(one)] for name, one in calibrations.items()}  # run before each sweep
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
