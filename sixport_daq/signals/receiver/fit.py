"""The front end that turns a stretch of samples into the symbols that were meant.

It minimises  Σ_k |y_k / g_k - a_k|² / (noise / 2) + θᵀ P θ  by Gauss-Newton steps, where y is as in `front`, a are
known or decided symbols, and g is the gain that tracking found. The prior P keeps what few symbols cannot fix near
zero, and the detectors alike. The noise is learnt from the residuals.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sixport_daq.core.arrays import Array, abs2, invert
from sixport_daq.core.least_squares import Damping, Step, minimise
from sixport_daq.signals.blind_law import BlindLaw
from sixport_daq.signals.converter import Converter, Tables
from sixport_daq.signals.receiver.front import DIFFERENCES, EQUALISER_REACH, Front, Stretch, Sync, with_constant
from sixport_daq.signals.receiver.smoothing import Gain

STRAIGHT = "power"  # the kind of law that has neither bend nor spline

# Standard deviations of the prior. A pair is what the detectors share, and what each has of its own.
_WEIGHT = 30.0  # readings are scaled to unit RMS, so this only bars mixes of them that are nothing but rounding
_BEND = (1.0, 0.1)
_VIDEO = ((1.0, 0.15), (0.3, 0.05), (0.1, 0.03), (0.05, 0.02))  # for each difference
_ECHO = 0.03
_CLOCK = 1e-3  # of the symbol rate
_SMOOTH, _SMOOTH_OVER = 0.03, 0.25  # a spline's slow part, and the share of its span over which that changes
_RIPPLE = {"diode": 0.002, "log": 0.02}  # each coefficient's own part: a log amplifier's stages show
_COEFFICIENTS = {"diode": 11, "log": 17}

_VIDEO_TAPS = 4  # in a symbol; closer taps would amplify noise, and reach too short a way
_BENDS_TRIED = (-1.3, -0.9, -0.6, -0.3, -0.1, 0.1, 0.3, 0.6, 0.9, 1.3)
_TURNS_TRIED = np.geomspace(0.2, 5, 12)  # radians, over a stretch
_ROUGHLY = 33  # symbols, over which a first phase is taken
_DIODE_BEND = 4.0  # see `kind_shown`
_CLEARLY, _FAR_BETTER = 24.0, 0.7  # the lead in χ², and the share of the squared errors, that name a kind of law
_AS_GOOD = 1.3  # times the squared errors of a fit whose gain was free to follow the signal
_SETTLED = 0.5  # of χ²: a step that promises less is not taken
_HALVING = Damping(after_gain=0, after_loss=2, least=2, releases=True, retries=True)  # a step is divided by λ
_MOST_DIVIDED = 16
_LEAST_NOISE = 1e-8  # the matched filter itself is no better
_NUDGE = 1e-4  # of the readings' RMS, for derivatives
_BEYOND_KNOTS, _BEYOND_SEEN = 0.1, 0.35  # of the span of the readings seen: where splines and tables end
_TO_NULL = 12.0  # nepers below the mean power, down to which a log amplifier's table goes


class Aim(NamedTuple):
    """Arrays are (symbols,)."""

    meant: Array
    usable: Array
    gain: Array
    across: float  # what an error across a symbol's direction counts for, where one along it counts for 1

    def rows(self, columns: Array) -> Array:
        """Complex (symbols, n) as the real (2 usable, n) rows of least squares."""
        turned = columns[self.usable] * np.exp(-1j * np.angle(self.meant[self.usable]))[:, None]
        return np.vstack([turned.real, self.across * turned.imag])


class Fitted(NamedTuple):
    front: Front
    sync: Sync
    noise: float  # the power of a symbol's error
    squares: float  # the sum of the squared errors


def _alike(channels: int, shared: float, own: float) -> Array:
    return np.asarray(shared**2 + own**2 * np.eye(channels))


def _prior(front: Front) -> Array:
    """The precision of `_parameters`, but for the three of the sync."""
    law, channels = front.law, len(front.video)
    blocks = [_WEIGHT**2 * np.eye(2 * len(front.weights)), _ECHO**2 * np.eye(4 * EQUALISER_REACH)]
    blocks += [_alike(channels, *pair) for pair in _VIDEO]
    if law.kind != STRAIGHT:
        blocks.append(_alike(channels, *_BEND))
    if count := law.spline.shape[1]:
        apart = np.subtract.outer(*[np.linspace(0, 1 / _SMOOTH_OVER, count)] * 2)
        blocks += [_SMOOTH**2 * np.exp(-(apart**2) / 2) + _RIPPLE[law.kind] ** 2 * np.eye(count)] * channels
    return np.asarray(block_diag(*map(np.linalg.inv, blocks)))


def _parameters(front: Front) -> list[Array]:
    echoes, law = np.delete(front.equaliser, EQUALISER_REACH), front.law
    bend = law.bend[: 0 if law.kind == STRAIGHT else None]
    return [front.weights.view(float), echoes.view(float), front.video.T.ravel(), bend, law.spline.ravel()]


def _stepped(front: Front, sync: Sync, step: Array) -> tuple[Front, Sync]:
    old = _parameters(front)
    new = np.split(np.concatenate(old) + step[:-3], np.cumsum([len(part) for part in old[:-1]]))
    (weights, echoes, video, bend, spline), (late, slow, turn) = new, step[-3:]
    law = replace(front.law, bend=bend if len(bend) else front.law.bend, spline=spline.reshape(len(front.video), -1))
    front = replace(
        front,
        law=law,
        tables=None,
        video=video.reshape(len(DIFFERENCES), -1).T,
        weights=weights.view(complex),
        equaliser=np.insert(echoes.view(complex), EQUALISER_REACH, 1),
    )
    period = sync.period
    return front, Sync(sync.symbol, sync.time + late * period, period * (1 + slow), sync.omega + turn / period)


def _squares(front: Front, stretch: Stretch, aim: Aim) -> float:
    """The sum of the squared errors."""
    errors = stretch.received(front) / aim.gain - aim.meant
    return float(abs2(aim.rows(errors[:, None])).sum())


def as_two(columns: Array) -> Array:
    """The derivatives by the real and the imaginary part of complex factors."""
    return np.stack([columns, 1j * columns], axis=-1).reshape(len(columns), -1)


def _linearised(front: Front, stretch: Stretch, aim: Aim) -> tuple[Array, Array]:
    """The errors (rows,), and their derivatives (rows, any) by `_parameters` and then timing, clock and carrier."""
    weights, sharpened, nudge = front.weights, front.sharpened(stretch.values), _NUDGE * front.size
    by_law = []
    if front.calibrated:
        powers = front.powers(sharpened)[0]
        nudged = [front.powers(sharpened + row)[0] - powers for row in nudge * np.eye(len(front.video))]
        by_reading = np.column_stack([change @ weights[1:] for change in nudged]) / nudge
    elif front.law.kind == STRAIGHT:
        powers, by_reading = front.scaled(sharpened), weights[1:] / front.size
    else:
        (powers, slope), by_bend, by_spline = front.law.sensitivity(front.scaled(sharpened), np.zeros((1, 1)))
        by_reading = (by_s := slope * weights[1:]) / front.size
        by_law = [by_s * by_bend, (by_s[..., None] * by_spline).reshape(len(by_s), -1)]
    by_video = [by_reading * front.filtered(stretch.values, taps) for taps in DIFFERENCES]
    columns = [with_constant(powers), *by_video, *by_law]
    halves = stretch.halves(np.hstack(columns))
    linear, z = stretch.symbols(halves, front.equaliser), halves[:, : len(weights)] @ weights
    echoes = np.delete(stretch.around(z), EQUALISER_REACH, axis=1)
    number, slopes = np.arange(stretch.count), stretch.slopes(columns[0] @ weights, front.equaliser)
    symbols, sync = stretch.symbols(z, front.equaliser), stretch.sync
    turned = 1j * symbols  # the carrier's phase counts from sync.time
    by_sync = np.column_stack([slopes + sync.omega * sync.period * turned, number * slopes, -number * turned])
    whole = np.hstack([as_two(linear[:, : len(weights)]), as_two(echoes), linear[:, len(weights) :], by_sync])
    return aim.rows((symbols / aim.gain - aim.meant)[:, None])[:, 0], aim.rows(whole / aim.gain[:, None])


def fit(front: Front, stretch: Stretch, aim: Aim, steps: int) -> Fitted:
    """It starts from `front` and the stretch's sync, and leaves the stretch at the sync that it finds."""
    prior = block_diag(_prior(front), np.diag([1.0, _CLOCK**-2, 1.0]))
    counted = aim.usable.sum() * (1 + aim.across**2) / 2

    @lru_cache(maxsize=1)
    def gauss_newton(here: Fitted) -> tuple[Array, Array, float, float]:
        """θ and its step, the gain that this promises, and the degrees of freedom that it leaves."""
        errors, jacobian = _linearised(here.front, stretch, aim)
        normal, values = jacobian.T @ jacobian, np.concatenate([*_parameters(here.front), np.zeros(3)])
        covariance = invert(normal * (2 / here.noise) + prior)
        downhill = -(jacobian.T @ errors) * (2 / here.noise) - prior @ values
        change, spent = covariance @ downhill, float(np.sum(covariance * normal)) / here.noise
        return values, change, change @ downhill, max(counted - spent, 1)

    def step(here: Fitted, divisor: float) -> Step[Fitted]:
        values, change, promised, freedom = gauss_newton(here)
        if promised < _SETTLED or divisor > _MOST_DIVIDED:
            if stretch.sync != here.sync:
                stretch.move(here.sync)
            return Step(here._replace(noise=max(here.squares / freedom, _LEAST_NOISE)), np.inf, True)
        tried, sync = _stepped(here.front, here.sync, change := change / max(divisor, 1))
        if not stretch.allows(sync):
            return Step(here, 0.0, False)
        stretch.move(sync)
        squares = _squares(tried, stretch, aim)
        gain = (here.squares - squares) * 2 / here.noise - change @ prior @ (2 * values + change)
        return Step(Fitted(tried, sync, max(squares / freedom, _LEAST_NOISE), squares), gain, False)

    squares = _squares(front := replace(front, tables=None), stretch, aim)
    start = Fitted(front, stretch.sync, max(squares / aim.usable.sum(), _LEAST_NOISE), squares)
    best = minimise(start, step, steps, _HALVING)[0]
    return best._replace(front=_tabulated(best.front, stretch))


