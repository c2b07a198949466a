"""What the fit is given.

An observation group is one thing connected at one calibration frequency, and has one row for each reading. The loads
are the complex numbers that a group's responses depend on; with one port, each group has one, its standard's Γ. The
channels are the detectors, and after them a steady source if there is one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from sixport_daq.calibration.known.excess_variance import ExcessVariance
from sixport_daq.calibration.known.lattice import adc_steps
from sixport_daq.calibration.known.lengths import Lengths
from sixport_daq.calibration.known.source import SOURCE, SOURCE_MATCH, SteadySource, same_level
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, as_xy, invert
from sixport_daq.core.curve import Curve, to_powers
from sixport_daq.core.effect import Conditions
from sixport_daq.core.history import History
from sixport_daq.core.law import Law

UNKNOWN = 10.0  # the uncertainty of an unknown load, which is defined as 0
ROUGH = 0.03  # the uncertainty from which a standard counts as only roughly known
DISTINCT = 0.1  # the `tangent.separation` from which two junctions are different solutions
_LEAST_VARIANCE = 1e-11  # of a coordinate that is held
_ENOUGH_RESIDUALS = 4  # degrees of freedom, as five standards give at one frequency
_ENOUGH_SCATTER = 45  # degrees of freedom, which give the noise within a tenth
_SAME_SIGNAL = 0.1  # in `Law.log_signal`, within which rows that state no level are at one setting


@dataclass(frozen=True, eq=False)
class LawPrior:
    """A Gaussian belief about the laws' parameters θ, one law after the other."""

    mean: Array
    precision: Array
    choice: Any = ()  # what `law_prior` made it from


@dataclass(frozen=True, eq=False)
class JunctionPrior:
    """A Gaussian belief about the junction at each frequency, whose mean may follow the laws."""

    pairs: Array  # (frequencies, detectors, 2)
    covariance: Array  # (frequencies, coordinates, coordinates)
    precision: Array  # W, the same shape
    coupling: Array | None = None  # (frequencies, coordinates, law parameters)

    @classmethod
    def of(cls, pairs: Array, covariance: Array, coupling: Array | None = None) -> "JunctionPrior":
        return cls(pairs, covariance, invert(covariance + _LEAST_VARIANCE * np.eye(covariance.shape[1])), coupling)

    def at(self, frequencies: Array) -> "JunctionPrior":
        coupling = None if self.coupling is None else self.coupling[frequencies]
        return JunctionPrior(
            self.pairs[frequencies], self.covariance[frequencies], self.precision[frequencies], coupling
        )


@dataclass(frozen=True, eq=False)
class StartValues:
    """The best junction and loads at each frequency, with the laws held."""

    pairs: Array  # (frequencies, detectors, 2)
    gamma: Array  # (frequencies, loads)
    cost: Array  # (frequencies,)
    alternative: Array  # pairs that fit about as well; the same as `pairs` where there are none

    @property
    def ambiguous(self) -> Array:
        return tangent.separation(self.pairs, self.alternative) > DISTINCT


class MeasurementModel(Protocol):
    """The instrument's topology. `pairs` is (frequencies, detectors, 2), and `gamma` (frequencies, loads)."""

    @property
    def free(self) -> Array:
        """(3 x detectors,): which of the junction's `tangent` coordinates the fit may vary."""

    def responses(self, pairs: Array, gamma: Array) -> Array:
        """R (frequencies, groups, detectors): each power for an incident power of 1."""

    def by_junction(self, pairs: Array, gamma: Array) -> Array:
        """(frequencies, groups, detectors, 3): the derivatives of R by that detector's own coordinates."""

    def by_loads(self, pairs: Array, gamma: Array, loads: Array) -> Array:
        """(frequencies, groups, detectors, len(loads), 2): the derivatives of R by Re and Im of the `loads`."""

    def spare_equations(self, problem: "Problem") -> Array:
        """(frequencies,): how many more equations the groups give than there are unknowns."""

    def search(
        self, problem: "Problem", laws: tuple[Law, ...], law_error: float = 0.0, earlier: Array | None = None
    ) -> StartValues:
        """Start values. `law_error` is the relative error of laws that are still rough; `earlier`, pairs found
        before.
        """

    def check_standards(self, problem: "Problem") -> None:
        """Raises InputError if the standards cannot settle the junction, whatever the readings."""

    def ports(self, problem: "Problem") -> list["Problem"]:
        """Each six-port alone with its one-port standards; none if they cannot do without the others."""

    def with_scatter(self, problem: "Problem") -> "Problem":
        """Ready for the fit: with the scatter of the instrument's own parts, such as a feed's states, learnt."""


