"""What the fit is given, and what it varies. A cell is one standard at one frequency."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sixport_daq.calibration import tangent
from sixport_daq.calibration.laws import Law
from sixport_daq.core.arrays import Array
from sixport_daq.core.readings import LawKind

UNKNOWN_SPREAD = 10.0  # an unknown load is a standard defined as 0, this loosely
_ENOUGH_SCATTER = 45  # degrees of freedom
ROUGH_SPREAD = 0.03  # from here on a standard only counts as roughly known


@dataclass(frozen=True, eq=False)
class Prior:
    """A Gaussian belief about the parameters of the four laws, one law after the other."""

    mean: Array
    precision: Array


@dataclass(frozen=True, eq=False)
class Anchor:
    """A Gaussian belief about the junction at each frequency, whose mean follows the laws."""

    pairs: Array
    precision: Array  # (frequencies, 12, 12)
    coupling: Array  # (frequencies, 12, law parameters)


@dataclass(frozen=True, eq=False)
class Problem:
    kind: LawKind
    frequency: Array
    names: tuple[str, ...]
    defined: Array  # (frequencies, standards) Γ
    uncertainty: Array  # (standards,) of the definition
    repeatability: float
    cell: Array  # (rows,) frequency index * standards + standard index, rising
    values: Array  # (rows, 4)
    level: Array  # (rows,) nominal, used for start values only
    dark: Array  # (dark rows, 4)
    zero_c: bool = False
    inherited: tuple[tuple[Law, ...], Prior] | None = None  # the laws of an earlier calibration
    anchor: Anchor | None = None

    @cached_property
    def spread(self) -> Array:
        """How far each standard's Re Γ and Im Γ may be from the definition, as a standard deviation."""
        return np.asarray(np.hypot(self.uncertainty, self.repeatability))

    @cached_property
    def known(self) -> Array:
        return self.uncertainty < UNKNOWN_SPREAD

    @cached_property
    def loose(self) -> Array:
        """The indices of the standards whose Γ the fit varies."""
        return np.flatnonzero(self.spread > 0)

    @cached_property
    def rows_in_cell(self) -> Array:
        return np.bincount(self.cell, minlength=self.defined.size).reshape(self.defined.shape)

    @cached_property
    def resolution(self) -> Array:
        """The smallest difference between each detector's readings: its ADC step, if it has one."""
        steps = [np.diff(np.unique(column)) for column in np.concatenate([self.values, self.dark]).T]
        return np.array([step.min() if step.size > 20 else 0.0 for step in steps])

    @cached_property
    def least_noise(self) -> Array:
        """What the dark rows and the ADC's steps show of each detector's noise, before any fit."""
        scatter = self.dark.std(axis=0, ddof=1) if len(self.dark) > 1 else 0.0
        return np.asarray(np.maximum(scatter, self.resolution / np.sqrt(12)))

    @cached_property
    def scatter_freedom(self) -> int:
        """The degrees of freedom that repeats and level steps give for the noise, or 0 if too few to go by."""
        freedom = 3 * (len(np.unique(np.column_stack([self.cell, self.values]), axis=0)) - len(set(self.cell)))
        return freedom if freedom >= _ENOUGH_SCATTER else 0

    @cached_property
    def redundancy(self) -> Array:
        """At each frequency, how many more equations the standards give than there are unknowns."""
        equations = (self.rows_in_cell > 0) @ np.where(self.known, 3, 1)
        return np.asarray(equations - (6 if self.anchor else tangent.free_coordinates(self.zero_c).sum()))

    def per_cell(self, rows: Array) -> Array:
        """Sum along the first axis within each cell, to the shape (frequencies, standards, ...)."""
        counts = self.rows_in_cell.ravel()
        sums = np.zeros((counts.size, *rows.shape[1:]))
        sums[counts > 0] = np.add.reduceat(rows, (np.cumsum(counts) - counts)[counts > 0], axis=0)
        return sums.reshape(*self.defined.shape, *rows.shape[1:])

    def per_row(self, cells: Array) -> Array:
        return np.asarray(cells.reshape(-1, *cells.shape[2:])[self.cell])

    def with_rows(self, keep: Array, cell: Array) -> "Problem":
        return replace(self, cell=cell[keep], values=self.values[keep], level=self.level[keep])

    def at(self, frequencies: Array) -> "Problem":
        """The same problem at some of its frequencies, given as rising indices."""
        frequency, standard = np.divmod(self.cell, len(self.names))
        cell = np.searchsorted(frequencies, frequency) * len(self.names) + standard
        part = self.with_rows(np.isin(frequency, frequencies), cell)
        return replace(part, frequency=self.frequency[frequencies], defined=self.defined[frequencies])

    def without(self, standard: int) -> "Problem":
        return self.with_rows(self.cell % len(self.names) != standard, self.cell)

    def swapped(self, first: int, second: int) -> "Problem":
        order = np.arange(len(self.names))
        order[[first, second]] = second, first
        return replace(self, defined=self.defined[:, order], uncertainty=self.uncertainty[order])


@dataclass(frozen=True, eq=False)
class State:
    pairs: Array  # (frequencies, 4, 2)
    gamma: Array  # (frequencies, standards)
    laws: tuple[Law, ...]
    prior: Prior

    @property
    def law_parameters(self) -> Array:
        return np.concatenate([law.parameters for law in self.laws])
