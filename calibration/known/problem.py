"""What the fit is given.

A node is one frequency of the calibration. A cell is one thing connected at one node, and has one row for each reading.
The loads are the complex numbers that a cell's responses depend on; with one port, each cell has one, its standard's Γ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from sixport_daq.calibration.known.lattice import adc_steps
from sixport_daq.calibration.known.roughness import Roughness
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array
from sixport_daq.core.curve import Curve, to_powers
from sixport_daq.core.law import Law

UNKNOWN = 10.0  # the uncertainty of an unknown load, which is defined as 0
ROUGH = 0.03  # the uncertainty from which a standard counts as only roughly known
DISTINCT = 0.1  # the `tangent.separation` from which two junctions are different solutions
_ENOUGH_SCATTER = 45  # degrees of freedom, which give the noise within a tenth


@dataclass(frozen=True, eq=False)
class LawPrior:
    """A Gaussian belief about the laws' parameters θ, one law after the other."""

    mean: Array
    precision: Array
    choice: tuple[float, ...] = ()  # what `law_prior` made it from


@dataclass(frozen=True, eq=False)
class JunctionPrior:
    """A Gaussian belief about the junction at each node, whose mean follows the laws."""

    pairs: Array  # (nodes, detectors, 2)
    precision: Array  # (nodes, coordinates, coordinates)
    coupling: Array  # (nodes, coordinates, law parameters)

    def at(self, nodes: Array) -> "JunctionPrior":
        return JunctionPrior(self.pairs[nodes], self.precision[nodes], self.coupling[nodes])


@dataclass(frozen=True, eq=False)
class Found:
    """The best junction and loads at each node, with the laws held."""

    pairs: Array  # (nodes, detectors, 2)
    gamma: Array  # (nodes, loads)
    cost: Array  # (nodes,)
    rival: Array  # pairs that fit about as well; the same as `pairs` where there are none

    @property
    def ambiguous(self) -> Array:
        return tangent.separation(self.pairs, self.rival) > DISTINCT


class MeasurementModel(Protocol):
    """All that the fit knows of the instrument. `pairs` is (nodes, detectors, 2), and `gamma` (nodes, loads)."""

    @property
    def free(self) -> Array:
        """(3 x detectors,): which of the junction's `tangent` coordinates the fit may vary."""

    def responses(self, pairs: Array, gamma: Array) -> Array:
        """R (nodes, cells, detectors): each power for an incident power of 1."""

    def by_junction(self, pairs: Array, gamma: Array) -> Array:
        """(nodes, cells, detectors, 3): the derivatives of R by that detector's own coordinates."""

    def by_loads(self, pairs: Array, gamma: Array, loads: Array) -> Array:
        """(nodes, cells, detectors, len(loads), 2): the derivatives of R by the real and imaginary parts of `loads`."""

    def spare_equations(self, problem: "Problem") -> Array:
        """(nodes,): how many more equations the cells give than there are unknowns."""

    def search(
        self, problem: "Problem", laws: tuple[Law, ...], slack: float = 0.0, earlier: Array | None = None
    ) -> Found:
        """Start values. `slack` is the relative error of laws that are still rough; `earlier`, pairs found before."""


