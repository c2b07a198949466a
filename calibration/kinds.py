"""Which kind of detector gave the readings: found where none is stated, and checked where a stated one fits badly.

Each kind's first laws are taken to be right within its `base_error`, and are tried at a few frequencies. Its miss is

    ln σ  +  ln(1 + χ² within the groups) / 2  +  ln(1 + χ² between them) / 2,     each χ² for one degree of freedom,

where σ is that error, with the noise, in volts. In volts the kinds can be compared, and a law that takes all readings
for nearly the same power gains nothing by it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.fitting.cost import Residuals
from sixport_daq.calibration.fitting.start import first_laws, has_level_steps, merged_groups
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.one_port.delays import before_delays
from sixport_daq.calibration.stored.record import Findings
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.errors import CalibrationRejected, InputError, warn
from sixport_daq.core.law import Law
from sixport_daq.core.laws import law_class, law_kinds
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.readings import Readings

Calibrated = tuple[Correction, Findings]
_FREQUENCIES = 3
_CLOSE, _FAR = 0.25, 0.7  # differences between two misses
_NEAR_ZERO, _FROM_ZERO = 0.05, 0.5  # a share of the largest reading that no log detector falls to, and its worth
_STRAIGHTER = 1.5  # times less scatter over level steps than the mildest curved law leaves
_POOR, _STRAINED = 0.02, 3.0  # uncertainty of Γ, and times the typical spline, from which a stated kind is checked
_BETTER = 1.5  # times less uncertainty of Γ


class _Try(NamedTuple):
    miss: float
    scatter: float  # over level steps, in the square of the readings' unit; infinite with none


def _from_zero(values: Array) -> bool:
    return bool(np.nanmin(np.abs(values)) < _NEAR_ZERO * np.nanmax(np.abs(values)))


def _tried(problem: Problem) -> _Try:
    laws, error = first_laws(problem), problem.law.base_error
    curves, power, sigma = problem.powers(laws)
    merged, assumed = merged_groups(problem, laws), np.hypot(sigma, error * power)
    r = Residuals(power, 1 / assumed, problem.per_row(merged.power[..., : problem.detectors])).r
    volts = assumed / np.abs(curves.slope.T)
    between = problem.search(laws, error).cost / np.maximum(problem.redundancy, 1)
    miss = np.log(volts).mean() + (np.log1p((r**2).mean(axis=1)).mean() + np.log1p(between).mean()) / 2
    miss -= _FROM_ZERO * (problem.law.has_offset and _from_zero(np.vstack([problem.values, problem.dark])))
    scatter = ((r * volts) ** 2).mean() if has_level_steps(problem) else np.inf
    return _Try(float(np.nan_to_num(miss, nan=np.inf)), float(scatter))


def _uncertainty(calibrated: Calibrated) -> float:
    return float(np.median(calibrated[1].typical_uncertainty))


def _is_strained(calibrated: Calibrated) -> bool:
    """Whether a calibration is poor, or its laws are far from the shape of their kind."""
    return _uncertainty(calibrated) > _POOR or any(
        law.parameters[law.spline].std() > _STRAINED * np.hypot(law.typical_correction, law.typical_ripple)
        for law in calibrated[0].laws
    )


def _note(law: type[Law], sure: bool) -> str:
    """The verdict leaves it out, as the kind is stated with what is saved."""
    if sure:
        return Note(f"the readings are those of {law.kind} detectors.", brief="")
    text = f"the readings are probably those of {law.kind} detectors. To be sure, give --detector."
    return Note(text, "", NoteKind.PROBABLE_DETECTOR)


def _advice(better: type[Law], stated: type[Law]) -> str:
    return (
        f"the readings fit {better.kind} detectors far better than {stated.kind} detectors. "
        f'Give --detector {better.kind}, or law = "{better.kind}" in a bench\'s file.'
    )


@dataclass(frozen=True, eq=False)
class Kinds:
    """One set of readings in volts, to be calibrated as any kind of detector."""

    readings: Readings
    problem: Callable[[type[Law], Readings], Problem]
    calibration: Callable[[type[Law], list[str]], Calibrated]  # which starts with these notes

    def _misses(self) -> dict[type[Law], float]:
        """The best first. A linear law is a curved one's limit, and takes its place only if level steps show it."""
        readings, frequency = self.readings, np.unique(self.readings.frequency[~self.readings.dark])
        some = readings[readings.dark | np.isin(readings.frequency, frequency[evenly(len(frequency), _FREQUENCIES)])]
        tries = {}
        for law in map(law_class, law_kinds()):
            try:
                with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                    tries[law] = _tried(before_delays(self.problem(law, some)))
            except InputError:  # too few standards, or too weak a signal, which speaks for no kind
                return {}
        misses = {}
        for law in (law for law in tries if not law.is_linear):
            limits = [other for other in tries if other.is_linear and law.has_offset]
            straight = [other for other in limits if _STRAIGHTER * tries[other].scatter < tries[law].scatter]
            misses[(*straight, law)[0]] = min(tries[one].miss for one in (law, *limits))
        return dict(sorted(misses.items(), key=lambda item: item[1]))

    def _accepted(self, law: type[Law], notes: list[str]) -> Calibrated | None:
        with suppress(CalibrationRejected, InputError):
            return self.calibration(law, notes)
        return None

    def identified(self) -> Calibrated:
        # Where the kinds cannot be tried, the fit tells why.
        misses = self._misses() or {law_class("diode"): 0.0}
        best, *alternatives = [law for law, miss in misses.items() if not miss > min(misses.values()) + _CLOSE]

        try:
            return self.calibration(best, [_note(best, sure=not alternatives)])
        except (CalibrationRejected, InputError) as refusal:
            # A kind that fits all standards but one is right, and another might hide that one's fault.
            explained = isinstance(refusal, CalibrationRejected) and len(refusal.suspects) == 1
            for alternative in () if explained else alternatives:
                if calibration := self._accepted(alternative, [_note(alternative, sure=False)]):
                    return calibration
            raise

    def _alternative(self, stated: type[Law]) -> tuple[type[Law], bool] | None:
        """The best kind if that is not the `stated` one, and whether it is so by far."""
        misses = self._misses()
        if (best := next(iter(misses), stated)) is stated or (best.is_linear and stated.has_offset):
            return None
        own = min((miss for law, miss in misses.items() if law.has_offset == stated.has_offset), default=-np.inf)
        # Harmonics or a wrong standard can spoil a diode's quick try, and then only a whole calibration tells.
        return best, own > misses[best] + _FAR and (best.has_offset or not _from_zero(self.readings.values))

    def checked(self, stated: type[Law]) -> Calibrated:
        try:
            calibration = self.calibration(stated, [])
        except (CalibrationRejected, InputError) as refusal:
            if (alternative := self._alternative(stated)) and self._accepted(alternative[0], []):
                rejected = CalibrationRejected(f"calibration rejected: {_advice(alternative[0], stated)}")
                rejected.readings = self.readings
                raise rejected from refusal
            if alternative and alternative[1]:
                warn(_advice(alternative[0], stated))
            raise
        if _is_strained(calibration) and (alternative := self._alternative(stated)):
            better, by_far = alternative
            if by_far or (
                (other := self._accepted(better, [])) and _BETTER * _uncertainty(other) < _uncertainty(calibration)
            ):
                warn(_advice(better, stated))
        return calibration
