"""What all tabs share besides the bench: port extension, velocity factor, reference, limits and history."""

import threading
import time
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.known.medium import Medium
from sixport_daq.control.controller import Controller
from sixport_daq.control.state import has_absolute_power
from sixport_daq.core.results import joined
from sixport_daq.records.serials import serial_list
from sixport_daq.results.limits import Limits, Mask, mask_of
from sixport_daq.results.sweep import NPortSweep
from sixport_daq.web import analysis, uploads
from sixport_daq.web.uploads import LARGEST, Loaded, built_in_kits

KEPT = 2001  # results in the history: as many as the longest sweep has points
_FRESH = 1.0  # seconds for which the last result of a sweep that has ended counts as the present one
_MOST_STANDARDS = 64  # as many as a kit can have


@dataclass(frozen=True)
class LogExcerpt:
    began: float  # the time of the log's first result, which tells a tab whether it may add to what it has
    count: int  # of the log's results so far
    newest: tuple[NPortSweep, ...]  # of one point each
    breaks: tuple[float, ...]  # the times of those that follow a pause, across which no line is drawn

    @property
    def extent(self) -> str:
        if dropped := self.count - len(self.newest):
            return f"Log full: the newest {KEPT:,} readings, {dropped:,} dropped"
        return f"Log: {self.count:,} of {KEPT:,} readings"

    def whole(self) -> NPortSweep:
        """It names no settings, bench or calibration that hold for only some of its points."""
        stated = (whole := joined(self.newest)).metadata
        keys = ("settings", "bench", "calibration")
        mixed = {key for key in keys for one in self.newest if one.metadata.get(key) != stated.get(key)}
        return replace(whole, metadata={key: value for key, value in stated.items() if key not in mixed})


def _kind(result: NPortSweep) -> tuple[float, ...]:
    return result.ports, has_absolute_power(result), result.z0, result.cutoff


