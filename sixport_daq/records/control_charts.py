"""A bench's verifications in the order of time: whether it stays as it was, or drifts.

Each device has series: its largest normalised error, and for each parameter the band's mean error in magnitude
and in phase. Two rules judge them by the bench's own scatter, and not by its stated uncertainty:

    limits  Shewhart's, self-starting (Hawkins 1987): mean ± t s √(1 + 1/n) of the n earlier values that were inside
    trend   Mann and Kendall's test, with Theil and Sen's slope

Each rule has half of FALSE_ALARM, shared evenly among all its tests.
"""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sixport_daq.calibration.judging.movement import two_digits
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.results import PARAMETERS
from sixport_daq.files.storage import PathLike
from sixport_daq.records.contents import Check, NoCertificate, as_complex, read_certificate
from sixport_daq.summaries.history import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FALSE_ALARM = 0.05  # that a steady bench's whole chart has any mark
_BASELINE = 5  # verifications before the first limits
_NO_PHASE = 0.1  # |S|, below which its errors are given as Re and Im
_LEAST_SCATTER = 1e-6
_ENDINGS = (".json", ".html", ".htm")


class _Entry(NamedTuple):
    time: datetime
    file: str
    check: Check
    simulated: bool
    copies: list[str]  # the other files that hold it

    @property
    def device(self) -> str:
        return f"{self.check.device.name} {self.check.device.serial}".strip()

    @property
    def label(self) -> str:
        return f"{self.file} ({self.time:%Y-%m-%d})"


def shewhart_limits(values: Array, chance: float) -> tuple[Array, Array]:
    """Each value's lower and upper one, which steady normal values exceed with this `chance`. NaN at first."""
    from scipy.special import stdtrit

    limits = np.full((2, len(values)), np.nan)
    inside: list[float] = []
    for place, value in enumerate(values):
        if (count := len(inside)) >= _BASELINE:
            scatter = max(np.std(inside, ddof=1), _LEAST_SCATTER) * np.sqrt(1 + 1 / count)
            limits[:, place] = np.mean(inside) + stdtrit(count - 1, [chance / 2, 1 - chance / 2]) * scatter
        if np.isfinite(value) and not (value < limits[0, place] or value > limits[1, place]):
            inside.append(value)
    return limits[0], limits[1]


def trend_line(values: Array, chance: float) -> Array | None:
    """If steady values of any distribution rise or fall so steadily with less than this `chance`."""
    from scipy.stats import kendalltau, theilslopes

    places = np.flatnonzero(np.isfinite(values))
    if len(set(values[places])) < 3 or not kendalltau(places, values[places]).pvalue < chance:
        return None
    slope, intercept = theilslopes(values[places], places, method="joint")[:2]
    return np.asarray(intercept + slope * np.arange(len(values)))


def _mean_errors(device: str, entries: list[_Entry]) -> Iterator[tuple[str, Array]]:
    """Over the frequencies that all have."""
    grids = [np.round(one.check.frequency) for one in entries]
    if not len(common := reduce(np.intersect1d, grids)) or len({len(one.check.s[0]) for one in entries}) > 1:
        raise InputError(
            f"the verifications with {device!r} share no frequency, or differ in their ports. Give each bench and band "
            "a folder of its own."
        )
    rows = [np.isin(grid, common) for grid in grids]
    for place, name in enumerate(PARAMETERS if len(entries[0].check.s[0]) > 1 else "Γ"):
        pairs = [
            (as_complex(one.check.s)[own, place], as_complex(one.check.expected)[own, place])
            for one, own in zip(entries, rows, strict=True)
        ]
        if np.abs(pairs[0][1]).min() > _NO_PHASE:
            yield f"error of |{name}|", np.array([np.mean(np.abs(s) - np.abs(known)) for s, known in pairs])
            yield f"error of ∠{name} (°)", np.array([np.angle(s * known.conj(), deg=True).mean() for s, known in pairs])
        else:
            means = np.array([np.mean(s - known) for s, known in pairs])
            yield from ((f"error of Re {name}", means.real), (f"error of Im {name}", means.imag))


def _charted(by_device: dict[str, list[_Entry]]) -> Iterator[Series]:
    means = {device: dict(_mean_errors(device, entries)) for device, entries in by_device.items()}
    values = sum(len(own) * max(len(by_device[device]) - _BASELINE, 0) for device, own in means.items())
    of_value, of_series = (
        FALSE_ALARM / 2 / max(tests, 1) for tests in (values, sum(len(m) + 1 for m in means.values()))
    )
    for device, entries in by_device.items():
        times, count = tuple(one.time for one in entries), len(entries)
        used = np.array([one.check.calibration for one in entries])
        anew = np.append(False, used[1:] != used[:-1])
        largest = np.array([one.check.errors().max() / one.check.limit for one in entries])
        failed, limits = np.array([not one.check.passed for one in entries]), (np.full(count, np.nan), np.ones(count))
        name = "normalised error over its limit"
        yield Series(device, name, times, largest, *limits, failed, trend_line(largest, of_series), anew)
        for name, own in means[device].items():
            low, high = shewhart_limits(own, of_value)
            outside = (own < low) | (own > high)
            yield Series(device, name, times, own, low, high, outside, trend_line(own, of_series), anew)