@dataclass(frozen=True, eq=False)
class Problem:
    model: MeasurementModel
    law: type[Law]
    frequency: Array  # (nodes,)
    names: tuple[str, ...]  # (cells,)
    defined: Array  # (nodes, loads) Γ
    defined_uncertainty: Array  # (loads,) of each of Re Γ and Im Γ
    repeatability: float
    cell: Array  # (rows,) node * cells + cell, rising
    values: Array  # (rows, detectors)
    level: Array  # (rows,) nominal, used for start values only
    temperature: Array  # (rows,) NaN where not known
    row: Array  # (rows,) each one's place in the readings
    dark: Array  # (dark rows, detectors)
    inherited: tuple[tuple[Law, ...], LawPrior] | None = None  # the laws of an earlier calibration
    junction_prior: JunctionPrior | None = None
    refreshing: bool = False  # that prior is an earlier calibration's junction, whose roughness is taken over too
    step: Array | None = None  # (detectors,) the ADC's, once it is known
    strict: bool = False  # the kit and the model are taken at their word: no roughness is learnt
    roughness: Roughness = Roughness()  # noqa: RUF009 (it is frozen)

    @property
    def detectors(self) -> int:
        return int(self.values.shape[1])

    @property
    def coordinates(self) -> int:
        """Of the junction at one node."""
        return tangent.EACH * self.detectors

    @property
    def ratios(self) -> int:
        """The equations in one row. Its incident power is unknown, and takes one."""
        return self.detectors - 1

    @property
    def shape(self) -> tuple[int, int]:
        """Nodes and cells."""
        return len(self.frequency), len(self.names)

    @cached_property
    def stated_uncertainty(self) -> Array:
        """(loads,): of the definition and of one connection, as the kit has them."""
        return np.asarray(np.hypot(self.defined_uncertainty, self.repeatability))

    @cached_property
    def uncertainty(self) -> Array:
        """(loads,): as stated, or as learnt if that is more."""
        return np.asarray(np.maximum(self.stated_uncertainty, self.roughness.standards))

    @cached_property
    def known(self) -> Array:
        return self.defined_uncertainty < UNKNOWN

    @cached_property
    def loose(self) -> Array:
        """The indices of the loads that the fit varies."""
        return np.flatnonzero(self.uncertainty > 0)

    @cached_property
    def rows_in_cell(self) -> Array:
        return np.bincount(self.cell, minlength=np.prod(self.shape)).reshape(self.shape)

    @cached_property
    def present(self) -> Array:
        """(nodes, cells): which have readings."""
        return self.rows_in_cell > 0

    @cached_property
    def node(self) -> Array:
        """(rows,)"""
        return self.cell // len(self.names)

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
        different = len(np.unique(np.column_stack([self.cell, self.values]), axis=0))
        freedom = self.ratios * (different - int(self.present.sum()))
        return freedom if freedom >= _ENOUGH_SCATTER else 0

    @cached_property
    def redundancy(self) -> Array:
        return self.model.spare_equations(self)

    def powers(self, laws: tuple[Law, ...]) -> tuple[list[Curve], Array, Array]:
        return to_powers(laws, self.values, self.frequency[self.node], self.temperature)

    def search(self, laws: tuple[Law, ...], slack: float = 0.0, earlier: Array | None = None) -> Found:
        return self.model.search(self, laws, slack, earlier)

    def per_cell(self, rows: Array) -> Array:
        """Sum along the first axis within each cell, to the shape (nodes, cells, ...)."""
        counts = self.rows_in_cell.ravel()
        sums = np.zeros((counts.size, *rows.shape[1:]))
        sums[counts > 0] = np.add.reduceat(rows, (np.cumsum(counts) - counts)[counts > 0], axis=0)
        return sums.reshape(*self.shape, *rows.shape[1:])

    def per_row(self, cells: Array) -> Array:
        return np.asarray(cells.reshape(-1, *cells.shape[2:])[self.cell])

    def with_rows(self, keep: Array, cell: Array | None = None) -> "Problem":
        kept = {name: getattr(self, name)[keep] for name in ("values", "level", "temperature", "row")}
        return replace(self, cell=(self.cell if cell is None else cell)[keep], **kept)

    def at(self, nodes: Array) -> "Problem":
        """The same problem at some of its nodes, given as rising indices."""
        cell = np.searchsorted(nodes, self.node) * len(self.names) + self.cell % len(self.names)
        part = self.with_rows(np.isin(self.node, nodes), cell)
        prior = self.junction_prior and self.junction_prior.at(nodes)
        return replace(part, frequency=self.frequency[nodes], defined=self.defined[nodes], junction_prior=prior)

    def without(self, standard: int) -> "Problem":
        return self.with_rows(self.cell % len(self.names) != standard)

    def swapped(self, first: int, second: int) -> "Problem":
        order = np.arange(self.defined.shape[1])
        order[[first, second]] = second, first
        return replace(self, defined=self.defined[:, order], defined_uncertainty=self.defined_uncertainty[order])
