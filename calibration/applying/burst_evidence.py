"""Which readings hold a neighbour's burst, and whether the readings prove that there is a neighbour at all.

A burst enters at a test port, and is not coherent with the source. So it adds its power J to that port's detectors as

    P = b R(Γ) + J |A|²,     J ≥ 0

The lowest of a setting's repeats are therefore the clean ones, and a hit row differs from them along |A|². No Γ gives
such powers, so its misfit also moves, and always the same way. Each port of each row is a column of its own here:
vectors are (4, ports x rows), and in standard deviations unless they are called powers.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sixport_daq.calibration.applying.budget import MISFIT, Powers
from sixport_daq.calibration.applying.source import level_influence
from sixport_daq.calibration.known.source import SOURCE_NOISE
from sixport_daq.core.arrays import Array, chunks, group_sum
from sixport_daq.core.effect import Conditions
from sixport_daq.core.flags import Flag
from sixport_daq.core.history import History
from sixport_daq.core.law import NEPERS_PER_DB
from sixport_daq.core.model import features, form_gains
from sixport_daq.core.positions import number_groups
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.solver import solve_powers

if TYPE_CHECKING:
    from sixport_daq.calibration.applying.correction import Correction

HIT = 3.5  # standard deviations from which a reading is taken for hit, once a neighbour is known to be there
_CLEAR, _FAR = 5.0, 8.0  # and from which it is evidence of one: against its repeats, and by its misfit alone
_CHANCE = 12.0  # χ² that noise may leave
_ASKEW, _TIGHT = 0.3, 0.01  # share of a burst's χ² off |A|², as it has its own frequency and meets the port's match
_MARGIN = 4.0  # χ² by which one explanation beats another
_PART = 0.3  # of the misfit that a burst should cause, which it must
_MOST_JITTER = 0.02  # of the source's power between repeats; more is another level
_ROUNDING = 3.0  # times its variance: one step of an ADC is no outlier
_FALSE_CLEAR, _FALSE_FAINT = 5e-4, 0.01  # shares of the rows that chance may make look like bursts
_EDGES, _ONE_SIDED = 4, 5  # without repeats: jumps of the misfit, and how many times more of them go a burst's way
_ONE_CHANNEL = 0.85  # of a jump's χ², if it is a glitch


def _dot(first: Array, second: Array) -> Array:
    return np.asarray((first * second).sum(axis=0))


def _scale(square: Array, quartile: float) -> float:
    """How many times more than stated these scatter, by their lower quartile, which bursts hardly move."""
    square = square[np.isfinite(square)]
    return float(np.sqrt(max(1, np.quantile(square, 0.25) / quartile))) if len(square) else 1.0


@dataclass(frozen=True, eq=False)
class _Change:
    """From one reading to another, in a metric that lets the source's level move by the share `jitter`."""

    step: Array
    level: Array
    jitter: float

    def dot(self, first: Array, second: Array) -> Array:
        leeway = _dot(self.level, self.level) + 1 / self.jitter**2
        return np.asarray(_dot(first, second) - _dot(first, self.level) * _dot(second, self.level) / leeway)

    def along(self, direction: Array) -> Array:
        """Signed; its square is the χ² that this direction explains."""
        return np.asarray(self.dot(self.step, direction) / np.sqrt(self.dot(direction, direction)))

    def glitch(self) -> Array:
        """The χ² that any one channel explains."""
        return np.asarray(np.max([self.along(channel[:, None]) ** 2 for channel in np.eye(4)], axis=0))


