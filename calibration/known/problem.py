"""What the fit is given, and what it varies. A cell is one standard at one frequency."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sixport_daq.calibration.known.lattice import adc_steps
from sixport_daq.calibration.model import tangent
from sixport_daq.calibration.model.laws import Curve, Law, to_powers
from sixport_daq.core.arrays import Array
from sixport_daq.core.readings import LawKind

UNKNOWN_SPREAD = 10.0  # an unknown load is a standard defined as 0, this loosely
_ENOUGH_SCATTER = 45  # degrees of freedom
_USUAL = 0.7  # of the strongest readings' strength
ROUGH_SPREAD = 0.03  # from here on a standard only counts as roughly known


@dataclass(frozen=True, eq=False)
class Prior:
    """A Gaussian belief about the parameters of the four laws, one law after the other."""

    mean: Array
    precision: Array
    choice: tuple[float, ...] = ()  # what `smoothness` made it from


@dataclass(frozen=True, eq=False)
class Anchor:
    """A Gaussian belief about the junction at each frequency, whose mean follows the laws."""

    pairs: Array
    precision: Array  # (frequencies, 12, 12)
    coupling: Array  # (frequencies, 12, law parameters)


@dataclass(frozen=True)
class Roughness:
    """How far the bench is from the model, as standard deviations that are learnt from the residuals."""

    standards: float = 0.0  # of each standard's Re Γ and Im Γ, where that is more than the kit states
    model: float = 0.0  # of each detector's response to each load, relative
    by_level: float = 0.0  # the same for each unit of `strength`

    def response_error(self, strength: Array | float) -> Array:
        return np.asarray(np.hypot(self.model, self.by_level * strength))


def strength(curves: list[Curve]) -> Array:
    """(rows,) 0 where diodes follow a square law, and about 1 where they detect the peak and harmonics tell most."""
    return np.asarray(np.mean([np.abs(curve.position) for curve in curves], axis=0) / 3)


def usual_strength(laws: tuple[Law, ...]) -> float:
    """That of the upper levels of a calibration, where devices are measured.

    The junction is fitted for this strength, so that it takes up what it can of the harmonics' effect there.
    """
    return float(_USUAL * np.mean([np.abs(law.position(np.array(law.fitted))).max() for law in laws]) / 3)


def error_scale(response: Array, pairs: Array) -> Array:
    """What a response's error is relative to: itself, but not less near a null, which stray power fills."""
    return np.asarray(np.hypot(response, 0.3 * (np.abs(pairs) ** 2).sum(axis=-1) / 2))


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
    temperature: Array  # (rows,) NaN where not known
    row: Array  # (rows,) each one's place in the readings
    dark: Array  # (dark rows, 4)
    zero_c: bool = False
    inherited: tuple[tuple[Law, ...], Prior] | None = None  # the laws of an earlier calibration
    anchor: Anchor | None = None
    step: Array | None = None  # (4,) the ADC's, once it is known
    strict: bool = False  # the kit and the model are taken at their word: no roughness is learnt
    roughness: Roughness = Roughness()

    @cached_property
    def stated_spread(self) -> Array:
        return np.asarray(np.hypot(self.uncertainty, self.repeatability))

    @cached_property
    def spread(self) -> Array:
        """How far each standard's Re Γ and Im Γ may be from the definition, as a standard deviation."""
        return np.asarray(np.maximum(self.stated_spread, self.roughness.standards))

    def powers(self, laws: tuple[Law, ...]) -> tuple[list[Curve], Array, Array]:
        return to_powers(laws, self.values, self.frequency[self.cell // len(self.names)], self.temperature)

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
        """Each detector's ADC step, or 0."""
        return adc_steps(np.concatenate([self.values, self.dark])) if self.step is None else self.step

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
        kept = {name: getattr(self, name)[keep] for name in ("values", "level", "temperature", "row")}
        return replace(self, cell=cell[keep], **kept)

    def at(self, frequencies: Array) -> "Problem":
        """The same problem at some of its frequencies, given as rising indices."""
        frequency, standard = np.divmod(self.cell, len(self.names))
        cell = np.searchsorted(frequencies, frequency) * len(self.names) + standard
        part = self.with_rows(np.isin(frequency, frequencies), cell)
        anchor = self.anchor and Anchor(*(array[frequencies] for array in vars(self.anchor).values()))
        return replace(part, frequency=self.frequency[frequencies], defined=self.defined[frequencies], anchor=anchor)

    def without(self, standard: int) -> "Problem":
        return self.with_rows(self.cell % len(self.names) != standard, self.cell)

    def swapped(self, first: int, second: int) -> "Problem":
        order = np.arange(len(self.names))
        order[[first, second]] = second, first
        return replace(self, defined=self.defined[:, order], uncertainty=self.uncertainty[order])


@dataclass(frozen=True, eq=False)
class Lack:
    """What the model lacks: a row's responses are the junction's times exp(e0 + (strength - usual strength) e1)."""

    amount: Array  # (frequencies, standards, 4 or 8): e0, and then e1 if the lack depends on the level
    spread: Array  # the same shape: the standard deviation that each is allowed
    freedom: Array  # (frequencies, standards, 4) Σ (amount / spread)² as it last was: the freedom that the lack takes


@dataclass(frozen=True, eq=False)
class State:
    pairs: Array  # (frequencies, 4, 2)
    gamma: Array  # (frequencies, standards)
    laws: tuple[Law, ...]
    prior: Prior
    lack: Lack | None = None

    def at(self, frequencies: Array) -> "State":
        lack = self.lack and Lack(*(array[frequencies] for array in vars(self.lack).values()))
        return replace(self, pairs=self.pairs[frequencies], gamma=self.gamma[frequencies], lack=lack)

    @property
    def law_parameters(self) -> Array:
        return np.concatenate([law.parameters for law in self.laws])
