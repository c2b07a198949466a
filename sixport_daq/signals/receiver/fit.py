"""The front end that turns a stretch of samples into the symbols that were meant.

It minimises  Σ_k |y_k / g_k - a_k|² / (noise / 2) + θᵀ P θ  by Gauss-Newton steps, where y is as in `front`, a are
known or decided symbols, and g is the gain that tracking found. The prior P keeps what few symbols cannot fix near
zero, and the detectors alike. The noise is learnt from the residuals.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sixport_daq.core.arrays import Array, abs2, invert
from sixport_daq.signals.converter import Converter
from sixport_daq.signals.receiver.front import (
    DIFFERENCES,
    EQUALISER_REACH,
    VIDEO_TAPS_PER_SYMBOL,
    Front,
    Laws,
    Stretch,
    Sync,
    with_constant,
)

# Standard deviations of the prior. A pair is what the detectors share, and what each has of its own.
_WEIGHT = 30.0  # readings are scaled to unit RMS, so this only bars mixes of them that are nothing but rounding
_BEND = (1.0, 0.1)
_VIDEO = ((1.0, 0.15), (0.3, 0.05), (0.1, 0.03), (0.05, 0.02))  # for each difference
_ECHO = 0.03
_CLOCK = 1e-3  # of the symbol rate
_SMOOTH, _SMOOTH_OVER = 0.03, 0.25  # a spline's slow part, and the share of its span over which that changes
_RIPPLE = {"diode": 0.002, "log": 0.02}  # each coefficient's own part: a log amplifier's stages show
_COEFFICIENTS = {"diode": 11, "log": 17}

_BENDS_TRIED = (-1.3, -0.9, -0.6, -0.3, -0.1, 0.1, 0.3, 0.6, 0.9, 1.3)
_TURNS_TRIED = np.geomspace(0.2, 5, 12)  # radians, over a stretch
_DIODE_BEND = 4.0  # see `kind_shown`
_CLEARLY, _FAR_BETTER = 24.0, 0.7  # the lead in χ², and the share of the squared errors, that name a kind of law
_AS_GOOD = 1.3  # times the squared errors of a fit whose gain was free to follow the signal
_SETTLED = 0.5  # of χ²: a step that promises less is not taken
_HALVINGS = 5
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
    laws, channels = front.laws, len(front.video)
    blocks = [_WEIGHT**2 * np.eye(2 * len(front.weights)), _ECHO**2 * np.eye(4 * EQUALISER_REACH)]
    blocks += [_alike(channels, *pair) for pair in _VIDEO]
    if laws.kind != "linear":
        blocks.append(_alike(channels, *_BEND))
    if count := laws.spline.shape[1]:
        apart = np.subtract.outer(*[np.linspace(0, 1 / _SMOOTH_OVER, count)] * 2)
        blocks += [_SMOOTH**2 * np.exp(-(apart**2) / 2) + _RIPPLE[laws.kind] ** 2 * np.eye(count)] * channels
    return np.asarray(block_diag(*map(np.linalg.inv, blocks)))


def _parameters(front: Front) -> list[Array]:
    echoes, laws = np.delete(front.equaliser, EQUALISER_REACH), front.laws
    bend = laws.bend[: 0 if laws.kind == "linear" else None]
    return [front.weights.view(float), echoes.view(float), front.video.T.ravel(), bend, laws.spline.ravel()]


def _stepped(front: Front, sync: Sync, step: Array) -> tuple[Front, Sync]:
    old = _parameters(front)
    new = np.split(np.concatenate(old) + step[:-3], np.cumsum([len(part) for part in old[:-1]]))
    (weights, echoes, video, bend, spline), (late, slow, turn) = new, step[-3:]
    laws = replace(front.laws, bend=bend if len(bend) else front.laws.bend, spline=spline.reshape(len(front.video), -1))
    front = replace(
        front,
        laws=laws,
        video=video.reshape(len(DIFFERENCES), -1).T,
        weights=weights.view(complex),
        equaliser=np.insert(echoes.view(complex), EQUALISER_REACH, 1),
    )
    period = sync.period
    return front, Sync(sync.symbol, sync.time + late * period, period * (1 + slow), sync.omega + turn / period)


def _powers(front: Front, sharpened: Array) -> Array:
    return front.powers(sharpened)[0] if front.calibrated else front.laws(sharpened)


def _errors(front: Front, stretch: Stretch, aim: Aim) -> Array:
    iq = with_constant(_powers(front, front.sharpened(stretch.values))) @ front.weights
    symbols = stretch.symbols(stretch.halves(iq[:, None])[:, 0], front.equaliser)
    return aim.rows((symbols / aim.gain - aim.meant)[:, None])[:, 0]


def as_two(columns: Array) -> Array:
    """The derivatives by the real and the imaginary part of complex factors."""
    return np.stack([columns, 1j * columns], axis=-1).reshape(len(columns), -1)


def _jacobian(front: Front, stretch: Stretch, aim: Aim) -> Array:
    """(rows, parameters): the order is that of `_parameters`, then timing, clock and carrier."""
    laws, weights, sharpened = front.laws, front.weights, front.sharpened(stretch.values)
    powers, nudge = _powers(front, sharpened), _NUDGE * laws.size
    if front.calibrated:
        nudged = [_powers(front, sharpened + row) - powers for row in nudge * np.eye(len(front.video))]
        by_reading = np.column_stack([change @ weights[1:] for change in nudged]) / nudge
    else:
        by_reading = (laws(sharpened + nudge) - powers) * weights[1:] / nudge
    columns = [with_constant(powers)]
    columns += [
        by_reading * np.column_stack([front.filtered(v, taps) for v in stretch.values.T]) for taps in DIFFERENCES
    ]
    if laws.kind != "linear":
        s = laws.warped(sharpened)
        columns.append((laws.base(s, laws.bend + _NUDGE) - powers) * weights[1:] / _NUDGE)
        by_warp = (laws.base(s + _NUDGE, laws.bend) - powers) * weights[1:] / _NUDGE
        for channel, readings in enumerate(np.nan_to_num(sharpened.T) if laws.spline.size else ()):
            columns.append(by_warp[:, [channel]] * laws.basis(readings, channel))
    halves = stretch.halves(np.hstack(columns))
    linear, z = stretch.symbols(halves, front.equaliser), halves[:, : len(weights)] @ weights
    echoes = np.delete(stretch.around(z), EQUALISER_REACH, axis=1)
    number, slopes = np.arange(stretch.count), stretch.slopes(columns[0] @ weights, front.equaliser)
    turned, sync = 1j * stretch.symbols(z, front.equaliser), stretch.sync  # the carrier's phase counts from sync.time
    by_sync = np.column_stack([slopes + sync.omega * sync.period * turned, number * slopes, -number * turned])
    whole = np.hstack([as_two(linear[:, : len(weights)]), as_two(echoes), linear[:, len(weights) :], by_sync])
    return aim.rows(whole / aim.gain[:, None])


def fit(front: Front, stretch: Stretch, aim: Aim, steps: int) -> Fitted:
    """It starts from `front` and the stretch's sync, and leaves the stretch at the sync that it finds."""
    prior = block_diag(_prior(front), np.diag([1.0, _CLOCK**-2, 1.0]))
    errors = _errors(front, stretch, aim)
    noise = max(2 * float(abs2(errors).mean()), _LEAST_NOISE)
    counted = aim.usable.sum() * (1 + aim.across**2) / 2
    for _ in range(steps):
        jacobian, sync = _jacobian(front, stretch, aim), stretch.sync
        normal, values = jacobian.T @ jacobian, np.concatenate([*_parameters(front), np.zeros(3)])
        covariance = invert(normal * (2 / noise) + prior)
        spent = float(np.sum(covariance * normal)) * 2 / noise  # degrees of freedom
        downhill = -(jacobian.T @ errors) * (2 / noise) - prior @ values
        step, cost = covariance @ downhill, abs2(errors).sum() * 2 / noise + values @ prior @ values
        settled = step @ downhill < _SETTLED
        for _ in range(0 if settled else _HALVINGS):
            tried, moved = _stepped(front, sync, step)
            if stretch.allows(moved):
                stretch.move(moved)
                left = _errors(tried, stretch, aim)
                if abs2(left).sum() * 2 / noise + (values + step) @ prior @ (values + step) < cost:
                    front, errors = tried, left
                    break
            step = step / 2
        else:
            settled = True
            stretch.move(sync)
        noise = max(float(abs2(errors).sum()) / max(counted - spent / 2, 1), _LEAST_NOISE)
        if settled:
            break
    return Fitted(_covering(front, stretch), stretch.sync, noise, float(abs2(errors).sum()))