@dataclass(frozen=True, eq=False)
class Problem:
    model: MeasurementModel
    law: type[Law]
    frequency: Array  # (frequencies,)
    names: tuple[str, ...]  # (groups,)
    defined: Array  # (frequencies, loads) Γ
    defined_uncertainty: Array  # (loads,) of each of Re Γ and Im Γ
    repeatability: float
    group: Array  # (rows,) frequency's index x groups + the group's, rising
    values: Array  # (rows, detectors)
    level: Array  # (rows,) nominal, used for start values only
    temperature: Array  # (rows,) NaN where not known
    row: Array  # (rows,) each one's place in the readings
    dark: Array  # (dark rows, detectors)
    history: History | None = None
    inherited: tuple[tuple[Law, ...], LawPrior] | None = None  # laws that are known already
    noise_known: bool = False  # they bring their noise along, as those of an earlier calibration do
    junction_prior: JunctionPrior | None = None
    refreshing: bool = False  # that prior is an earlier calibration's junction, whose excess variance is taken over too
    lengths: Lengths | None = None
    source: SteadySource | None = None
    of_standards: Array | bool = True  # (loads,) those that connections and rough standards bear on
    step: Array | None = None  # (detectors,) the ADC's, once it is known
    least_floor: Array | None = None  # (detectors,) the noise that is left in rows that are means of repeats
    shared_uncertainty: float = 0.0  # the kit's, which passes by the fit into the correction
    strict: bool = False  # the kit and the model are taken at their word: no excess variance is learnt
    excess_variance: ExcessVariance = ExcessVariance()  # noqa: RUF009 (it is frozen)

    @property
    def detectors(self) -> int:
        return int(self.values.shape[1])

    @property
    def channels(self) -> int:
        return self.detectors + bool(self.source)

    @property
    def coordinates(self) -> int:
        """Of the junction at one frequency."""
        return tangent.EACH * self.channels

    @cached_property
    def log_signals(self) -> Array:
        """(rows, detectors): roughly ln P, before any law is fitted."""
        each = range(self.detectors)
        return np.hstack([self.law.log_signal(self.values[:, [i]], self.dark_mean[[i]]) for i in each])

    @cached_property
    def steady(self) -> Array:
        """(rows,) those at the steady source's setting. Where no level is stated, that is each group's highest."""
        if not self.source:
            return np.zeros(len(self.values), dtype=bool)
        steady = same_level(self.level, self.source.level)
        if np.isnan(self.source.level):
            signal = self.law.log_signal(self.values, self.dark_mean).mean(axis=1)
            top = np.full(self.rows_in_group.size, -np.inf)
            np.maximum.at(top, self.group[steady], signal[steady])
            steady &= signal > top[self.group] - _SAME_SIGNAL
        return steady

    @cached_property
    def anchor(self) -> Array:
        """(rows,) the steady row nearest to its group's mean, in which alone the source is read.

        In every row, it would reward laws that let b take up one detector's noise.
        """
        anchor, rows = np.zeros(len(self.values), dtype=bool), np.flatnonzero(self.steady)
        if rows.size:
            group, signal = self.group[rows], self.law.log_signal(self.values[rows], self.dark_mean).mean(axis=1)
            order = np.lexsort((np.abs(signal - np.bincount(group, signal)[group] / np.bincount(group)[group]), group))
            anchor[rows[order[np.unique(group, return_index=True)[1]]]] = True
        return anchor

    @cached_property
    def pairs_prior(self) -> JunctionPrior | None:
        """What the cost holds the pairs to: the junction's prior, or else that of the source's match alone."""
        if self.junction_prior or not self.source:
            return self.junction_prior
        frequencies, of_match = len(self.frequency), np.arange(self.coordinates) > tangent.EACH * SOURCE
        precision = np.tile(np.diag(of_match / SOURCE_MATCH**2), (frequencies, 1, 1))
        return JunctionPrior(
            np.tile([0j, 1], (frequencies, self.channels, 1)), np.linalg.pinv(precision[:1]), precision
        )

    @property
    def ratios(self) -> int:
        """The equations in one row. Its incident power is unknown, and takes one."""
        return self.detectors - 1

    @property
    def given_junction(self) -> JunctionPrior | None:
        """The prior, if it is the user's own knowledge of the junction."""
        return None if self.refreshing else self.junction_prior

    @property
    def shape(self) -> tuple[int, int]:
        """Frequencies and groups."""
        return len(self.frequency), len(self.names)

    @cached_property
    def stated_uncertainty(self) -> Array:
        """(loads,): of the definition and of one connection, as the kit has them."""
        return np.asarray(np.hypot(self.defined_uncertainty, self.repeatability * self.of_standards))

    @property
    def least_stated(self) -> float:
        """The uncertainty of the best standard."""
        return float(np.min(self.stated_uncertainty, where=self.of_standards, initial=UNKNOWN))

    @cached_property
    def uncertainty(self) -> Array:
        """(loads,): as stated, or as learnt if that is more."""
        return np.asarray(np.maximum(self.stated_uncertainty, self.excess_variance.standards * self.of_standards))

    @cached_property
    def known(self) -> Array:
        return self.defined_uncertainty < UNKNOWN

    @cached_property
    def adjusted(self) -> Array:
        """The indices of the loads that the fit varies."""
        return np.flatnonzero(self.uncertainty > 0)

    @cached_property
    def rows_in_group(self) -> Array:
        return np.bincount(self.group, minlength=np.prod(self.shape)).reshape(self.shape)

    @cached_property
    def present(self) -> Array:
        """(frequencies, groups): which have readings."""
        return self.rows_in_group > 0

    @cached_property
    def frequency_index(self) -> Array:
        """(rows,)"""
        return self.group // len(self.names)

    @cached_property
    def resolution(self) -> Array:
        """Each detector's ADC step, or 0."""
        return adc_steps(np.concatenate([self.values, self.dark])) if self.step is None else self.step

    @cached_property
    def dark_mean(self) -> Array:
        return np.asarray(self.dark.mean(axis=0) if len(self.dark) else np.zeros(self.detectors))

    @cached_property
    def least_noise(self) -> Array:
        """What the dark rows and the ADC's steps show of each detector's noise, before any fit."""
        scatter = self.dark.std(axis=0, ddof=1) if len(self.dark) > 1 else 0.0
        return np.asarray(np.maximum(scatter, self.resolution / np.sqrt(12)))

    @cached_property
    def scatter_freedom(self) -> int:
        """The degrees of freedom that repeats and level steps give for the noise, or 0 if too few to go by."""
        different = len(np.unique(np.column_stack([self.group, self.values]), axis=0))
        freedom = self.ratios * (different - int(self.present.sum()))
        return freedom if freedom >= _ENOUGH_SCATTER else 0

    @cached_property
    def redundancy(self) -> Array:
        """(frequencies,) the spare equations. Lengths count only where each frequency has to pay for one."""
        of_lengths = len(self.lengths.kappa) // len(self.frequency) if self.lengths else 0
        return self.model.spare_equations(self) - of_lengths

    @cached_property
    def residuals_tell_noise(self) -> bool:
        """Whether, with no repeats, the noise is to come from the residuals. A given junction's errors are no noise."""
        enough = not self.given_junction or (self.redundancy - self.model.free.sum()).clip(0).sum() >= _ENOUGH_RESIDUALS
        return bool(enough and not self.noise_known)

    @property
    def length_slopes(self) -> Array:
        """D = (dΓ0/dκ) / u for the real and imaginary parts of the adjusted loads: (frequencies, 2 x adjusted, κ)."""
        assert self.lengths
        change = (
            self.lengths.basis[:, self.adjusted]
            * (self.defined / self.uncertainty.clip(1e-300))[:, self.adjusted, None]
        )
        return as_xy(change).swapaxes(2, 3).reshape(len(change), 2 * len(self.adjusted), -1)

    @property
    def conditions(self) -> Conditions:
        return Conditions(self.frequency[self.frequency_index], self.temperature, self.history)

    def powers(self, laws: tuple[Law, ...]) -> tuple[Curve, Array, Array]:
        return to_powers(laws, self.values, *self.conditions)

    def search(self, laws: tuple[Law, ...], law_error: float = 0.0, earlier: Array | None = None) -> StartValues:
        return self.model.search(self, laws, law_error, earlier)

    def per_group(self, rows: Array) -> Array:
        """Sum along the first axis within each group, to the shape (frequencies, groups, ...)."""
        counts = self.rows_in_group.ravel()
        sums = np.zeros((counts.size, *rows.shape[1:]))
        sums[counts > 0] = np.add.reduceat(rows, (np.cumsum(counts) - counts)[counts > 0], axis=0)
        return sums.reshape(*self.shape, *rows.shape[1:])

    def per_row(self, groups: Array) -> Array:
        return np.asarray(groups.reshape(-1, *groups.shape[2:])[self.group])

    def with_rows(self, keep: Array, group: Array | None = None) -> "Problem":
        if group is None and keep.dtype == bool and keep.all():
            return self  # with all that has been worked out for it
        kept = {name: getattr(self, name)[keep] for name in ("values", "level", "temperature", "row")}
        kept["history"] = self.history and self.history[keep]
        return replace(self, group=(self.group if group is None else group)[keep], **kept)

    def at(self, frequencies: Array) -> "Problem":
        """The same problem at some of its frequencies, given as rising indices."""
        if len(frequencies) == len(self.frequency):
            return self
        group = np.searchsorted(frequencies, self.frequency_index) * len(self.names) + self.group % len(self.names)
        return self._with_frequencies(self.with_rows(np.isin(self.frequency_index, frequencies), group), frequencies)

    def _with_frequencies(self, rows: "Problem", frequencies: Array) -> "Problem":
        return replace(
            rows,
            frequency=self.frequency[frequencies],
            defined=self.defined[frequencies],
            junction_prior=self.junction_prior and self.junction_prior.at(frequencies),
            lengths=self.lengths and self.lengths.of(frequencies),
        )

    def repeated(self, times: int) -> "Problem":
        """All frequencies so many times over, to try as many definitions in one search."""
        rows = self.with_rows(np.tile(np.arange(len(self.group)), times))
        group = np.add.outer(np.arange(times) * self.rows_in_group.size, self.group).ravel()
        return self._with_frequencies(replace(rows, group=group), np.tile(np.arange(len(self.frequency)), times))

    def with_kappa(self, kappa: Array) -> "Problem":
        assert self.lengths
        defined = self.defined * np.exp(self.lengths.basis @ (kappa - self.lengths.kappa))
        return replace(self, defined=defined, lengths=replace(self.lengths, kappa=kappa))

    def with_estimates_of(self, other: "Problem") -> "Problem":
        """With the excess variance and the lengths that were learnt on other rows or frequencies."""
        problem = self.with_kappa(other.lengths.kappa) if other.lengths else self
        return replace(problem, excess_variance=other.excess_variance)

    def without(self, standard: int) -> "Problem":
        return self.with_rows(self.group % len(self.names) != standard)
