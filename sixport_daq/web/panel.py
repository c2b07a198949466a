"""What all tabs share besides the bench: port extension, velocity factor, reference, limits and history."""

from typing import Any

from sixport_daq.control.controller import Controller
from sixport_daq.core.results import joined
from sixport_daq.results.limits import Mask
from sixport_daq.web import analysis
from sixport_daq.web.history import History
from sixport_daq.web.uploads import LARGEST, AnySweep, Loaded, read_calibration, read_limits, read_reference


class Panel:
    """Its settings are replaced, never changed, so any thread may read them. They change no measurement."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.history = controller, History(controller)
        self.delays: analysis.Delays = (0.0, 0.0)
        self.velocity_factor = 1.0
        self.reference: Loaded[AnySweep] | None = None
        self.limits: Loaded[Mask] | None = None

    def load(self, kind: str, name: str, data: bytes) -> None:
        """`kind` is a key of LARGEST. A file that is refused leaves the one before in place."""
        if kind == "calibration":
            self.controller.use(read_calibration(name, data), name)
        elif kind == "reference":
            self.reference = read_reference(name, data)
        else:
            self.limits = read_limits(name, data)

    def parts(self, with_faults: bool) -> dict[str, Any]:
        """Each is the very same object for as long as it is unchanged. Only whole sweeps are judged."""
        shown, whole = self.controller.shown, self.controller.finished
        delays, reference, limits = self.delays, self.reference, self.limits
        return {
            "trace": analysis.trace(shown, delays) if shown else None,
            "reference": analysis.reference(reference) if reference else None,
            "difference": analysis.difference(whole, delays, reference) if whole and reference else None,
            "lines": analysis.limit_lines(limits) if limits else None,
            "verdict": analysis.verdict(whole, limits) if whole and limits else None,
            "faults": analysis.faults(whole, delays, self.velocity_factor) if whole and with_faults else None,
        }

    def settings(self) -> dict[str, Any]:
        reference, limits = self.reference, self.limits
        names = {"reference": reference and reference.name, "limits": limits and limits.name}
        return names | {"delays": self.delays, "velocity_factor": self.velocity_factor, "largest": LARGEST}

    def results(self, over_time: bool = False) -> AnySweep | None:
        """To download, with the port extension as it is shown."""
        sweep = self.controller.finished
        if over_time:
            sweep = joined(excerpt.newest) if (excerpt := self.history.excerpt()) else None
        return analysis.extended(sweep, self.delays) if sweep else None