def _seen(front: Front, stretch: Stretch, beyond: float) -> Array:
    """(2, channels): the lowest and highest scaled u, moved apart by a share of their span."""
    s = front.scaled(front.sharpened(stretch.values))
    low, high = np.nanmin(s, axis=0), np.nanmax(s, axis=0)
    margin = beyond * np.maximum(high - low, 1)
    return np.array([low - margin, high + margin])


def _tabulated(front: Front, stretch: Stretch) -> Front:
    law, ends = front.law, _seen(front, stretch, _BEYOND_SEEN)
    if law.kind == "log":  # near a null the reading goes far, and the power hardly changes
        null = np.clip(-_TO_NULL / np.where(law.bend == 0, 1, law.bend), -2 * _TO_NULL, 2 * _TO_NULL)
        ends = np.array([np.minimum(ends[0], null), np.maximum(ends[1], null)])
    return replace(front, tables=Tables.of(lambda u: law(front.scaled(u)).power, *front.middle + front.size * ends))


def _with_best_weights(front: Front, stretch: Stretch, aim: Aim) -> tuple[float, Front]:
    columns = with_constant(front.powers(front.sharpened(stretch.values))[0])
    mix = aim.rows(as_two(stretch.symbols(stretch.halves(columns), front.equaliser) / aim.gain[:, None]))
    meant = aim.rows(aim.meant[:, None])[:, 0]
    weights = np.linalg.solve(mix.T @ mix + np.eye(len(mix.T)) * _NUDGE * len(meant), mix.T @ meant)
    return float(np.sum((mix @ weights - meant) ** 2)), replace(front, weights=weights.view(complex))


