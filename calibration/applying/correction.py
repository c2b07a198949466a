"""From readings to Γ or S, with an uncertainty budget and flags. One six-port and two differ only in their solver."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sixport_daq.calibration.applying.bursts import INTERFERENCE, Counts, shows_symptoms, without_bursts
from sixport_daq.calibration.applying.covariance import Covariance
from sixport_daq.calibration.applying.drift import DISAGREE, less_dark_drift
from sixport_daq.calibration.applying.interpolation import JunctionCurve, LocalJunction
from sixport_daq.calibration.applying.one_port import OnePortSolver
from sixport_daq.calibration.applying.outliers import OUTLIERS
from sixport_daq.calibration.applying.power import Incident, PowerScale, Scale
from sixport_daq.calibration.applying.repeats import number_points
from sixport_daq.calibration.applying.source import Source
from sixport_daq.calibration.applying.two_port import TwoPortSolver
from sixport_daq.calibration.known.excess_variance import ExcessVariance
from sixport_daq.calibration.known.source import same_level
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.curve import Undoing, stacked
from sixport_daq.core.flags import Flag
from sixport_daq.core.history import History
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.law import Law
from sixport_daq.core.readings import Readings, Row, from_rows, number_names
from sixport_daq.core.results import Point, Points, as_columns

_AHEAD = 256  # frequencies
_REMEMBERED = 2  # rows before a setting that its `History` holds
_FORGOTTEN = 0.5  # of the noise, below which a dark row's memory does not matter
_IDENTITY = {1: np.eye(2), 2: np.eye(8)}  # of a covariance's size, by the number of ports


@dataclass(frozen=True, eq=False)
class CalibratedFeed:
    states: tuple[str, ...]
    constants: Array  # (frequencies, states, 3) C1 to C3
    uncertainty: float  # of Re δ and Im δ, each time that a state is set
    reciprocal: bool  # that is too much to tell S21 from S12


@dataclass(frozen=True, eq=False)
class Correction:
    """All that it takes to turn readings into Γ or S."""

    frequency: Array  # (frequencies,)
    pairs: Array  # (frequencies, detectors, 2)
    laws: tuple[Law, ...]
    covariance: Covariance
    repeatability: float  # of a connection: the kit's, or more if the standards showed more
    ambiguous: Array  # (frequencies,) where another junction fits the standards as well
    excess_variance: ExcessVariance = ExcessVariance()  # noqa: RUF009 (it is frozen)
    passive: bool = False  # whether a second solution beyond the rim of the Smith chart is dismissed
    source: Source | None = None  # where no output is a reference; its pair has the last coordinates of `covariance`
    feed: CalibratedFeed | None = None  # a dual six-port's
    scale: PowerScale | None = None  # with one, points have their level and power
    by_level: bool = False  # whether a load's levels are points of their own, and not repeats
    z0: float = 50.0  # the reference impedance, and a waveguide's cut-off in Hz: both are the kit's
    cutoff: float = 0.0
    shared_uncertainty: float = 0.0  # what all the kit's standards have in common, and every result therefore has too

    @property
    def ports(self) -> int:
        return 2 if self.feed else 1

    @property
    def absolute(self) -> bool:
        """Whether a power sensor has fixed the scale."""
        return bool(self.scale and self.scale.absolute)

    @cached_property
    def channel_pairs(self) -> Array:
        """(frequencies, channels, 2): the detectors', and then a steady source's."""
        return np.hstack([self.pairs, self.source.pairs]) if self.source else self.pairs

    @cached_property
    def curve(self) -> JunctionCurve:
        return JunctionCurve(self.frequency, self.pairs, self.cutoff)

    @cached_property
    def one_port(self) -> OnePortSolver:
        """Only one six-port can solve single rows, such as a capture's samples."""
        assert not self.feed
        return OnePortSolver(self)

    @cached_property
    def solver(self) -> OnePortSolver | TwoPortSolver:
        return TwoPortSolver(self, self.feed) if self.feed else self.one_port

    def check_covers(self, frequency: Array) -> None:
        remedy = "A calibration is never extrapolated: stay inside it, or calibrate over a wider range."
        check_inside(self.frequency, frequency, "the calibration", remedy)

    def near_ambiguous(self, frequency_index: Array, distance: Array) -> Array:
        other_side = frequency_index + np.sign(distance).astype(int)
        return np.asarray(self.ambiguous[frequency_index] | self.ambiguous[other_side])

    def points(self, readings: Readings, history: History | None = None) -> Points:
        """One point for each load, frequency and position, in order of appearance. Repeats are averaged.

        The rows' `history` is their own, unless they are part of a longer run.
        """
        history = history or (History.of(readings) if self.laws[0].needs_history else None)
        return without_bursts(self, readings, history, self.plain_points)

    def plain_points(self, readings: Readings, history: History | None = None) -> Points:
        """The same from every row, with no search for bursts."""
        if self.laws[0].needs_history:
            readings = self._with_dark_rows_undone(readings, history := history or History.of(readings))
        return self.as_given(readings, history)

    def as_given(self, readings: Readings, history: History | None = None) -> Points:
        """Without a `history` nothing is undone in the readings, as suits those that were made up from the laws."""
        lit, dark_variance, history = self._lit(readings, ~readings.dark, history)
        point, first = number_points(lit, self.by_level)
        points, incident = self.solver.points(lit, dark_variance, history, point, first, self.scale)
        points = self.finished(points)
        if not (self.scale or self.by_level):
            return points
        one_level = np.bincount(point, ~same_level(lit.level, lit.level[first][point])) == 0
        power = self.scale.power(points, incident, one_level) if self.scale and incident else None
        return replace(points, level=np.where(one_level, lit.level[first], np.nan), power=power)

    def sensed(
        self, readings: Readings, rows: Array, point: Array, first: Array, scale: Scale
    ) -> tuple[Points, Incident | None]:
        """The solver's own results for some lit `rows` of a run, which `point` and `first` number."""
        history = History.of(readings) if self.laws[0].needs_history else None
        readings = self._with_dark_rows_undone(readings, history) if history else readings
        return self.solver.points(*self._lit(readings, rows, history), point, first, scale)

    def _lit(self, readings: Readings, rows: Array, history: History | None) -> tuple[Readings, Array, History | None]:
        """Those `rows` (a mask) less the offsets' drift, the variances that this adds, and their history."""
        values, dark_variance = less_dark_drift(readings, self.laws)
        chosen = slice(None) if rows.all() else rows  # a slice copies nothing
        history = history and history.mapped(lambda earlier: earlier + (values - readings.values))[chosen]
        self.check_covers((lit := replace(readings, values=values)[chosen]).frequency)
        return lit, dark_variance[chosen], history

    def _with_dark_rows_undone(self, readings: Readings, history: History) -> Readings:
        """One that may remember a lit row says nothing of the offsets, as RF went off at an unknown time."""
        law, raw = stacked(self.laws), readings.values.T
        undoing, steady = Undoing(law, raw, history), Undoing(law, raw, History.steady(readings.values)).readings
        memory = (undoing.readings - steady) ** 2 + sum(variance for _, variance in undoing.variances())
        values = np.where(memory > (_FORGOTTEN * np.hypot(law.floor, law.hum)) ** 2, np.nan, steady).T
        return replace(readings, values=np.where(readings.dark[:, None], values, readings.values))

    def add_unseen(self, budget: Mapping[str, Array], unit: Array = _IDENTITY[1]) -> None:
        """In place, what no solver sees: the device's own connection, and the error that the standards share."""
        budget["connectors"][...] += self.repeatability**2 * unit
        if self.shared_uncertainty:
            budget["standards"][...] += self.shared_uncertainty**2 * unit

    def finished(self, points: Points) -> Points:
        """Adds, in place, those errors, and which readings disagree."""
        unit = _IDENTITY[self.ports]
        if self.feed:  # they add to a reflection, and change a transmission in proportion
            size = as_columns(np.where(np.eye(2), 1, np.nan_to_num(abs2(points.s_matrix))))
            unit = unit * size.repeat(2, axis=1)[..., None]
        self.add_unseen(points.budget, unit)
        if (disagree := points.disagreement > DISAGREE).any():
            load = number_names(points.load)[1]  # a fault that most of a load's points show has spoilt the others too
            unexplained = disagree & (points.flag_bits & Flag.INTERFERENCE == 0)
            disagree |= (np.bincount(load, unexplained) > np.bincount(load) / 2)[load]
            points.flag_bits[disagree] |= Flag.DISAGREE.value
        return points if points.z0 == self.z0 else replace(points, z0=self.z0)


