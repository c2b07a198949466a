"""Device after device against limits, with the check standard between. An `Operator` says what is connected."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import CalibrationRejected, InputError
from sixport_daq.files.recording import differences
from sixport_daq.files.storage import PathLike
from sixport_daq.loop.engine import ANY_DUT, Engine
from sixport_daq.loop.measuring import Measurement as Sweeping
from sixport_daq.loop.measuring import SweepPlan, measure_known, measure_sweep
from sixport_daq.loop.plan import Averaging, calibrated_band, describe_grid, frequency_grid, settable, whole_number
from sixport_daq.loop.routine import Progress
from sixport_daq.loop.series import check_duts
from sixport_daq.records.batch import VOID, Batch
from sixport_daq.records.batch_entries import Entry, Measurement
from sixport_daq.records.batch_folder import PLAN, BatchFolder, BatchPlan, has_measurements, read_plan
from sixport_daq.records.serials import MOST_DEVICES, checked_serial, serial_list
from sixport_daq.results.adjusting import in_guide
from sixport_daq.results.limits import Mask
from sixport_daq.results.sweep import NPortSweep
from sixport_daq.results.verification import KnownDevice, verification_verdict

Adjust = Callable[[Any], Any]  # from a sweep to a sweep
POINTS = 201


class Prompt(NamedTuple):
    """`choices` are among go, redo, skip and stop, each with its label. `subject` is what go would measure."""

    text: str
    choices: dict[str, str]
    subject: str = ""
    takes_serial: bool = False


class Answer(NamedTuple):
    choice: str
    serial: str = ""  # with go: that of the device that is connected


class Operator(Protocol):
    def ask(self, prompt: Prompt) -> Answer: ...

    def show(self, entry: Entry, batch: Batch) -> None:
        """It is on disk by now."""


class Wanted(NamedTuple):
    """What a user asks for. What is None is as it was in a batch that is resumed, and else the usual."""

    limits: Mask | None = None
    grid: Array | None = None
    level: float | None = None
    averages: int | None = None
    dut: str | None = None
    serials: PathLike | Iterable[str] | None = None
    check: str | None = None
    check_uncertainty: float | None = None
    check_every: int | None = None
    command: dict[str, Any] | None = None


def _settings(plan: BatchPlan) -> dict[str, Any]:
    """What must stay the same, or the devices of one batch would not be comparable."""
    limits = {
        f"{key} of limit {number}": value
        for number, limit in enumerate(plan.limits.limit, 1)
        for key, value in limit.model_dump().items()
    }
    own = plan.model_dump(include={"level", "averages", "dut", "operations"})
    return describe_grid(np.array(plan.frequencies)) | own | {"limits": limits | {"guard_band": plan.limits.guard_band}}


def _refuse_changes(folder: PathLike, before: BatchPlan, now: BatchPlan) -> None:
    if changed := [*differences(_settings(before), _settings(now))]:
        said = [text for text in changed if not text.startswith("frequencies")] or ["the frequencies differ"]
        raise InputError(
            f"{folder}: cannot resume with other settings: {'; '.join(said[:5])}. Keep them as they were, or start "
            "another batch in another folder."
        )


class Station:
    """Making it refuses all that can be refused, before a file is written or RF goes on. It sets the engine's level."""

    def __init__(
        self, engine: Engine, folder: PathLike, wanted: Wanted, resume: bool, adjust: Adjust | None = None
    ) -> None:
        self._engine, self._adjust = engine, adjust or (lambda sweep: sweep)
        before = read_plan(folder) if resume else None
        if resume and not before:
            raise InputError(f"{folder}: there is no batch to resume. Check the name, or start one.")
        if not resume and has_measurements(folder):
            remedy = "Resume it, or choose" if (Path(folder) / PLAN).is_file() else "Choose"
            raise InputError(f"{folder} holds a batch's measurements already. {remedy} another folder.")
        self.plan = plan = self._planned(wanted, before)
        if before:
            _refuse_changes(folder, before, plan)
        self.mask = wanted.limits or Mask(plan.limits, "the batch's limits")
        engine.level, grid = plan.level, np.array(plan.frequencies)
        check_duts(engine, [plan.dut] if plan.dut else [])
        self._sweep = SweepPlan(grid, Averaging(plan.averages), plan.dut or ANY_DUT)
        calibration = Sweeping(engine, self._sweep).calibration
        if not engine.rig.feed:
            self.mask.check_one_port()
        self.mask.check_covered(settable(engine.rig, grid))
        self._known = None
        if plan.check and plan.check_every:
            self._known = KnownDevice.find(plan.check, calibration, None, plan.check_uncertainty)
            self._known.expected(calibration.frequency)
        self._folder, self._skipped = BatchFolder(folder, self.mask, plan.serials), set[str]()
        self._folder.take_up()
        self._folder.begin(plan)

    def _planned(self, wanted: Wanted, before: BatchPlan | None) -> BatchPlan:
        engine, calibration = self._engine, self._engine.required_calibration()
        given = {key: value for key, value in wanted._asdict().items() if value is not None}
        fields: dict[str, Any] = dict(before) if before else {"level": engine.level}
        if wanted.limits:
            given["limits"] = wanted.limits.file
        elif not before:
            raise InputError("a batch is judged by limits. Give some with --limits.")
        if (grid := given.pop("grid", None)) is None:
            band = calibrated_band(engine.rig, [calibration])
            grid = np.array(before.frequencies) if before else frequency_grid(points=POINTS, otherwise=lambda: band)
        if wanted.serials is not None:
            given["serials"] = serial_list(wanted.serials)
        if wanted.averages is not None:
            given["averages"] = Averaging(wanted.averages).count
        if wanted.check_every:
            given["check_every"] = whole_number(wanted.check_every, "the number between checks", MOST_DEVICES)
        fields |= given
        if not fields.get("check"):
            fields["check"] = next((name for name, one in calibration.kit.standards.items() if one.verification), None)
        if not fields["check"] and (wanted.check_every or wanted.check_uncertainty is not None):
            raise InputError("the calibration's kit has no standard with `verification = true`. Name one with --check.")
        if wanted.check_uncertainty is not None and not 0 <= wanted.check_uncertainty <= 1:
            raise InputError(f"the check standard's uncertainty must be from 0 to 1, not {wanted.check_uncertainty!r}.")
        blank, ports = np.zeros(len(grid)), 2 if engine.rig.feed else 1
        nothing = NPortSweep(grid, np.zeros((len(grid), ports, ports), dtype=complex), {}, blank, blank, blank, blank)
        operations = self._adjust(in_guide(nothing, calibration.cutoff)).metadata.get("operations", [])
        return BatchPlan(**fields | {"frequencies": grid.tolist(), "operations": operations})

    @property
    def batch(self) -> Batch:
        return self._folder.batch

    def run(
        self, operator: Operator, progress: Progress | None = None, draw: Callable[[NPortSweep], object] | None = None
    ) -> Batch:
        """The check standard comes first and last too. The first vouches for what an interruption left unchecked."""
        since = 0
        if not self._check(operator, progress):
            return self.batch
        while serial := self._next(operator):
            sweep = self._adjust(measure_sweep(self._engine, self._sweep, progress))
            entry = self._folder.add_device(serial, sweep)
            if draw:
                draw(sweep)
            operator.show(entry, self.batch)
            since += 1
            if since == self.plan.check_every:
                if not self._check(operator, progress):
                    return self.batch
                since = 0
        if since:
            self._check(operator, progress)
        return self.batch

    def _check(self, operator: Operator, progress: Progress | None) -> bool:
        """False if the operator stops instead."""
        if not (known := self._known):
            return True
        ports = " (port 1/port 2)" * ("/" in known.name and known.name in known.kit.standards)
        text = f"Connect the check standard {known.name!r}{ports}."
        for _ in range(2):
            prompt = Prompt(text, {"go": "Measure", "stop": "Finish without"}, known.name)
            if not self._engine.rig.connects(known.name) and operator.ask(prompt).choice != "go":
                return False
            result = measure_known(self._engine, known, progress=progress)
            words = verification_verdict(result, known.name)
            entry = self._folder.add_check(result.sweep, known.name, known.uncertainty, result.passed, words)
            operator.show(entry, self.batch)
            if result:
                return True
            text = f"Clean and connect the check standard {known.name!r} again. If it fails again, the batch stops."
        void = self.batch.counts[VOID]
        again = f", and measure the {void} void device{'s' * (void > 1)} again" * bool(void)
        raise CalibrationRejected(f"the check standard failed twice. Calibrate again, resume the batch{again}.")

    def _prompt(self, batch: Batch, last: str) -> Prompt:
        expected = next((serial for serial in batch.remaining if serial not in self._skipped), "")
        choices = {"go": "Measure"} | ({"redo": f"Retest {last}"} if last else {})
        if expected:
            return Prompt(f"Connect {expected!r}.", choices | {"skip": "Skip it", "stop": "Finish"}, expected, True)
        text = "Connect the next device, then scan or type its serial number."
        if self.plan.serials:
            text = "The list is at its end. To retest a device, connect it, then scan or type its serial number."
        return Prompt(text, choices | {"stop": "Finish"}, "", True)

    def _doubt(self, serial: str, batch: Batch) -> str:
        """A label that is scanned twice must not replace a verdict unnoticed, nor a misread one add a device."""
        for device in batch.devices:
            if device.serial == serial:
                return (
                    "" if device.verdict == VOID else f"{serial!r} was measured already: {device.verdict}. Retest it?"
                )
        for device in batch.devices:
            if device.serial.casefold() == serial.casefold():
                return f"{serial!r} differs from {device.serial!r} only in capitals. Measure it as another device?"
        unlisted = self.plan.serials and serial not in self.plan.serials
        return f"{serial!r} is not on the list. Measure it all the same?" if unlisted else ""

    def _next(self, operator: Operator) -> str | None:
        """The serial number of the device that is connected now."""
        batch, problem = self.batch, ""
        last = next((one.serial for one in self._folder.entries[::-1] if isinstance(one, Measurement)), "")
        while True:
            prompt = self._prompt(batch, last)
            (choice, typed), problem = operator.ask(prompt._replace(text=problem + prompt.text)), ""
            if choice == "stop":
                return None
            if choice == "redo":
                return last
            if choice == "skip":
                self._skipped.add(prompt.subject)
            elif typed.strip() or prompt.subject:
                try:
                    serial = checked_serial(typed.strip() or prompt.subject)
                except InputError as refusal:
                    problem = f"{refusal} "
                    continue
                doubt = "" if serial == prompt.subject else self._doubt(serial, batch)
                if not doubt or operator.ask(Prompt(doubt, {"go": "Yes", "skip": "No"})).choice == "go":
                    return serial
