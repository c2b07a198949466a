"""A calibration that was cut short. All that resuming needs is in its recording, so it outlasts the server."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sixport_daq.calibration import Kit
from sixport_daq.core.errors import InputError
from sixport_daq.files.readings import parse_readings
from sixport_daq.files.recording import OtherSettings, is_finished
from sixport_daq.files.storage import read_text
from sixport_daq.files.table import MAX_BYTES
from sixport_daq.loop.plan import frequency_grid
from sixport_daq.loop.routine import CalibrationPlan

FILE_NAME = "sixport-%Y%m%d-%H%M%S.cal"  # for strftime
READINGS = ".readings.csv"  # after that name


@dataclass(frozen=True)
class Interrupted:
    record: str
    facts: dict[str, Any]  # for the views: the last `standard` that was read, its `time`, and the `span`
    settings: dict[str, Any]

    def plan(self, kit: Kit) -> CalibrationPlan:
        stated = self.settings
        grid = frequency_grid(stated["start"], stated["stop"], stated["points"])
        return CalibrationPlan(kit, grid, stated["levels"], dut=stated.get("dut"))


def interrupted_in(record: str) -> Interrupted | None:
    """None unless it has readings of a standard, and is unfinished."""
    with suppress(InputError, KeyError, TypeError):
        if not is_finished(record):
            readings = parse_readings(record, read_text(record, MAX_BYTES))
            if len(lit := readings[~readings.dark]):
                stated = readings.metadata["settings"]
                span = stated["start"], stated["stop"]
                facts = {"standard": str(lit.load[-1]), "time": float(lit.time[-1]), "span": span}
                return Interrupted(record, facts, stated)
    return None


def left_in_folder() -> Interrupted | None:
    """The newest, unless a calibration was made after it."""
    for path in sorted(Path().glob("sixport-????????-??????.cal*"), reverse=True):
        if path.suffix == ".cal" or is_finished(path):
            break
        if path.name.endswith(READINGS) and (interrupted := interrupted_in(path.name)):
            return interrupted
    return None


def refusal_to_resume(problem: OtherSettings) -> InputError:
    if "kit" in problem.keys:
        return InputError("that calibration was begun with another kit. Choose that kit, or calibrate afresh.")
    return InputError(f"{problem.finding}. Put that back and reconnect, or calibrate afresh.")