class PointSolver:
    """Solves one point after another, as a measurement takes them. The result is that of `Correction.points`.

    With one row, NumPy's calls cost more than their arithmetic. So what does not depend on the reading is kept: the
    dark readings' correction, and the junction at the next of the rising `expected` frequencies. Any other will do too.
    """

    def __init__(self, correction: Correction, expected: Array) -> None:
        self._correction, self._expected = correction, expected
        self._places: dict[float, int] = {}
        self._dark: Sequence[Row] = ()
        self._calm_dark: Sequence[Row] = ()  # which was searched for bursts in vain
        self.bursts: Counts = {}  # in the last point
        self.outliers: Counter[str] = Counter()  # in all points so far
        self._before_dark: list[Row] = []
        self._recent: list[Row] = []
        self._drift, self._dark_variance = np.zeros((2, 1, len(correction.laws)))

    def solve(self, dark: Sequence[Row], rows: Sequence[Row]) -> Point:
        """`rows` are the repeats of one point, in all states of a feed, and `dark` the last run of dark rows."""
        points = self._solved(dark, rows)
        self.bursts = points.metadata.get(INTERFERENCE, {})
        self.outliers.update(points.metadata.get(OUTLIERS, {}))
        return replace(points[0], cutoff=cutoff) if (cutoff := self._correction.cutoff) else points[0]

    def _solved(self, dark: Sequence[Row], rows: Sequence[Row]) -> Points:
        first, correction = rows[0], self._correction
        if correction.laws[0].needs_history:
            return self._remembering(dark, rows)
        if correction.feed or correction.scale or correction.by_level:
            return correction.points(from_rows([*dark, *rows], "V", {}))
        if dark is not self._dark:
            self._take_dark(dark, first)
        values = np.array([row.values for row in rows]) - self._drift
        temperature = np.array([row.temperature for row in rows])
        point, solver = np.zeros(len(rows), dtype=int), correction.one_port
        if len(rows) > 1 or correction.source:
            frequency, level = np.full(len(rows), first.frequency), np.array([row.level for row in rows])
            correction.check_covers(frequency)
            solved = solver.rows(frequency, values, temperature, self._dark_variance, level, point, point[:1])
        else:
            with np.errstate(all="ignore"):
                solved = solver.chunk(self._at(first.frequency), None, values, temperature, self._dark_variance)
        solved.flags[:] |= [row.flags for row in rows]
        named = np.array([first.frequency]), np.array([first.load], dtype=object), np.array([first.time])
        points = correction.finished(solver.averaged(solved, values, point, *named)[0])
        hum = self._dark_variance[0, len(correction.laws) :]  # bursts with RF off pass for hum
        if (len(rows) > 1 or dark is not self._calm_dark) and (shows_symptoms(points) or hum.any()):
            points = correction.points(from_rows([*dark, *rows], "V", {}))
            self._calm_dark = () if INTERFERENCE in points.metadata else dark
        return points

    def _remembering(self, dark: Sequence[Row], rows: Sequence[Row]) -> Points:
        """With the earlier rows that these remember, which their times put in order."""
        if dark is not self._dark:
            self._dark, self._before_dark = dark, self._recent[-_REMEMBERED:]
        earlier = [*{id(row): row for row in (*self._before_dark, *self._recent)}.values()]
        run = from_rows([*earlier, *dark, *rows], "V", {})
        history = replace(History.of(run), pace=np.nan)  # too few rows to show their pace
        self._recent += rows
        # Of a setting that goes on, as in a monitor, only the first row and the last few count.
        first = max(len(self._recent) - 1 - int(history.repeat[-1]), 0)
        start, rest = self._recent[max(first - _REMEMBERED, 0) : first + 1], self._recent[first + 1 :]
        self._recent = start + rest[-_REMEMBERED:]
        return self._correction.points(run[len(earlier) :], history[len(earlier) :])

    def _take_dark(self, dark: Sequence[Row], lit: Row) -> None:
        zero = lit._replace(values=[0.0] * len(lit.values))
        values, variance = less_dark_drift(from_rows([*dark, zero], "V", {}), self._correction.laws)
        self._dark, self._drift, self._dark_variance = dark, -values[-1:], variance[-1:]

    def _at(self, frequency: float) -> LocalJunction:
        if frequency not in self._places:
            later = self._expected[np.searchsorted(self._expected, frequency, "right") :][:_AHEAD]
            self._correction.check_covers(np.array([frequency]))
            self._ahead = self._correction.curve.at(np.append(frequency, later))
            self._places = {hertz: place for place, hertz in enumerate(self._ahead.frequency.tolist())}
        return self._ahead.row(self._places[frequency])