class BurstEvidence:
    """`point` (rows,) numbers the lit rows' points, and then the runs of dark rows. The results are (ports x rows,)."""

    def __init__(self, correction: "Correction", readings: Readings, history: History | None, point: Array) -> None:
        ports, known = correction.ports, correction.frequency
        frequency = np.nan_to_num(readings.frequency, nan=known[0]).clip(known[0], known[-1])  # a dark row's is any
        self._correction = correction

        def numbered(*columns: Array) -> Array:
            return np.concatenate([number_groups(*columns)[0] + port * len(readings) for port in range(ports)])

        state = number_names(readings.state)[1]
        self._setting, self._sweep = numbered(point, state, readings.level), numbered(state, readings.level)
        self._load, repeats = np.tile(number_names(readings.load)[1], ports), np.bincount(self._setting).max() > 1
        vectors = np.empty((6 if repeats else 4, 4, ports, len(readings)))  # only repeats need the last two
        usable = np.tile(readings.flags & Flag.SATURATED == 0, (ports, 1))
        for rows in chunks(len(readings)):
            values, forms = readings.values[rows], correction.curve.forms(frequency[rows])
            conditions = Conditions(frequency[rows], readings.temperature[rows], history and history[rows])
            powers = Powers(correction, values, conditions, np.zeros(values.shape), form_gains(forms).T)
            noise = powers.variances["noise"] + _ROUNDING * powers.variances["readout"]
            sigma = np.sqrt(sum(powers.variances.values(), np.zeros(())))
            each = np.array([powers.power, powers.slope, sigma, forms[..., 3].T, values.T, noise])
            vectors[..., rows] = each.reshape(6, ports, 4, -1).swapaxes(1, 2)[: len(vectors)]
            usable[:, rows] &= powers.given & np.isfinite(powers.power / noise).reshape(ports, 4, -1).all(axis=1)
        self._power, self._slope, self._sigma, self._burst, *of_repeats = vectors.reshape(len(vectors), 4, -1)
        self._frequency, self._level, self._dark = frequency, readings.level, np.tile(readings.dark, ports)
        self._usable = usable.ravel()

        self._misfit, self._misfit_slope = self._misfit_of(self._power, self._sigma, self._usable)
        self._misfit_scale = _scale(self._misfit**2, 0.1)
        self.misfit = np.nan_to_num(self._misfit / self._misfit_scale)  # positive for a burst
        self.hit, self._by_repeats = np.zeros(len(self.misfit), dtype=bool), False
        self._height, self._per_power = np.zeros(len(self.misfit)), np.array(1.0)
        if repeats:
            self._values, self._noise = of_repeats
            self._compare_repeats()

    def _misfit_of(self, power: Array, sigma: Array, wanted: Array, jitter: float | None = None) -> Array:
        """(2, columns) as `_solved` gives them, where they are `wanted` and RF was on. The rest are NaN."""
        found, columns = np.full((2, len(wanted)), np.nan), np.flatnonzero(wanted & ~self._dark)
        for some in (columns[part] for part in chunks(len(columns))):
            found[:, some] = self._solved(some, power.take(some, -1), sigma.take(some, -1), jitter)
        return found

    def _solved(self, columns: Array, power: Array, sigma: Array, jitter: float | None) -> tuple[Array, Array]:
        """The misfit, signed as a burst makes it, and its slope over J.

        A correlator's four outputs fit a burst, but only as a stronger source. So there the misfit is the source's
        change, against its scatter between loads or its `jitter` between repeats.
        """
        correction, (port, row) = self._correction, np.divmod(columns, len(self._frequency))
        if not (source := correction.source):
            forms = correction.curve.forms(self._frequency[row]).reshape(len(row), -1, 4, 4)[np.arange(len(row)), port]
            solution = solve_powers(np.ascontiguousarray(forms.transpose(1, 2, 0)), power, sigma, correction.passive)
            misfit, influence = solution.misfit, solution.influence[MISFIT]
        else:
            level, forms = self._level[row], correction.one_port.curve.at(self._frequency[row]).forms
            setting = source.setting(level)
            # At a level that was not calibrated, the nominal step will do to compare repeats.
            step = np.nan if jitter is None else (level - source.levels[-1]) * NEPERS_PER_DB
            offered = np.exp(source.log_power[setting] + np.where(setting < 0, step, 0))
            leeway = np.hypot(SOURCE_NOISE, source.scatter[setting] if jitter is None else 2 * jitter)
            power, spread = np.vstack([power, offered]), np.vstack([sigma, leeway * offered])
            solution = solve_powers(forms, power, spread, correction.passive)
            influence = level_influence(forms, power, spread, solution.gamma)
            influence /= np.sqrt(_dot(influence, influence))
            fitted = solution.incident * np.einsum("ikn,nk->in", forms, features(solution.gamma))
            misfit = _dot(influence, (power - fitted) / spread)
        slope = _dot(influence[:4], self._burst[:, columns] / sigma)
        return misfit * np.sign(slope), np.abs(slope)

    def count(self, chosen: Array) -> Array:
        """For each row, the sum of `chosen` over its setting's repeats."""
        return np.asarray(np.bincount(self._setting, chosen)[self._setting])

    def _mean(self, vectors: Array, chosen: Array) -> Array:
        sums = group_sum(self._setting, np.where(chosen, vectors, 0).T, len(chosen))
        return np.asarray(sums[self._setting].T / self.count(chosen))

    def _from_mean(self, chosen: Array, jitter: float) -> tuple[_Change, Array, Array]:
        """Each row against the mean of its setting's `chosen` rows; that mean's powers; and the difference's σ."""
        mean = self._mean(self._power, chosen)
        sigma = np.sqrt(self._noise + self._mean(self._noise, chosen) / self.count(chosen))
        return _Change((self._power - mean) / sigma, np.where(self._dark, 0, mean / sigma), jitter), mean, sigma

    def _compare_repeats(self) -> None:
        usable, place = self._usable, np.arange(len(self._usable))
        change, _, sigma = self._from_mean(usable, _MOST_JITTER)
        height = change.dot(change.step, self._burst / sigma) / change.dot(self._burst / sigma, self._burst / sigma)
        order = np.lexsort((np.where(usable, height, np.inf), self._setting))
        lowest = np.isin(place, order[np.diff(self._setting[order], prepend=-1) > 0]) & usable

        # The noise and the source's jitter are taken from what no burst can explain.
        change, _, sigma = self._from_mean(lowest, _MOST_JITTER)
        burst, others = self._burst / sigma, usable & ~lowest
        scale = _scale((change.dot(change.step, change.step) - change.along(burst) ** 2)[others], 0.575)
        across = change.level - burst * _dot(change.level, burst) / _dot(burst, burst)
        moved = np.abs(_dot(change.step, across) / _dot(across, across))[others & ~self._dark]
        jitter = float(np.clip(2 * np.nanmedian(moved), 1e-6, _MOST_JITTER)) if np.isfinite(moved).any() else 1e-6
        self._noise = self._noise * scale**2
        change, _, sigma = self._from_mean(lowest, jitter)
        clean = usable & (change.along(self._burst / sigma) < HIT)

        change, mean, sigma = self._from_mean(clean, jitter)
        burst = self._burst / sigma
        self._per_power = np.sqrt(change.dot(burst, burst))
        self._height = height = np.where(usable, np.nan_to_num(change.along(burst)), 0)
        whole = change.dot(change.step, change.step)
        askew = (whole - height**2 - _CHANCE) / height**2

        def lead_over(*rivals: Array) -> Array:
            rival = np.fmax.reduce(rivals)
            return np.where(whole - rival > 2 * _CHANCE + _TIGHT * whole, np.inf, height**2 - rival)  # if none fits

        # The rivals: a glitch of one channel, or another level; hum or a gain on all; another Γ, with the same misfit.
        own = change.glitch(), change.along(change.level) ** 2
        gain = np.where(self._dark, 0, self._slope * self._mean(self._values, clean))
        lead = lead_over(*own, change.along(self._slope / sigma) ** 2, change.along(gain / sigma) ** 2)
        before, slope = self._misfit_of(mean, sigma, height > HIT, jitter)
        rise = self._misfit_of(self._power, sigma, height > HIT, jitter)[0] - before
        due = slope * height / self._per_power
        # A filter that still settles spoils the first repeats. Later ones follow a clean row, and are not the second.
        start = np.full(len(place), len(place))
        np.minimum.at(start, self._setting[clean], place[clean])
        settled = (place > start[self._setting]) & (self.count(clean) > 1)
        # Dark rows have no misfit. On log detectors or a correlator hum looks the same, but cannot double a power.
        blind, logarithmic = self._dark, not self._correction.laws[0].has_offset
        telling = not (logarithmic or self._correction.source)
        doubled = logarithmic & blind & usable & settled & ((self._power > 2 * mean).sum(axis=0) > 1)
        enough = _PART * np.minimum(due, _PART * np.sqrt(_dot(change.level, change.level)))  # it does not rise for ever
        beaten = -_CHANCE - _TIGHT * whole
        self.hit = (height > HIT) & (askew < 1) & (lead_over(*own) > beaten) & (blind | (rise > enough - HIT / 2))
        like = self.hit & (askew < _ASKEW) & (lead > beaten)
        faint = like & (lead > 0) & np.where(blind, telling, rise > enough)
        clear = faint & (height > _CLEAR) & (lead > _MARGIN) & (blind | (rise > HIT))
        odd = usable & ~like & (whole > _CLEAR**2)

        self.hit |= doubled
        self._by_repeats = bool(doubled.any()) or any(
            (np.bincount(group, proof) > weight * np.bincount(group, against) + least + share * size).any()
            for group, more in ((0 * place, 0), (self._load, 1))
            for size in [np.bincount(group)]
            for proof, against, weight, least, share in (
                (clear & settled, odd & settled, 1, more, _FALSE_CLEAR),
                (clear & (askew < _TIGHT), odd, 2, more, _FALSE_CLEAR),
                (faint, odd, 4, 3, _FALSE_FAINT),
            )
        )

    def _by_misfits(self) -> bool:
        """Without repeats, bursts make the misfit jump from one row to the next, and one way. A drift is smooth."""
        single = np.flatnonzero((self.count(self._usable) == 1) & np.isfinite(self._misfit))
        rows = single[np.argsort(self._sweep[single], kind="stable")]
        if len(rows) < _EDGES:
            return False
        misfit, sweep, load = self.misfit[rows], self._sweep[rows], self._load[rows]
        calm, joined, same = np.abs(misfit) < HIT, np.diff(sweep) == 0, np.diff(load) == 0
        far = np.abs(misfit) > _FAR
        far[:-1] &= ~(same & np.append(True, ~same[:-1]))  # a sweep's first row may not have settled
        alone = far & np.append(False, calm[:-1] & joined) & np.append(calm[1:] & joined, False)
        up, down = (
            joined & calm[low] & np.where(same, far[high], alone[high])
            for low, high in ((slice(-1), slice(1, None)), (slice(1, None), slice(-1)))
        )
        edge = np.flatnonzero(up | down)
        rising, least = misfit[edge + up[edge]] > 0, _EDGES if same.any() else _EDGES + 2
        if rising.sum() < max(least, _ONE_SIDED * (~rising).sum()):
            return False
        # Between two calm rows of a sweep, the jump's direction shows too.
        inner = np.flatnonzero(alone & np.append(False, same) & np.append(same, False))
        row, expected = rows[inner], (self._power[:, rows[inner - 1]] + self._power[:, rows[inner + 1]]) / 2
        sigma = self._sigma[:, row]
        change = _Change((self._power[:, row] - expected) / sigma, expected / sigma, _MOST_JITTER / 10)
        burst = change.along(self._burst[:, row] / sigma).clip(0) ** 2
        glitches = change.glitch() > np.maximum(burst, _ONE_CHANNEL * change.dot(change.step, change.step))
        return bool(2 * glitches.sum() <= len(row))

    def proves_a_neighbour(self) -> bool:
        return self._by_repeats or self._by_misfits()

    def hidden(self, kept: Array, doubtful: Array) -> Array:
        """(rows, detectors): what the bursts that may be left in the `kept` rows add to their readings.

        Bursts too weak to be told one by one scatter a load's repeats along |A|², and shift their mean by about as
        much. A row that is alone or `doubtful` goes by its own misfit.
        """
        ports, count = self._correction.ports, self.count(kept & self._usable)
        repeated = kept & self._usable & ~self._dark & (count > 1)
        height = np.where(repeated, self._height, 0)
        square = np.where(repeated, (height - self.count(height) / count) ** 2 * (count + 1) / (count - 1), 0)
        size = np.bincount(self._load, repeated)
        excess = np.nan_to_num(np.bincount(self._load, square) / size - 1 - np.sqrt(2 / size)).clip(0)
        weak = np.nan_to_num(np.sqrt(excess[self._load]) / self._per_power)
        own = np.nan_to_num((self._misfit - self._misfit_scale) / self._misfit_slope, posinf=0).clip(0)
        power = np.where(self._dark, 0, np.where(doubtful | (count == 1), np.maximum(own, weak), weak))
        added = np.nan_to_num(power * self._burst / self._slope)
        return np.asarray(np.concatenate(np.split(added, ports, axis=1)).T)