def _seen(front: Front, stretch: Stretch, beyond: float) -> Array:
    """(2, channels): the lowest and highest u, moved apart by a share of their span."""
    sharpened = front.sharpened(stretch.values)
    low, high = np.nanmin(sharpened, axis=0), np.nanmax(sharpened, axis=0)
    margin = beyond * np.maximum(high - low, front.laws.size)
    return np.array([low - margin, high + margin])


def _covering(front: Front, stretch: Stretch) -> Front:
    laws, covered = front.laws, _seen(front, stretch, _BEYOND_SEEN)
    if laws.kind == "log":  # near a null the reading goes far, and the power hardly changes
        far = np.clip(-_TO_NULL / np.where(laws.bend == 0, 1, laws.bend), -2 * _TO_NULL, 2 * _TO_NULL)
        null = laws.middle + laws.size * far
        covered = np.array([np.minimum(covered[0], null), np.maximum(covered[1], null)])
    return replace(front, laws=replace(laws, covered=covered))


def _with_best_weights(front: Front, stretch: Stretch, aim: Aim) -> tuple[float, Front]:
    columns = with_constant(_powers(front, front.sharpened(stretch.values)))
    mix = aim.rows(as_two(stretch.symbols(stretch.halves(columns), front.equaliser)))
    meant = aim.rows(aim.meant[:, None])[:, 0]
    weights = np.linalg.solve(mix.T @ mix + np.eye(len(mix.T)) * _NUDGE * len(meant), mix.T @ meant)
    return float(np.sum((mix @ weights - meant) ** 2)), replace(front, weights=weights.view(complex))


