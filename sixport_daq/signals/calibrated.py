"""A stored calibration, checked against a capture and set to its conditions.

Samples take the fast path. One of which that is not sure goes the way of `solve`.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations, islice
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.calibration.applying.budget import GAMMA, Solved, squared_scale
from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.drift import DISAGREE, drift_variance, less_dark_drift
from sixport_daq.calibration.applying.source import Source
from sixport_daq.calibration.known.excess_variance import drives, usual_drive
from sixport_daq.calibration.known.source import SOURCE
from sixport_daq.calibration.stored.calibration import Calibration, record_of
from sixport_daq.core.arrays import Array, chunks, evenly
from sixport_daq.core.capture import Capture, void_flags
from sixport_daq.core.curve import Curve, to_powers, undone
from sixport_daq.core.effects.temperature import TemperatureVariation
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.history import History
from sixport_daq.core.law import Law
from sixport_daq.core.model import form_gains
from sixport_daq.core.readings import DARK, DETECTORS, Readings
from sixport_daq.core.results import FAR_ABOVE_ONE
from sixport_daq.core.solver import linear_solution
from sixport_daq.core.units import Quantity, parse_frequency
from sixport_daq.files.captures import as_capture
from sixport_daq.files.storage import PathLike
from sixport_daq.results.solving import warn_of_other_bench
from sixport_daq.signals.converter import Projection, Tables

_DARK_ROWS = 8  # of which a bench's capture states the mean

_TOGETHER = 4  # blocks, as the full solution takes about as long for a few unsure samples as for hundreds
_INVERTIBLE = 0.02  # the volume of `linear_solution`, below which a second Γ may fit as well
_BELOW_ZERO, _MARGIN = 0.1, 2.0  # in `Law.position`: room for noise at a null, and how far a law may hold at most
_TRIED_BLOCKS, _TRIED = 8, 256  # the calibration is tried on so many samples, spread over the first blocks
_LEAST_EXCUSED = 0.25  # the quantile of their misfits' variances that stands for all samples
_MOVED = 1.5  # times the median m² of those, from which a steady source's drift is judged anew
_LOOSELY = 0.015  # of its ln P; any more, and the mirror image of Γ comes too near for the fast path
_MISFIT = 3.0  # standard deviations; all samples share the calibration's errors, so less proves nothing
_TELLING = 0.25  # share of those that makes a symptom worth a warning
_DARK = 0.003  # of the other detectors' power
_MOST = 0.8  # share of them that an exchange of two detectors must mend


@dataclass(frozen=True, eq=False)
class SampleSolver:
    correction: Correction
    temperature: float  # the detectors' in °C, or NaN
    dark_drift: Array  # (4,) of the offsets since the calibration
    dark_variance: Array  # of that drift, as `less_dark_drift` gives it

    @classmethod
    def of(cls, calibration: Calibration, capture: Capture) -> Self:
        _check_match(calibration, capture)
        correction = record_of(calibration).correction
        return cls(correction, _temperature(capture, correction), *_dark_drift(capture, correction))

    def rows(self, frequency: Array, values: Array) -> Solved:
        """For (samples,) frequencies and (samples, 4) readings."""
        values, solver = values - self.dark_drift, self.correction.one_port
        history = History.steady(values) if self.correction.laws[0].needs_history else None
        solved = solver.rows(frequency, values, self.temperature, self.dark_variance, history=history)
        # A capture's reader knows which samples were clipped. Here a missing reading is just that.
        solved.flags[:] = solved.flags & ~Flag.SATURATED.value | Flag.NO_VALUE.value * ~np.isfinite(solved.gamma)
        return solved


def _check_match(calibration: Calibration, capture: Capture) -> None:
    record, unit = record_of(calibration), calibration.readings.unit
    if record.dual:
        raise InputError("a capture is of one six-port, and this calibration is for a dual one. Calibrate one alone.")
    if capture.channels != len(DETECTORS):
        raise InputError(
            f"{capture.name}: it holds I and Q already, and a calibration is for the four detectors' readings. Leave "
            "the calibration out, or capture D3 to D6."
        )
    if not capture.unit and capture.name.lower().endswith(".wav"):
        raise InputError(
            f"{capture.name}: a WAV file holds shares of full scale, but the calibration was made with readings in "
            f"{unit}. Say what full scale is, as in --unit 2.5{unit}."
        )
    try:
        record.check_unit(capture.unit or unit)
    except InputError as problem:
        raise InputError(f"{capture.name}: {problem}") from None
    bench = capture.metadata.get("bench")
    warn_of_other_bench(calibration, bench if isinstance(bench, dict) else None)


def _temperature(capture: Capture, correction: Correction) -> float:
    stated, variation = capture.metadata.get("temperature"), correction.laws[0].effect(TemperatureVariation)
    celsius = float(stated) if isinstance(stated, int | float) else np.nan
    if np.isnan(celsius) and variation:
        warn(
            f"the calibration follows the detectors' temperature, but {capture.name} states none. "
            f"{np.mean(variation.span):.1f} °C is assumed."
        )
    return celsius


def _dark_drift(capture: Capture, correction: Correction) -> tuple[Array, Array]:
    try:
        dark = np.array(capture.metadata["dark"], dtype=float).reshape(len(DETECTORS))
    except (KeyError, TypeError, ValueError):  # none, or a user's own note under that key
        return np.zeros(len(DETECTORS)), np.zeros(len(DETECTORS))
    rows = Readings(np.array(""), np.array(np.nan), np.array(DARK), np.tile(dark, (_DARK_ROWS, 1)))
    values, variance = less_dark_drift(rows, correction.laws)
    return np.nan_to_num(dark - values[0]), variance[0]


class CalibratedConverter:
    def __init__(self, solver: SampleSolver, frequency: float, tried: Array) -> None:
        """`tried` has a few (samples, 4) readings, which show how sure the calibration is for this capture."""
        correction = self._correction = solver.correction
        self.frequency, self._solver = frequency, solver
        hertz, laws = np.array([frequency]), correction.laws
        forms = correction.one_port.curve.forms(hertz)[0]
        with np.errstate(all="ignore"):
            volume = linear_solution(forms[:SOURCE, :, None], np.ones((4, 1)))[1][0]
        invertible = correction.source or volume > _INVERTIBLE
        self._projection = Projection(forms) if invertible and not laws[0].hum else None  # it knows no hum
        self._gain = form_gains(forms[:SOURCE])[:, None]

        low, high = np.transpose([_covered(law) for law in laws]) + solver.dark_drift
        self._tables = Tables.of(lambda values: self._curves(values).power.T, low, high)
        curves = self._curves(self._tables.readings)
        self._variance = (curves.sigma**2 + curves.slope**2 * solver.dark_variance[: len(laws), None]).ravel()
        self._drive = drives(curves).ravel()
        self._usual_drive = usual_drive(laws)

        ambiguous = correction.near_ambiguous(*correction.curve.locate(hertz))[0]
        solved = self.solved(tried)
        self._always = int(Flag.AMBIGUOUS * ambiguous + Flag.COARSE_GRID * (solved.flags & Flag.COARSE_GRID).any())
        # The calibration's own errors excuse some misfit. Any sample near its limit is judged by the full solution.
        excused = solved.misfit_variance[np.isfinite(solved.misfit_variance)]
        self._agreeing = DISAGREE**2 * (np.quantile(excused, _LEAST_EXCUSED) if excused.size else 1.0)
        self._source = _source_channel(correction.source, solved)
        self._usual_chi2 = _middle(self._projected(tried, self._source)[1])

    def convert(self, values: Array) -> tuple[Array, Array]:
        """I + jQ (samples,) and its flags, from (samples, 4) readings."""
        iq, chi2, sure = self._projected(values, self._source)
        if self._source and _middle(chi2) > _MOVED * self._usual_chi2:
            now = _source_channel(self._correction.source, self.solved(values[evenly(len(values), _TRIED)]))
            iq, _, sure = self._projected(values, now)
        flags = np.full(len(values), self._always)
        others = np.flatnonzero(~sure)
        for rows in (others[part] for part in chunks(len(others))):
            solved = self.solved(values[rows])
            iq[rows] = solved.gamma
            flags[rows] |= solved.flags
        return iq, flags

    def _projected(self, values: Array, source: tuple[float, ...] | None) -> tuple[Array, Array, Array]:
        """The fast path: I + jQ, m², and where it is sure. `source` is as `_source_channel` gives it."""
        iq, chi2 = np.empty(len(values), dtype=complex), np.full(len(values), np.inf)
        sure = np.zeros(len(values), dtype=bool)
        if not self._projection or source is None:
            return iq, chi2, sure
        with np.errstate(all="ignore"):  # a missing reading is never sure
            for part in chunks(len(values)):
                power, entry, beyond = self._tables.look_up(self._undone(values[part]))
                variance = self._variances(power, entry)
                if source:
                    power, variance = map(_with_row, (power, variance), source)
                chi2[part], settled = self._projection.solve(power, variance, iq[part])
                sure[part] = settled & ~beyond & (chi2[part] < self._agreeing)
        return iq, chi2, sure

    def solved(self, values: Array) -> Solved:
        """The full solution of a few samples."""
        return self._solver.rows(np.full(len(values), self.frequency), values)

    def budget(self, values: Array) -> dict[str, Array]:
        """The (samples, 2, 2) covariance of I and Q by its sources, for a few samples. "noise" alone averages down."""
        solved = self.solved(values)
        with np.errstate(all="ignore"):
            drift = drift_variance(solved, np.zeros(len(values), dtype=int))
        drifted = drift > 0
        solved.budget["drift"][drifted] += drift[drifted, None, None] * solved.per_drift[drifted, GAMMA, GAMMA]
        self._correction.add_unseen(solved.budget)
        return solved.budget

    def levels(self, values: Array) -> Array:
        """(samples, 4) powers over the detectors' gains, which are alike unless Γ is near a q-point."""
        return np.asarray(self._curves(self._undone(values)).power.T / self._gain.T)

    def _undone(self, values: Array) -> Array:
        """Without crosstalk, which a table for each detector cannot hold."""
        laws = self._correction.laws
        return undone(laws, values, History.steady(values)) if laws[0].needs_history else values

    def _curves(self, values: Array) -> Curve:
        frequency, temperature = (np.full(len(values), one) for one in (self.frequency, self._solver.temperature))
        return to_powers(self._correction.laws, values - self._solver.dark_drift, frequency, temperature)[0]

    def _variances(self, power: Array, entry: Array) -> Array:
        """(4, samples): the sum of `power_variances`."""
        variance, excess = self._variance.take(entry), self._correction.excess_variance
        if excess.model or excess.by_level:
            level = self._drive.take(entry).mean(axis=0) if excess.by_level else 0.0
            variance += excess.device_error(level, self._usual_drive) ** 2 * squared_scale(power, self._gain)
        return np.asarray(variance)


