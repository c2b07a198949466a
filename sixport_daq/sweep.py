"""A set of results, and what can be done with it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sixport_daq.core.arrays import Array, as_matrix
from sixport_daq.core.errors import InputError, suggest, warn
from sixport_daq.core.readings import Readings
from sixport_daq.core.results import Points
from sixport_daq.core.storage import PathLike, timestamp
from sixport_daq.core.touchstone import read_touchstone
from sixport_daq.core.units import Quantity, parse, parse_frequency
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.recording import differences
from sixport_daq.files.results import one_trace, read_results, write_results
from sixport_daq.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sixport_daq.calibration import Calibration


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Points):
    """Γ against frequency, as arrays. Indexing and iterating give Points."""

    readings: Readings | None = None  # the raw readings, to solve again with another calibration

    @classmethod
    def _of(cls, points: Points, **changes: Any) -> "Sweep":
        return cls(**{part.name: getattr(points, part.name) for part in fields(points)} | changes)

    @classmethod
    def read(cls, path: PathLike) -> "Sweep":
        """From a results CSV, or from any one-port Touchstone file."""
        return cls._of(read_results(path))

    def save(self, path: PathLike) -> None:
        """As Touchstone (.s1p) or CSV, by the name's ending."""
        write_results(path, self)

    def select(self, load: str) -> "Sweep":
        """The points of one load."""
        if load not in (loads := dict.fromkeys(self.load)):
            raise InputError(f"there are no results for the load {load!r}. {suggest(load, loads)}")
        return self._taken(self.load == load)

    def summary(self) -> dict[str, Any]:
        """Counts, flags, uncertainty, and the resonance with its 10 dB bandwidth if there is one."""
        return summarise(self)

    def to_network(self) -> Any:
        """A scikit-rf Network. It has no place for uncertainty or flags."""
        import skrf

        trace = one_trace(self, "a Network")
        frequency = skrf.Frequency.from_f(trace.frequency, unit="Hz")
        return skrf.Network(frequency=frequency, s=trace.gamma, z0=self.z0, name=trace.load[0])

    def plot(
        self,
        path: PathLike | None = None,
        *,
        kind: str = "overview",
        reference: "Sweep | PathLike | None" = None,
        velocity_factor: float = 1.0,
        frequency: Quantity | None = None,
        calibration: "Calibration | None" = None,
    ) -> "Figure":
        """Save a plot to `path`, or show it.

        `kind` is overview, smith, return-loss, vswr, impedance, fault (which uses `velocity_factor`), or circles:
        those of the point nearest to `frequency`, for which it takes the `calibration`.
        """
        from sixport_daq.plots.results import plot_circles, plot_results

        if kind == "circles":
            if frequency is None or calibration is None:
                raise InputError(
                    "the circles are those of one point. Give its --frequency, and the calibration (--cal)."
                )
            return plot_circles(self, parse_frequency(frequency), calibration, path)
        other = reference if reference is None or isinstance(reference, Sweep) else Sweep.read(reference)
        return plot_results(self, path, kind, other and other.renormalize(self.z0), velocity_factor)

    def extend_port(self, delay: Quantity) -> "Sweep":
        """Move the reference plane towards the DUT along a lossless line. `delay` is one way."""
        seconds = parse(delay, "s")
        turn = np.exp(4j * np.pi * self.frequency * seconds)
        return self._mapped(lambda gamma: gamma * turn, f"port extended by {seconds:.6g} s")

    def deembed(self, fixture: PathLike) -> "Sweep":
        """Remove a two-port that has port 1 at the reflectometer. The fixture's data is taken to be exact."""
        import skrf

        s = read_touchstone(fixture, ports=2, z0=self.z0).resampler()(self.frequency)
        if np.abs(s[:, 0, 1] * s[:, 1, 0]).min() < 1e-8:
            raise InputError(
                f"{fixture}: nothing passes through it both ways, so it cannot be removed. Check S21 and S12."
            )
        # Numbered, as scikit-rf wants rising frequencies and several loads repeat theirs.
        numbered = skrf.Frequency.from_f(np.arange(1, len(self) + 1), unit="Hz")
        inverse = skrf.Network(frequency=numbered, s=s).inv
        return self._mapped(
            lambda gamma: (inverse ** skrf.Network(frequency=numbered, s=gamma)).s.ravel(), f"de-embedded {fixture}"
        )

    def renormalize(self, z0: Quantity) -> "Sweep":
        """Refer Γ to another real impedance."""
        if (ohms := parse(z0, "ohm")) <= 0:
            raise InputError(f"the reference impedance must be above zero, not {z0!r}.")
        from skrf.network import renormalize_s

        def refer(gamma: Array) -> Array:
            return np.ravel(renormalize_s(gamma.reshape(-1, 1, 1), self.z0, ohms))

        return self if ohms == self.z0 else replace(self._mapped(refer, f"referred to {ohms:g} ohm"), z0=ohms)

    def _mapped(self, operation: Callable[[Array], Array], what: str) -> "Sweep":
        """Each operation is analytic in Γ, so one complex slope carries the covariance along."""
        known, small = np.isfinite(self.gamma), 1e-4
        gamma = np.where(known, self.gamma, 0j)
        slope = as_matrix((operation(gamma + small) - operation(gamma - small)) / (2 * small))
        with np.errstate(invalid="ignore"):
            budget = {source: slope @ part @ slope.mT for source, part in self.budget.items()}
        metadata = self.metadata | {"operations": [*self.metadata.get("operations", ()), what]}
        return replace(self, gamma=np.where(known, operation(gamma), self.gamma), budget=budget, metadata=metadata)


def warn_of_other_bench(calibration: "Calibration", bench: dict[str, Any] | None) -> None:
    before = calibration.readings.metadata.get("bench") or {"law": calibration.settings["detector"]}
    if bench and (changed := list(differences(before, {key: bench.get(key) for key in before}))):
        warn(f"the bench is not as it was at calibration: {'; '.join(changed)}. Restore it, or calibrate again.")


def provenance(calibration: "Calibration") -> dict[str, Any]:
    used = {
        "identifier": calibration.identifier,
        "measured": calibration.settings["measured"],
        "file": calibration._path,
    }
    return {"software": SOFTWARE, "calibration": used, "unit": calibration.readings.unit}


def solved(readings: Readings, calibration: "Calibration") -> Sweep:
    times, metadata = readings.time[np.isfinite(readings.time)], readings.metadata | provenance(calibration)
    if times.size:
        metadata["measured"] = timestamp(times.min())
    return Sweep._of(calibration._solve(readings), metadata=metadata, readings=readings)


def solve(readings: Readings, calibration: "Calibration") -> Sweep:
    """Γ for each load and frequency in the readings. Repeated rows are averaged."""
    warn_of_other_bench(calibration, readings.metadata.get("bench"))
    return solved(readings, calibration)
