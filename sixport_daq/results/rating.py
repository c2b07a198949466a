"""What simulated benches made of some junctions, and which of those is best."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.units import format_frequency, format_span
from sixport_daq.files.storage import PathLike

_COUNT = 32
# A sunflower's seeds: each has the same share of the Smith chart, from its centre to its rim.
LOADS = np.sqrt(np.linspace(0, 1, _COUNT)) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(_COUNT))
_OFTEN = 0.1  # a share of flagged results that the verdict mentions
CLEARLY, _MOST = 1.4, 0.8  # a gain is clear if it has this factor in the median, and shows in this share of builds


def rms(values: Array, axis: int | None = None) -> Array:
    return np.asarray(np.sqrt(np.mean(np.square(values), axis=axis)))


@dataclass(frozen=True, eq=False)
class Build:
    """One simulated bench, calibrated and then used. The arrays are (loads, frequencies), or empty if it failed."""

    seed: int
    errors: Array  # distances from the true Γ
    stated: Array  # the uncertainties that came with the results
    flagged: float = 0.0  # share of the results
    saturated: bool = False  # whether any reading was
    steady: bool = False  # whether the calibration took the source as steady, for lack of a reference
    failure: str = ""

    @property
    def error(self) -> float:
        return np.inf if self.failure else float(rms(self.errors))


@dataclass(frozen=True, eq=False)
class Rating:
    name: str
    frequency: Array
    builds: tuple[Build, ...]

    @property
    def errors(self) -> Array:
        """The RMS error of Γ in each build; infinite where it could not be calibrated."""
        return np.array([build.error for build in self.builds])

    @property
    def error(self) -> float:
        """Their median."""
        return float(np.median(self.errors))

    @property
    def failures(self) -> tuple[str, ...]:
        """Why, for each build that could not be calibrated."""
        return tuple(build.failure for build in self.builds if build.failure)


def working(rating: Rating) -> list[Build]:
    return [build for build in rating.builds if not build.failure]


def clearly_better(first: Rating, second: Rating) -> bool:
    """Builds with one seed have the same detectors and standards, so they are compared in pairs."""
    if first.failures or second.failures:
        return not first.failures
    gains = second.errors / first.errors
    return bool(np.median(gains) >= CLEARLY and np.mean(gains > 1) >= _MOST)


def _figure(error: float) -> str:
    return np.format_float_positional(error, precision=2, fractional=False, trim="-")


def _where(rating: Rating) -> str:
    low, high = rating.frequency[[0, -1]]
    return f"at {format_frequency(low)}" if low == high else f"from {format_span(low, high)}"


def _failed(rating: Rating) -> str:
    count, builds = len(rating.failures), len(rating.builds)
    return "cannot be calibrated" if count == builds else f"cannot be calibrated in {count} of {builds} builds"


@dataclass(frozen=True)
class Remedy:
    """A change that was simulated, with the same seeds."""

    words: str
    rating: Rating

    @property
    def advice(self) -> str:
        return f"for {self.rating.name}, {self.words}. Simulated so, the error is {_figure(self.rating.error)}."


@dataclass(frozen=True, eq=False)
class Comparison:
    """Made by `rate_junctions`. `ratings` has the best first, and those that failed in any build last."""

    ratings: tuple[Rating, ...]
    assumed: str
    _remedies: tuple[Remedy, ...]
    _searched: bool  # for remedies

    @property
    def best(self) -> Rating | None:
        """None unless one was calibrated in every build."""
        return None if self.ratings[0].failures else self.ratings[0]

    @property
    def advice(self) -> tuple[str, ...]:
        """Changes whose simulation showed a clear gain."""
        return tuple(remedy.advice for remedy in self._remedies)

    @cached_property
    def verdict(self) -> str:
        """Which is best and how good, what cannot be calibrated, and the next step."""
        best, others = self.best, self.ratings[1:]
        if best is None:
            names = "; ".join(f"{one.name} {_failed(one)} {_where(one)}" for one in self.ratings)
            lines = [f"{'None will do on this bench: ' if others else ''}{names}."]
        else:
            size = f"a simulated error of Γ of about {_figure(best.error)}"
            where = _where(best) if _together(self) else "in its own band"
            lines = [f"Best {where}: {best.name}, with {size}." if others else f"{best.name} has {size} {where}."]
            if level := [one.name for one in others if not clearly_better(best, one)]:
                lines[0] += f" About as good: {', '.join(level)}."
            lines += [f"{one.name} {_failed(one)}." for one in others if one.failures]
            if (flagged := np.mean([build.flagged for build in best.builds])) > _OFTEN:
                lines.append(f"With {best.name}, {100 * flagged:.0f} % of the results are flagged as doubtful.")
            if any(build.steady for build in best.builds):
                lines.append(f"{best.name} has no reference detector here, so it needs a steady source.")
        usual = (
            "check that what is assumed is your bench. None of the usual changes to it helps clearly."
            if best
            else "try another frequency or junction. None of the usual changes to the bench mends this."
        )
        return "\n".join([*lines, *(f"Next: {step}" for step in self.advice or [usual] * self._searched)])

    def plot(self, path: PathLike | None = None) -> None:
        """Each one's error over the Smith chart, and in each build."""
        from sixport_daq.plots.calibration import plot_junctions

        errors = {
            one.name + f"\n({_failed(one)})" * bool(one.failures): (one.frequency, [b.errors for b in working(one)])
            for one in self.ratings
        }
        plot_junctions(errors, LOADS, path)

    def __repr__(self) -> str:
        return f"{self.verdict}\nAssumed: {self.assumed}."


def _together(comparison: Comparison) -> bool:
    return len({_where(one) for one in comparison.ratings}) == 1


def _details(rating: Rating, builds: list[Build]) -> list[str]:
    rim = np.abs(LOADS) > 0.9
    columns = (
        [rms(build.errors[np.abs(LOADS) < 0.5]) for build in builds],
        [rms(build.errors[rim]) for build in builds],
        [rms(build.stated) for build in builds],
    )
    flagged = np.mean([build.flagged for build in builds])
    return [*(_figure(float(np.median(column))) for column in columns), f"{100 * flagged:.0f} %"]


def table(comparison: Comparison, verbose: bool) -> list[list[str]]:
    apart, band = not _together(comparison), len(comparison.ratings[0].frequency) > 1
    head = ["Junction", "Error of Γ", "Range of builds", *["Rated"] * apart, *["Worst frequency"] * band]
    rows = [head + ["|Γ| < 0.5", "|Γ| > 0.9", "Stated", "Flagged"] * verbose]
    for one in comparison.ratings:
        row, builds = [one.name, _failed(one) if one.failures else _figure(one.error)], working(one)
        if builds:
            errors = [build.error for build in builds]
            row += [f"{_figure(min(errors))} to {_figure(max(errors))}", *[_where(one)] * apart]
            along = np.median([rms(build.errors, 0) for build in builds], axis=0)
            row += [f"{_figure(along.max())} at {format_frequency(one.frequency[along.argmax()])}"] * band
            row += _details(one, builds) if verbose else []
        else:
            row += ["", *[_where(one)] * apart]
        rows.append(row + [""] * (len(rows[0]) - len(row)))
    return rows