def _with_row(rows: Array, value: float) -> Array:
    return np.concatenate([rows, np.full((1, rows.shape[1]), value)])


def _source_channel(source: Source | None, solved: Solved) -> tuple[float, ...] | None:
    """A steady source's power and variance, as most of these samples had them; None if the fast path won't do.

    One that has moved far says next to nothing in the full solution. Here it is held loosely where it is now.
    """
    if not source or not (finite := np.isfinite(solved.gamma)).any():
        return None if source else ()
    drift, change = float(np.quantile(solved.widened, 0.5, method="lower")), solved.level[finite, 0]
    if drift and (solved.flags & Flag.AMBIGUOUS).any():
        return None
    if drift < _LOOSELY**2:
        return source.usual(drift)
    power, variance = source.usual(_LOOSELY**2)
    low, middle, high = np.exp(np.quantile(change, [0.16, 0.5, 0.84]))
    return (power * middle, variance * middle**2) if high - low < 2 * _LOOSELY * middle else None


def _middle(chi2: Array) -> float:
    """The median of a few, where that of a missing reading counts as large."""
    few = np.sort(chi2[:: 1 + len(chi2) // _TRIED])
    return float(few[len(few) // 2]) if few.size else 0.0


def _covered(law: Law) -> tuple[float, float]:
    """The lowest and highest reading of the law's table."""
    low, high = law.fitted_positions
    start = min(law.lowest_position(low, _MARGIN), low) - _BELOW_ZERO
    readings = law.reading_at(np.linspace(start, high + _MARGIN, 2000))
    return readings[law.covers(readings)].min(), readings[law.covers(readings)].max()


def frequency_of(capture: Capture, given: Quantity | None, calibration: Calibration | None) -> float:
    """If none is `given` it is the capture's own, or that of a calibration for one alone."""
    only = calibration.frequency[0] if calibration and len(calibration.frequency) == 1 else None
    if (frequency := (capture.frequency or only) if given is None else given) is None:
        also = ", and the calibration is not for one alone" * bool(calibration)
        remedy = "Give --frequency, like 24GHz."
        raise InputError(f"{capture.name} does not say at which frequency it was taken{also}. {remedy}")
    return parse_frequency(frequency)


def calibrated_converter(calibration: Calibration, frequency: Quantity | None, capture: Capture) -> CalibratedConverter:
    solver, hertz = SampleSolver.of(calibration, capture), frequency_of(capture, frequency, calibration)
    solver.correction.check_covers(np.array([hertz]))
    sound = (block.values[block.flags & void_flags(capture) == 0] for block in capture.blocks())
    parts = [values[evenly(len(values), _TRIED)] for values in islice(filter(len, sound), _TRIED_BLOCKS)]
    tried = np.concatenate([np.empty((0, 4)), *parts])
    tried = tried[np.isfinite(tried).all(axis=1)]
    tried = tried[evenly(len(tried), _TRIED)]
    converter = CalibratedConverter(solver, hertz, tried)
    warn_of_misfit(converter, tried, capture, calibration.readings.unit)
    return converter


def warn_of_misfit(converter: CalibratedConverter, tried: Array, capture: Capture, unit: str) -> None:
    if len(tried) and not capture.dead and (symptom := _symptom(converter, tried)):
        warn(f"{capture.name}: {symptom}" + f" The values are taken to be in {unit}." * (not capture.unit))


def _share(solved: Solved, flag: Flag) -> float:
    return float(np.mean(solved.flags & flag != 0))


def miswiring(converter: CalibratedConverter, values: Array) -> str:
    """A dead detector or an exchange of two, if the samples show one; or nothing."""
    values = values[evenly(len(values), _TRIED)]
    return _miswiring(converter, values, converter.solved(values))


def _miswiring(converter: CalibratedConverter, values: Array, solved: Solved) -> str:
    share = partial(_share, solved)
    if share(Flag.DISAGREE | Flag.WEAK | Flag.OUTSIDE_LAW) > _TELLING:
        levels = converter.levels(values)
        dark = np.mean(levels < _DARK * np.median(levels, axis=1, keepdims=True), axis=0) > _TELLING
        if dark.sum() == 1:
            return f"{DETECTORS[dark.argmax()]} seems dead, as it alone reads no RF. Check it and its cables."
    if share(Flag.DISAGREE) > _TELLING:
        for first, second in combinations(range(4), 2):
            order = np.arange(4)
            order[[first, second]] = second, first
            after = converter.solved(values[:, order])
            if np.mean((after.disagreement < DISAGREE) & (np.abs(after.gamma) < FAR_ABOVE_ONE)) >= _MOST:
                return (
                    f"the detectors disagree, but would fit with {DETECTORS[first]} and {DETECTORS[second]} exchanged. "
                    "Check the cables, and the order of the channels or columns."
                )
    return ""


def _symptom(converter: CalibratedConverter, values: Array) -> str:
    """What a few samples show to be wrong, or nothing."""
    solved = converter.solved(values)
    if wiring := _miswiring(converter, values, solved):
        return wiring
    share = partial(_share, solved)
    if share(Flag.OUTSIDE_LAW) > _TELLING:
        return (
            f"{share(Flag.OUTSIDE_LAW):.0%} of the samples lie beyond the readings that the calibration saw. Check the "
            "unit, and lower the level or calibrate at a higher one. If the source is pulsed, use `sixport pulses`."
        )
    if share(Flag.WEAK) > _TELLING:
        return (
            f"{share(Flag.WEAK):.0%} of the samples are too weak for the detectors' noise or the ADC's step. Check "
            "the unit and that RF is on, or raise the level. If the source is pulsed, use `sixport pulses`."
        )
    if (disagreement := np.quantile(np.nan_to_num(solved.disagreement), 1 - _TELLING)) > _MISFIT:
        return (
            f"the calibration does not fit: the detectors disagree by {disagreement:.1f} standard "
            "deviations, where about 1 is usual. Check the frequency and the order of the channels. If they are right, "
            "the detectors have drifted or are noisier at this rate: calibrate again, with the same readout."
        )
    return ""


@dataclass(frozen=True, eq=False)
class IQ:
    """Arrays with one entry for each sample."""

    iq: Array  # I + jQ: the wave that enters the test port over the one that leaves it
    flag_bits: Array  # 0 for a sound sample
    time: Array  # seconds; for an array with no rate, the sample's number


def to_iq(
    capture: Capture | PathLike | ArrayLike,
    calibration: Calibration,
    frequency: Quantity | None = None,
    *,
    rate: Quantity | None = None,
) -> IQ:
    """I + jQ of a capture file, or of (samples, 4) readings in the calibration's unit, all at one `frequency`."""
    samples = as_capture(capture, rate, calibration, counted=True)
    converter = calibrated_converter(calibration, frequency, samples)
    parts, blocks = [], samples.blocks()
    while some := [(block.values, block.flags, block.time) for block in islice(blocks, _TOGETHER)]:
        values, own_flags, time = map(np.concatenate, zip(*some, strict=True))
        iq, flags = converter.convert(values)
        parts.append((iq, flags | own_flags, time))
    return IQ(*map(np.concatenate, zip(*parts, strict=True)))
