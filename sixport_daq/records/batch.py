"""A batch of devices: each one's verdict, the yield and the spread, in words, as a table and as a picture."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sixport_daq.core.errors import InputError
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.answers import check_table_path, write_table
from sixport_daq.files.sources import some_names
from sixport_daq.files.storage import PathLike
from sixport_daq.records.batch_entries import Check, Entry, Measurement, Rule, with_standing
from sixport_daq.records.serials import for_spreadsheet
from sixport_daq.results.limits import Mask

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE_FORMAT = "sixport-batch-table"
VOID, SIMULATED = "VOID", "The bench was simulated."
_COUNTED = {"PASS": "passed", "FAIL": "failed", "UNDECIDED": "undecided"}


@dataclass(frozen=True)
class Device:
    """Its `verdict` is its last measurement's, or VOID if a failed check standard followed that."""

    serial: str
    measurements: tuple[Measurement, ...]

    @property
    def verdict(self) -> str:
        last = self.measurements[-1]
        return VOID if last.standing == "void" else last.verdict

    @property
    def first_verdict(self) -> str:
        """The bench's fault is not held against the device, nor counted for it."""
        return next((one.verdict for one in self.measurements if one.standing != "void"), VOID)


def _percent(share: float) -> str:
    """Never 100 % for less than all."""
    return f"{min(round(100 * share, 1), 100 if share == 1 else 99.9):g} %"


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """True if it is complete and every device passed. Each device counts once, however often it was measured."""

    _entries: tuple[Entry, ...]
    _mask: Mask
    _rules: tuple[Rule, ...] = ()
    _listed: Sequence[str] = ()
    _problems: Sequence[str] = ()  # of files, which leave it incomplete
    _remarks: Sequence[str] = ()

    @cached_property
    def devices(self) -> tuple[Device, ...]:
        by_serial: dict[str, list[Measurement]] = {}
        for one in with_standing(self._entries):
            by_serial.setdefault(one.serial, []).append(one)
        return tuple(Device(serial, tuple(own)) for serial, own in by_serial.items())

    @cached_property
    def _counted(self) -> list[Device]:
        return [device for device in self.devices if device.verdict != VOID]

    @property
    def counts(self) -> dict[str, int]:
        """Of devices, by verdict."""
        return dict.fromkeys([*_COUNTED, VOID], 0) | Counter(device.verdict for device in self.devices)

    def _share(self, verdicts: list[str]) -> float:
        return verdicts.count("PASS") / len(verdicts) if verdicts else np.nan

    @property
    def final_yield(self) -> float:
        """The share that passes, of all but the void."""
        return self._share([device.verdict for device in self._counted])

    @property
    def first_pass_yield(self) -> float:
        return self._share([device.first_verdict for device in self._counted])

    @property
    def remaining(self) -> list[str]:
        """The serial numbers that are still to measure: the void ones, and then the rest of the list."""
        seen = {device.serial for device in self.devices}
        return self._with(VOID) + [serial for serial in self._listed if serial not in seen]

    def _with(self, verdict: str) -> list[str]:
        return [device.serial for device in self.devices if device.verdict == verdict]

    @property
    def spread(self) -> dict[str, dict[str, float]]:
        """For each bound, of the devices' worst values: least, median, largest, mean and standard deviation."""
        worst = np.reshape(
            [one.measurements[-1].worst for one in self._counted], (len(self._counted), len(self._rules))
        )
        spread = {}
        for rule, column in zip(self._rules, worst.T, strict=True):
            if len(values := column[~np.isnan(column)]):
                with np.errstate(invalid="ignore"):  # a VSWR may be infinite
                    figures = [values.min(), np.median(values), values.max(), values.mean()]
                    figures.append(values.std(ddof=1) if len(values) > 1 else np.nan)
                names = ("least", "median", "largest", "mean", "deviation")
                spread[rule.words] = dict(zip(names, map(float, figures), strict=True))
        return spread

    @property
    def notes(self) -> list[str]:
        """What the yield leaves out, and what it rests on."""
        notes, last = [*self._problems], [device.measurements[-1] for device in self._counted]
        checks = [one for one in self._entries if isinstance(one, Check)]
        if void := self._with(VOID):
            notes.append(f"Void, as the check standard failed after them: {some_names(void)}. Measure them again.")
        if missing := self.remaining[len(void) :]:
            notes.append(f"Not measured yet: {some_names(missing)}.")
        if checks and (unchecked := [one.serial for one in last if one.standing == "unchecked"]):
            notes.append(f"No check standard has followed {some_names(unchecked)}.")
        if failed := sum(not one.passed for one in checks):
            notes.append(f"The check standard failed in {failed} of {len(checks)} measurements.")
        if last and not checks:
            notes.append("No check standard was measured.")
        if bare := [one.serial for one in last if not one.has_uncertainty]:
            notes.append(f"No uncertainty is stated for {some_names(bare)}, so nearness to a limit is not judged.")
        folded = Counter(device.serial.casefold() for device in self.devices)
        if alike := [device.serial for device in self.devices if folded[device.serial.casefold()] > 1]:
            notes.append(f"These differ only in capitals, and count as different devices: {some_names(alike)}.")
        return [*notes, *self._remarks]

    def __bool__(self) -> bool:
        return self.final_yield == 1 and not (self.remaining or self._problems)

    @property
    def headline(self) -> str:
        if not (total := len(self._counted)):
            return "No yield yet, as no device has a verdict."
        counts = self.counts
        parts = [f"{counts[verdict]} {words}" for verdict, words in _COUNTED.items() if counts[verdict]]
        first = f" First-pass yield {_percent(self.first_pass_yield)}."
        retested = any(sum(one.standing != "void" for one in own.measurements) > 1 for own in self._counted)
        return f"Yield {_percent(self.final_yield)} of {total}: {', '.join(parts)}.{first * retested}"

    def __str__(self) -> str:
        lines = [self.headline]
        for verdict in ("FAIL", "UNDECIDED"):
            if serials := self._with(verdict):
                lines.append(f"{_COUNTED[verdict].capitalize()}: {some_names(serials, 20)}")
        units = {rule.words: rule.unit for rule in self._rules}
        for words, one in self.spread.items():
            unit = units[words]
            scatter = f", standard deviation {one['deviation']:.2g}{unit}" * bool(np.isfinite(one["deviation"]))
            span = f"from {one['least']:.4g} to {one['largest']:.4g}{unit}, median {one['median']:.4g}{unit}"
            lines.append(f"{words}: worst values {span}{scatter}")
        return "\n".join(lines + self.notes)

    def __repr__(self) -> str:
        return f"<Batch: {self.headline}>"

    def table(self) -> dict[str, list[Any]]:
        """A row for each device, by column. The values are those of its last measurement."""
        last = [device.measurements[-1] for device in self.devices]
        columns: dict[str, list[Any]] = {
            "serial": [device.serial for device in self.devices],
            "verdict": [device.verdict for device in self.devices],
            "first verdict": [device.first_verdict for device in self.devices],
            "measurements": [len(device.measurements) for device in self.devices],
        }
        columns |= {rule.words: [one.worst[place] for one in last] for place, rule in enumerate(self._rules)}
        return columns | {
            "reasons": ["; ".join(one.reasons) for one in last],
            "check standard": [one.standing for one in last],
            "measured": [one.measured for one in last],
            "calibration": [one.calibration for one in last],
            "file": [one.file.name for one in last],
        }

    def summary(self) -> dict[str, Any]:
        yields = {"final_yield": self.final_yield, "first_pass_yield": self.first_pass_yield}
        return yields | {"counts": self.counts, "spread": self.spread, "notes": self.notes}

    def _refuse_empty(self) -> None:
        if not self.devices:
            raise InputError("this batch has no device yet. Measure one first.")

    def save(self, path: PathLike) -> None:
        """The table, as CSV."""
        check_table_path(path, "a batch's table")
        self._refuse_empty()
        columns = self.table()
        for heading in ("serial", "calibration"):
            columns[heading] = [text and for_spreadsheet(text) for text in columns[heading]]
        write_table(
            path, TABLE_FORMAT, 1, {"software": SOFTWARE, "result": self.headline, "notes": self.notes}, columns
        )

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Every device's last trace over the limits, and the spread against each bound."""
        from sixport_daq.plots.batch import Curve, plot_batch

        self._refuse_empty()
        last = [(device, device.measurements[-1]) for device in self.devices]
        curves = [Curve(own.serial, own.verdict, one.frequency, one.s_matrix, one.worst) for own, one in last]
        title = "\n".join([self.headline, *[SIMULATED] * (SIMULATED in self._remarks)])
        return plot_batch(path, curves, self._mask.lines(), self._rules, title)