def first_fit(stretch: Stretch, aim: Aim, calibrated: Converter | None, kind: str, steps: int) -> Fitted:
    """From nothing but the stretch's rough sync, for one kind of law, which has no spline yet."""
    inside = stretch.values[stretch.centres[0] : stretch.centres[-1]]
    channels, size = inside.shape[1], float(np.sqrt(np.nanvar(inside, axis=0).mean()))
    ends, flat = np.zeros((2, channels)), np.zeros(channels)
    laws = Laws(kind, np.nanmean(inside, axis=0), size, flat, np.zeros((channels, 0)), ends, ends)
    stride = max(round(stretch.sync.period / VIDEO_TAPS_PER_SYMBOL), 1)
    through = np.eye(2 * EQUALISER_REACH + 1, dtype=complex)[EQUALISER_REACH]
    front = Front(laws, calibrated, stride, np.zeros((channels, len(DIFFERENCES))), np.empty(0), through)
    bends = (0.0,) if kind == "linear" else _BENDS_TRIED
    starts = (_with_best_weights(replace(front, laws=replace(laws, bend=flat + b)), stretch, aim) for b in bends)
    return fit(min(starts, key=lambda start: start[0])[1], stretch, aim, steps)


def _clearly_better(one: Fitted, other: Fitted) -> bool:
    return 2 * (other.squares - one.squares) / one.noise > _CLEARLY and one.squares < _FAR_BETTER * other.squares


def kind_shown(linear: Fitted, diode: Fitted, log: Fitted) -> str:
    """A weak signal shows only the laws' curvature, which both bases can have; the readings' size then tells.

    bend × reading / size is under 1 or so for a diode, whose reading starts from zero. For a log amplifier it is the
    nepers from its intercept, which are many, or negative.
    """
    if not _clearly_better(best := min(diode, log, key=lambda fitted: fitted.squares), linear):
        return "linear"
    laws = best.front.laws
    from_zero = 0 < np.median(laws.bend * laws.middle) / laws.size < _DIODE_BEND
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
    if (kind := front.laws.kind) == "linear":
        return front
    spline = np.zeros((len(front.video), _COEFFICIENTS[kind]))
    return replace(front, laws=replace(front.laws, spline=spline, knots=_seen(front, stretch, _BEYOND_KNOTS)))