def first_fit(stretch: Stretch, aim: Aim, calibrated: Converter | None, kind: str, steps: int) -> Fitted:
    """From nothing but the stretch's rough sync, for one kind of law, which has no spline yet."""
    inside = stretch.values[stretch.centres[0] : stretch.centres[-1]]
    channels, size = inside.shape[1], float(np.sqrt(np.nanvar(inside, axis=0).mean()))
    law = BlindLaw(kind, np.zeros(channels), np.zeros((channels, 0)), np.array([[-1.0], [1.0]]))
    stride = max(round(stretch.sync.period / _VIDEO_TAPS), 1)
    through = np.eye(2 * EQUALISER_REACH + 1, dtype=complex)[EQUALISER_REACH]
    video = np.zeros((channels, len(DIFFERENCES)))
    front = Front(law, np.nanmean(inside, axis=0), size, calibrated, stride, video, np.empty(0), through)
    bends = (0.0,) if kind == STRAIGHT else _BENDS_TRIED
    starts = (_with_best_weights(replace(front, law=replace(law, bend=law.bend + b)), stretch, aim) for b in bends)
    return fit(min(starts, key=lambda start: start[0])[1], stretch, aim, steps)


def with_gain(fitted: Fitted, stretch: Stretch, aim: Aim) -> Aim:
    """The aim with the gain that follows known symbols through a fade, a step or phase noise."""
    raw = stretch.received(fitted.front)
    rough = np.convolve(raw * aim.meant.conj() * aim.usable, np.hanning(_ROUGHLY))[_ROUGHLY // 2 :][: len(raw)]
    gain = Gain(np.log(np.abs(aim.gain)) + 1j * np.unwrap(np.angle(rough)))
    return aim._replace(gain=gain.refined(raw, aim.meant, aim.usable).refined(raw, aim.meant, aim.usable).factor)


def _clearly_better(one: Fitted, other: Fitted) -> bool:
    return 2 * (other.squares - one.squares) / one.noise > _CLEARLY and one.squares < _FAR_BETTER * other.squares


def kind_shown(linear: Fitted, diode: Fitted, log: Fitted) -> str:
    """A weak signal shows only the laws' curvature, which both bases can have; the readings' size then tells.

    bend × reading / size is under 1 or so for a diode, whose reading starts from zero. For a log amplifier it is the
    nepers from its intercept, which are many, or negative.
    """
    if not _clearly_better(best := min(diode, log, key=lambda fitted: fitted.squares), linear):
        return "linear"
    from_zero = 0 < np.median(best.front.law.bend * best.front.middle) / best.front.size < _DIODE_BEND
    return "diode" if from_zero or _clearly_better(diode, log) else "log"


def fit_turning(fitted: Fitted, stretch: Stretch, aim: Aim, steps: int) -> Fitted | None:
    """For symbols on a line, a fit with a slow carrier offset; None if that is clearly worse than `fitted`.

    Weights that ignore Q hide such an offset from `fit`, so offsets are tried.
    """
    sync, steady, starts = stretch.sync, aim._replace(gain=np.ones(stretch.count)), []
    for turn in _TURNS_TRIED:
        stretch.move(sync._replace(omega=turn / stretch.count / sync.period))
        starts.append((*_with_best_weights(fitted.front, stretch, steady), stretch.sync))
    _, front, sync = min(starts, key=lambda start: start[0])
    stretch.move(sync)
    turning = fit(front, stretch, steady, steps)
    return turning if turning.squares < _AS_GOOD * fitted.squares else None


def with_spline(front: Front, stretch: Stretch) -> Front:
    if (kind := front.law.kind) == STRAIGHT:
        return front
    spline = np.zeros((len(front.video), _COEFFICIENTS[kind]))
    return replace(front, law=replace(front.law, spline=spline, knots=_seen(front, stretch, _BEYOND_KNOTS)))