@dataclass(frozen=True, eq=False)
class ControlChart:
    """Made by `control_chart`. `signals` has in words all that is marked in its `series`."""

    series: tuple[Series, ...]
    signals: tuple[str, ...]
    verdict: str
    notes: tuple[str, ...]

    @property
    def changed(self) -> bool:
        return bool(self.signals)

    def __str__(self) -> str:
        return "\n".join([self.verdict, *(f"  {one}" for one in self.signals), *self.notes])

    def summary(self) -> dict[str, Any]:
        """All of it, as `--json` prints it."""
        series = [one._asdict() | {"times": [time.isoformat() for time in one.times]} for one in self.series]
        return {"changed": self.changed, **vars(self), "series": series}

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Save the chart, or show it."""
        from sixport_daq.plots.history import plot_control_chart

        return plot_control_chart(self.series, "\n".join([self.verdict, *self.notes[-1:]]), path)


def _signals(series: Iterable[Series], by_device: dict[str, list[_Entry]]) -> Iterator[str]:
    seen = set()
    for one in series:
        if one.trend is not None:
            way, size = "rises" if one.trend[-1] > one.trend[0] else "falls", two_digits(np.ptp(one.trend))
            yield f"Trend: the {one.name} of {one.device!r} {way} by {size} over {len(one.values)} verifications."
        marked = [by_device[one.device][place].label for place in np.flatnonzero(one.marked)]
        if marked:
            what = f"Out of limits: the {one.name} of" if one.device in seen else "Failed:"
            yield f"{what} {one.device!r} in {marked[0]}{f' and {len(marked) - 1} more' * (len(marked) > 1)}."
        seen.add(one.device)


def _entries(records: PathLike | Iterable[PathLike]) -> list[_Entry]:
    """Each verification once, however many certificates hold it. In a folder, other files are passed over."""
    entries: dict[str, _Entry] = {}
    given = [Path(one) for one in ([records] if isinstance(records, str | os.PathLike) else records)]
    for path in given:
        inside = [one for one in sorted(path.glob("[!.]*")) if one.suffix.lower() in _ENDINGS and one.is_file()]
        for file in inside if path.is_dir() else [path]:
            try:
                contents = read_certificate(file)
            except NoCertificate:
                if file == path:
                    raise
                continue
            for check in contents.verifications:
                entry = _Entry(check.conditions.measured or contents.issued, file.name, check, contents.simulated, [])
                if (first := entries.setdefault(f"{entry.device} {check.s}", entry)) is not entry:
                    first.copies.append(file.name)
    if not entries:
        names = ", ".join(map(str, given)) or "an empty list"
        raise InputError(f"there is no verification in {names}. Save each with `sixport verify -o FOLDER/NAME.html`.")
    return sorted(entries.values(), key=lambda one: one.time)


def control_chart(records: PathLike | Iterable[PathLike], *, device: str | None = None) -> ControlChart:
    """From a folder of the certificates that `verify -o` writes, or a list of them; of each `device`, or of one."""
    entries = _entries(records)
    names = dict.fromkeys(one.device for one in entries)
    if not (entries := [one for one in entries if device in (None, one.device, one.check.device.name)]):
        raise InputError(f"there is no verification with {device!r}. {suggest(str(device), names)}")
    by_device: dict[str, list[_Entry]] = {}
    for entry in entries:
        by_device.setdefault(entry.device, []).append(entry)
    series = tuple(_charted(by_device))
    signals, most = tuple(_signals(series, by_device)), max(map(len, by_device.values()))
    span = " to ".join(dict.fromkeys(f"{one.time:%Y-%m-%d}" for one in (entries[0], entries[-1])))
    these = f"{len(entries)} verification{'s' * (len(entries) > 1)}, {span}"
    if signals:
        verdict = f"OUT OF CONTROL: {these}. Check the connector, calibrate again, and compare."
    elif most > _BASELINE:
        verdict = f"IN CONTROL: no failure, outlier or trend in {these}."
    else:
        verdict = f"TOO FEW TO TELL: no failure in {these}. Limits and trends take {_BASELINE + 1} with one device."
    notes = [f"A steady bench shows an outlier or a trend in at most {100 * FALSE_ALARM:g} % of such charts."]
    if copies := [f"{copy} repeats {one.file}" for one in entries for copy in one.copies]:
        more = f", and {len(copies) - 1} more" * (len(copies) > 1)
        notes.insert(0, f"Verifications with the very same results count once: {copies[0]}{more}.")
    if undated := sum(one.check.conditions.measured is None for one in entries):
        notes.append(f"The readings of {undated} state no time, so the certificate's is taken.")
    if simulated := sum(one.simulated for one in entries):
        notes.append(f"SIMULATED: {simulated} of them come from a simulated bench.")
    return ControlChart(series, signals, verdict, tuple(notes))