class History:
    """Γ against time: the newest results of the sweeps that have one frequency."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._lock = controller, threading.Lock()
        self._results: deque[tuple[NPortSweep, bool]] = deque(maxlen=KEPT)  # each with whether it follows a pause
        self._began, self._count, self._paused = 0.0, 0, True
        self._sweeps = 0
        self._last: NPortSweep | None = None

    def note(self) -> None:
        """To be called at each change of the controller, from any thread."""
        with self._lock:
            state, finished = self._controller.state, self._controller.finished
            self._paused |= state.get("sweeps", 0) > self._sweeps + 1  # some were made while no tab was open
            if finished is not None and finished is not self._last and len(finished) == 1 and not state.get("batch"):
                self._add(finished)
            self._sweeps, self._last = state.get("sweeps", 0), finished
            self._paused |= state["activity"] != "sweeping" or finished is None

    def _add(self, result: NPortSweep) -> None:
        last = self._results[-1][0] if self._results else None
        # The bench file may have changed, or the calibration; and one log cannot hold both kinds of power.
        if not last or _kind(result) != _kind(last):
            self._results.clear()
            self._began, self._count = float(result.time[0]), 0
        self._results.append((result, self._paused))
        self._count, self._paused = self._count + 1, False

    def clear(self) -> None:
        with self._lock:
            self._results.clear()

    def excerpt(self) -> LogExcerpt | None:
        with self._lock:
            newest = tuple(result for result, _ in self._results)
            breaks = tuple(float(result.time[0]) for result, paused in self._results if paused)
            return LogExcerpt(self._began, self._count, newest, breaks) if newest else None


class Panel:
    """Its settings are replaced, never changed, so any thread may read them. They change no measurement."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.history = controller, History(controller)
        self.delays: analysis.Delays = (0.0, 0.0)
        self.velocity_factor = 1.0
        self.reference: Loaded[NPortSweep] | None = None
        self.limits: tuple[Loaded[Mask], ...] = ()
        self.serials: Loaded[list[str]] | None = None
        self._of_batch: tuple[Loaded[Mask], ...] = ()
        self._standards: dict[str, bytes] = {}  # files that came ahead of their kit

    @property
    def medium(self) -> Medium:
        calibration = self.controller.calibration
        return Medium(calibration.z0, calibration.cutoff) if calibration else Medium()

    def load(self, kind: str, name: str, data: bytes) -> None:
        """`kind` is a key of LARGEST. A file that is refused leaves the one before in place."""
        if kind == "calibration":
            with uploads.on_disk(name, data) as path:
                self.controller.use(Calibration.load(path), name)
        elif kind == "reference":
            self.reference = uploads.read_reference(name, data)
        elif kind == "serials":
            with uploads.on_disk(name, data) as path:
                self.serials = Loaded(name, serial_list(path))
        elif kind == "standard":
            self._standards = dict([*self._standards.items(), (name, data)][-_MOST_STANDARDS:])
        elif kind == "kit":
            standards, self._standards = self._standards, {}
            self.controller.use_kit(uploads.read_kit(name, data, standards), name)
        else:  # all limits hold together; only a file of the same name is replaced
            with uploads.on_disk(name, data) as path:
                added = Loaded(name, replace(mask_of(Limits.load(path)), in_words=True))
            self.limits = (*(one for one in self.limits if one.name != name), added)

    def check_standards(self) -> list[str]:
        calibration = self.controller.calibration
        return [name for name, one in calibration.kit.standards.items() if one.verification] if calibration else []

    def _drawn_limits(self) -> tuple[Loaded[Mask], ...]:
        """A batch keeps those that it began with."""
        if (mask := self.controller.batch_limits) is None:
            return self.limits
        if not self._of_batch or self._of_batch[0].content is not mask:
            self._of_batch = (Loaded(mask.path, mask),)
        return self._of_batch

    def log(self) -> LogExcerpt | None:
        """While the span is 0."""
        settings = self.controller.state["settings"]
        if self.controller.state.get("batch"):
            return None
        return self.history.excerpt() if settings.get("start", 0) == settings.get("stop") else None

    def age(self) -> dict[str, Any] | None:
        """Of the newest point that is drawn, in seconds, and whether it must not pass for the present state."""
        controller = self.controller
        if not (drawn := log.newest[-1] if (log := self.log()) else controller.shown):
            return None
        seconds = time.time() - float(drawn.time.max())
        troubled = controller.stalled or bool(controller.state.get("fault"))
        return {"seconds": seconds, "old": troubled or (not controller.live and seconds > _FRESH)}

    def parts(self, with_faults: bool, old: bool) -> dict[str, Any]:
        """Each is the very same object for as long as it is unchanged. Only whole sweeps are judged, and no old one."""
        shown, whole = self.controller.shown, self.controller.finished
        delays, reference, limits = self.delays, self.reference, self._drawn_limits()
        return {
            "trace": analysis.trace(shown, delays) if shown else None,
            "reference": analysis.reference(reference, *self.medium) if reference else None,
            "difference": analysis.difference(whole, delays, reference) if whole and reference else None,
            "lines": analysis.limit_lines(limits) if limits else None,
            "verdict": analysis.verdict(whole, limits) if whole and limits and not old else None,
            "faults": analysis.faults(whole, delays, self.velocity_factor) if whole and with_faults else None,
        }

    def settings(self) -> dict[str, Any]:
        reference, limits = self.reference, [one.name for one in self.limits]
        names = {"reference": reference and reference.name, "limits": limits, "kits": [*built_in_kits()]}
        serials = f"{self.serials.name}: {len(self.serials.content)} devices" if self.serials else None
        names |= {"serials": serials, "checks": self.check_standards()}
        own = {"delays": self.delays, "velocity_factor": self.velocity_factor, "largest": LARGEST}
        return names | own | self.medium._asdict()

    def results(self, over_time: bool = False, with_relative_power: bool = False) -> NPortSweep | None:
        """To download, with the port extension as it is shown."""
        sweep = self.controller.finished
        if over_time:
            sweep = excerpt.whole() if (excerpt := self.history.excerpt()) else None
        if sweep and not (with_relative_power or has_absolute_power(sweep)):
            sweep = replace(sweep, level=None, power=None)
        return analysis.extended(sweep, self.delays) if sweep else None
