"""Two calibrations, or two results: how far apart they are, whether their uncertainties allow that, and what moved."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sixport_daq.calibration.judging.movement import two_digits
from sixport_daq.core.arrays import Array
from sixport_daq.core.units import format_frequency
from sixport_daq.files.storage import PathLike
from sixport_daq.records.causes import Cause

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FALSE_ALARM = 0.01  # at most, for all points together
STAYS = 0.1  # of the variance of an error that both share, as two fits weigh it a little differently
_BLUNT = 0.05  # an allowance from which finding no change says little
PORT_WORDS = {1: "one port", 2: "two ports"}


@dataclass(frozen=True, eq=False)
class Comparison:
    """Made by `compare`. The arrays have a value for each frequency, or for each point of two results.

    `difference` is how far Γ or S moved, `allowed` how far it may by chance, and `uncertainty` the one that the older
    states. For calibrations each is an RMS over the Smith chart, or over a typical two-port's parameters. For a
    two-port's results it is that of the parameter that moved most against what is allowed.
    """

    frequency: Array
    difference: Array
    allowed: Array
    uncertainty: Array
    causes: tuple[Cause, ...]
    notes: tuple[str, ...]
    _measurand: str

    @property
    def changed(self) -> bool:
        return bool(self.causes or (self.difference > self.allowed).any())

    @property
    def verdict(self) -> str:
        beyond = self.difference > self.allowed
        worst = int(np.argmax(np.where(beyond | ~beyond.any(), self.difference, 0)))
        moved = f"up to {two_digits(self.difference[worst])} in {self._measurand}"
        moved += f" (at {format_frequency(self.frequency[worst])})" * bool(np.ptp(self.frequency))
        allowed = two_digits(self.allowed[worst])
        if not self.changed:
            blunt = " That is so wide that a real change may hide in it." * bool(self.allowed[worst] > _BLUNT)
            return f"NO CHANGE: {moved}, within the {allowed} that their uncertainties allow.{blunt}"
        but = "where their uncertainties allow" if beyond.any() else "a clear pattern, though chance could give"
        what = "; ".join(map(str, self.causes)) or "no single cause stands out"
        return f"CHANGED: by {moved}, {but} {allowed}.\nWhat moved: {what}."

    def __str__(self) -> str:
        return "\n".join([self.verdict, *self.notes])

    def summary(self) -> dict[str, Any]:
        """All of it, as `--json` prints it."""
        arrays = {name: getattr(self, name) for name in ("frequency", "difference", "allowed", "uncertainty")}
        causes = [vars(cause) for cause in self.causes]
        return {"changed": self.changed, "verdict": self.verdict, "causes": causes, "notes": self.notes} | arrays

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> "Figure":
        """Save the difference against what is allowed, or show it, or draw it on a Matplotlib Axes."""
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.history import plot_difference

        curves = self.frequency, self.difference, self.allowed, self.uncertainty
        return plot_difference(*curves, self._measurand, self.verdict, Sheet(path, ax))


def coverage(count: int) -> float:
    """The standard deviations that any of so many errors in a plane exceeds with the chance FALSE_ALARM."""
    return float(np.sqrt(-2 * np.log(FALSE_ALARM / count)))
