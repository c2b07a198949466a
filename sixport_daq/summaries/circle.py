"""The one fit of resonances: circles behind a lossy line, for many traces side by side.

    Γ = exp(g + j φ - j τ x + s x + k x²) Π (1 - d L),    L = 1 / (1 + j Q (f / f0 - f0 / f))

x runs from -1 to 1 over the trace, and the product over its modes. Q is the loaded one, and d the circle's diameter as
a share of Γ off resonance. A peak of transmission has d + L in place of 1 - d L, and its d is what leaks past.

Behind a matched line d is real, and s and k are 0. A mismatch tilts the circle and bends the background, but always
fitting that would nearly double the noise of f0. So several priors for them are tried, and averaged by their evidence.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array, abs2, apply, invert, outer, solve_scaled
from sixport_daq.core.least_squares import Active, Damping, Step, damped, minimise_each

GAIN, DELAY, LINE = 0, 2, 6  # places of g and τ among g, φ, τ, s, Re k, Im k; and how many those are
PER_MODE = 4  # they follow: f0 as an x, ln(half-width) in the same unit, Re d, Im d
FEWEST = 5  # frequencies, for one mode

# The standard deviations of Im d / |d|, of s and of k; and the probability of each such row.
_PRIORS = np.array([[1e-6, 1e-6, 1e-6], [0.03, 0.003, 0.001], [0.3, 0.01, 0.003], [0.3, 0.2, 0.2]])
_ODDS = np.array([0.7, 0.1, 0.1, 0.1])
_VAGUE = 30.0  # the standard deviation of all other parameters, which only keeps the equations solvable
_STEPS, _SETTLED, _DAMPING = 60, 1e-3, Damping(first=1e-4, most=1e8)  # it has settled when χ² falls by so little
_LEAST_NOISE = 1e-6  # in Γ
_RIVAL = 9.0  # deviance within which another solution is not ruled out
_HOPELESS = 0.02  # the share of its distance from a rival that a step must gain


class Traces(NamedTuple):
    """Each is (traces, frequencies, ...), with rising frequencies."""

    frequency: Array
    gamma: Array  # NaN where a point is left out
    noise: Array | None = None  # 2x2 covariances of errors that differ from point to point, if they are known


class Guess(NamedTuple):
    """Each array is (traces, modes)."""

    frequency: Array
    half_width: Array
    floor: Array  # |Γ| at the bottom of the dip, as a share of that beside it
    delay: float = 0.0  # of the line, if it is known: few points could hide whole turns


@dataclass(frozen=True, eq=False)
class Circles:
    parameters: Array  # (traces, LINE + modes * PER_MODE)
    middle: Array  # (traces, 1) hertz at x = 0
    reach: Array  # (traces, 1) hertz from there to x = 1
    peaks: bool

    def curve(self, frequency: Array) -> Array:
        """Γ (traces, frequencies)."""
        return _model(self.parameters, frequency, self.middle, self.reach, self.peaks)[0]

    def modes(self, frequency: Array) -> Array:
        """The same without the line."""
        bare = np.where(np.arange(self.parameters.shape[1]) < LINE, 0, self.parameters)
        return _model(bare, frequency, self.middle, self.reach, self.peaks)[0]

    @property
    def frequency(self) -> Array:
        """(traces, modes), as are the next two."""
        return np.asarray(self.middle + self.reach * self.parameters[:, LINE::PER_MODE])

    @property
    def half_width(self) -> Array:
        return np.asarray(self.reach * np.exp(self.parameters[:, LINE + 1 :: PER_MODE]))

    @property
    def d(self) -> Array:
        return np.asarray(self.parameters[:, LINE + 2 :: PER_MODE] + 1j * self.parameters[:, LINE + 3 :: PER_MODE])


class Fit(NamedTuple):
    circles: Circles
    covariance: Array  # (traces, parameters, parameters), from the noise and from the choice of prior
    influence: Array  # (traces, parameters, frequencies): errors e of Γ move a parameter by Re Σ conj(influence) e
    ambiguous: Array  # (traces, modes): whether the other coupling, over for under, fits about as well


def matrix_power(covariance: Array, exponent: float) -> Array:
    """Of 2x2 covariances, as the pair (2, ...) with which `times` applies it to complex numbers."""
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    skew = xx - yy + 2j * xy
    long, short = (np.maximum((xx + yy + sign * np.abs(skew)) / 2, _LEAST_NOISE**2) ** exponent for sign in (1, -1))
    return np.array([(long + short) / 2, (long - short) / 2 * np.exp(1j * np.angle(skew))])


def times(matrix: Array, z: Array) -> Array:
    return np.asarray(matrix[0] * z + matrix[1] * z.conj())


def _model(p: Array, f: Array, middle: Array, reach: Array, peaks: bool) -> tuple[Array, Array]:
    """Γ (traces, frequencies), and its derivatives (traces, parameters, frequencies)."""
    x = (f - middle) / reach
    terms = np.stack([1 + 0 * x, 1j + 0 * x, -1j * x, x, x * x, 1j * x * x], axis=1)
    line = np.exp((p[:, :LINE, None] * terms).sum(axis=1))
    place, log_width, real, imaginary = (p[:, LINE + k :: PER_MODE, None] for k in range(PER_MODE))
    f, d, width = f[:, None].clip(1e-9), real + 1j * imaginary, np.exp(log_width)
    centre = middle[:, None] + reach[:, None] * place
    u = (f - centre) * (f + centre) / (2 * f * reach[:, None] * width)  # (traces, modes, frequencies)
    shape = 1 / (1 + 1j * u)
    factor, by_d, by_u = (d + shape, 1, -1j * shape**2) if peaks else (1 - d * shape, -shape, 1j * d * shape**2)
    gamma = line * factor.prod(axis=1)
    rest = line[:, None] * np.stack([np.delete(factor, k, 1).prod(axis=1) for k in range(d.shape[1])], axis=1)
    own = np.stack([-rest * by_u * centre / (f * width), -rest * by_u * u, rest * by_d, 1j * rest * by_d], axis=2)
    return gamma, np.concatenate([terms * gamma[:, None], own.reshape(len(p), -1, x.shape[1])], axis=1)


def _line_of(ratio: Array, x: Array) -> tuple[Array, Array]:
    """The slope τ (traces,) of a falling phase, and Σ ratio exp(j τ x). Each longer lag refines the slope."""
    slope, lag = np.zeros(len(x)), 1
    while lag < max(x.shape[1] / 2, 2):
        for _ in range(2):  # once is exact only if the steps are even
            turned = ratio * np.exp(1j * slope[:, None] * x)
            pairs, step = turned[:, lag:] * turned[:, :-lag].conj(), x[:, lag:] - x[:, :-lag]
            pairs /= np.maximum(step / np.median(step, axis=1, keepdims=True), 1) ** 2  # a gap may hide whole turns
            size = np.abs(pairs) + 1e-300
            slope -= np.angle(pairs.sum(axis=1)) * size.sum(axis=1) / (size * step).sum(axis=1)
        lag *= 3
    return slope, (ratio * np.exp(1j * slope[:, None] * x)).sum(axis=1)


class _Problem(NamedTuple):
    frequency: Array
    gamma: Array  # 0 where it is left out
    whiten: Array  # (traces, 2, frequencies) for `times`; 0 where it is left out
    middle: Array
    reach: Array

    def rows(self, rows: Active) -> "_Problem":
        return _Problem(*(column[rows] for column in self))

    def start(self, guess: Guess, over: Array, peaks: bool) -> tuple[Array, Array]:
        """Parameters with those modes `over` coupled, and how much of Σ |Γ|² they explain."""
        d = 0 * guess.floor if peaks else 1 + np.where(over, guess.floor, -guess.floor)
        own = [(guess.frequency - self.middle) / self.reach, np.log(guess.half_width / self.reach), d, 0 * d]
        p = np.column_stack([np.zeros((len(d), LINE)), np.stack(own, axis=-1).reshape(len(d), -1)])
        shape = Circles(p, self.middle, self.reach, peaks).curve(self.frequency) * (self.whiten[:, 0] != 0)
        x, known = (self.frequency - self.middle) / self.reach, 2 * np.pi * guess.delay * self.reach
        slope, total = _line_of(self.gamma * shape.conj() * np.exp(1j * known * x), x)
        p[:, DELAY] = known[:, 0] + slope
        gain = total / abs2(shape).sum(axis=1).clip(1e-300)
        p[:, GAIN], p[:, GAIN + 1] = np.log(np.abs(gain).clip(1e-12)), np.angle(gain)
        return p, np.abs(gain * total)

    def linearised(self, p: Array, peaks: bool) -> tuple[Array, Array]:
        """Residuals and derivatives, in units of the noise."""
        gamma, jacobian = _model(p, self.frequency, self.middle, self.reach, peaks)
        whiten = self.whiten.swapaxes(0, 1)
        return times(whiten, self.gamma - gamma), times(whiten[:, :, None], jacobian)

    def solved(self, p: Array, prior: Array, scale: Array, peaks: bool, rivals: int) -> tuple[Array, ...]:
        """The parameters, residuals, derivatives, information and cost. `scale` (traces,) multiplies the variances.

        The rows are the same traces `rivals` times over. One that cannot catch up with its best rival is given up.
        """
        spread = np.full(p.shape, _VAGUE)
        spread[:, DELAY + 1 : LINE] = prior[[1, 2, 2]]
        spread[:, LINE + 3 :: PER_MODE] = prior[0] * (1 if peaks else np.abs(p[:, LINE + 2 :: PER_MODE]).clip(1e-3, 2))
        mean, precision = np.where(spread == _VAGUE, p, 0), spread**-2
        weighted = self._replace(whiten=self.whiten / np.sqrt(scale)[:, None, None])

        def state_at(p: Array, rows: Active) -> tuple[Array, ...]:
            residual, jacobian = weighted.rows(rows).linearised(p, peaks)
            information = (jacobian @ jacobian.conj().mT).real + precision[rows, None] * np.eye(p.shape[1])
            cost = abs2(residual).sum(axis=1) + (precision[rows] * (p - mean[rows]) ** 2).sum(axis=1)
            return p, residual, jacobian, information, cost

        def step(rows: Active, damping: Array) -> Step[tuple[Array, ...]]:
            p, residual, jacobian, information, cost = (column[rows] for column in state)
            score = apply(jacobian, residual.conj()).real - precision[rows] * (p - mean[rows])
            change = solve_scaled(damped(information, damping + 1e-12), score[..., None])[..., 0]
            trial = state_at(p + change / np.abs(change).max(axis=1, keepdims=True).clip(1), rows)
            gain, behind = (
                (score * change).sum(axis=1),
                cost - np.tile(state[-1].reshape(rivals, -1).min(axis=0), rivals)[rows],
            )
            hopeless = gain < _HOPELESS * (behind - 4 * _RIVAL)
            return Step(trial, cost - trial[-1], (gain < _SETTLED) & (damping < 1e-3) | hopeless)

        with np.errstate(over="ignore", invalid="ignore"):  # a step that overflows is refused
            minimise_each(state := state_at(p.copy(), slice(None)), step, _STEPS, _DAMPING)
        occam = np.linalg.slogdet(state[3] * outer(spread))[1]
        return (*state[:-1], state[-1] + occam)


def fit_circles(traces: Traces, guess: Guess, peaks: bool = False) -> Fit:
    """Noise that is not stated is found from the residuals, and one that is stated is raised to them."""
    f, known, (count, modes) = traces.frequency, np.isfinite(traces.gamma), guess.floor.shape
    whiten = np.array([known, 0 * known]) if traces.noise is None else matrix_power(traces.noise, -0.5) * known
    low, high = (np.sort(np.where(known, sign * f, np.inf), axis=1)[:, :1] * sign for sign in (1, -1))
    problem = _Problem(f, np.where(known, traces.gamma, 0), whiten.swapaxes(0, 1), (low + high) / 2, (high - low) / 2)

    # |Γ| cannot tell over from under coupling. The likeliest choice is fitted, and beside it each mode's other one.
    over, flips = np.zeros((count, modes), dtype=bool), np.eye(1 if peaks else modes + 1, modes, -1, dtype=bool)
    for flip in flips[1:] if modes > 1 else ():
        over ^= flip & (problem.start(guess, over ^ flip, peaks)[1] > problem.start(guess, over, peaks)[1])[:, None]
    p = np.concatenate([problem.start(guess, over ^ flip, peaks)[0] for flip in flips])
    several = problem.rows(np.tile(np.arange(count), len(flips)))

    least = _LEAST_NOISE**2 if traces.noise is None else 1.0
    spare = (2 * known.sum(axis=1) - 4 - PER_MODE * modes).clip(1)

    def scale_of(residual: Array) -> Array:
        return np.tile(np.maximum(abs2(residual).sum(axis=1).reshape(-1, count).min(axis=0) / spare, least), len(flips))

    scale = scale_of(several.linearised(p, peaks)[0])
    for prior in _PRIORS[[0, -1, -1]]:
        p, residual, *_ = several.solved(p, prior, scale, peaks, len(flips))
        scale = scale_of(residual * np.sqrt(scale)[:, None])
    fits = [several.solved(p, prior, scale, peaks, len(flips)) for prior in _PRIORS]
    p, _, jacobian, information, deviance = (np.array(column) for column in zip(*fits, strict=True))

    deviance = (deviance - 2 * np.log(_ODDS)[:, None]).reshape(len(_PRIORS), len(flips), count)
    of_flips = deviance.min(axis=0)
    chosen = (best := of_flips.argmin(axis=0)) * count + np.arange(count)
    share = np.exp((of_flips.min(axis=0) - deviance[:, best, np.arange(count)]) / 2)
    share /= share.sum(axis=0)  # (priors, traces)
    each, inverse = p[:, chosen], invert(damped(information[:, chosen], 1e-13))
    mean = (share[..., None] * each).sum(axis=0)
    covariance = (share[..., None, None] * (inverse + outer(each - mean))).sum(axis=0)
    if traces.noise is None:
        covariance *= (1 + 2.5 / spare)[:, None, None]  # Student's t, at 95 %
    influence = (share[..., None, None] * inverse @ jacobian[:, chosen]).sum(axis=0)
    influence = times(whiten[:, :, None], influence) / np.sqrt(scale[chosen])[:, None, None]

    diameters = slice(LINE + 2, None, PER_MODE)
    others = np.take_along_axis(p, deviance.argmin(axis=0).reshape(1, -1, 1), axis=0).reshape(len(flips), count, -1)
    apart = (others - mean)[..., diameters] ** 2 > _RIVAL * np.diagonal(covariance, axis1=1, axis2=2)[:, diameters]
    apart &= (others[..., diameters] > 1) != (mean[:, diameters] > 1)
    ambiguous = (apart & (of_flips < of_flips.min(axis=0) + _RIVAL)[..., None]).any(axis=0)
    return Fit(Circles(mean, problem.middle, problem.reach, peaks), covariance, influence, ambiguous)


def lasting_covariance(influence: Array, gamma: Array, covariance: Array) -> Array:
    """Of the parameters, from errors of Γ (traces, frequencies, 2, 2) that no number of points averages away.

    Results state each point's error only. A calibration's is a smooth function of Γ: a + b Γ + c Γ² for any analyser,
    and for a six-port a little in conj(Γ) too. Those terms are taken as independent, and scaled to the stated size.
    """
    terms = np.stack([1 + 0 * gamma, gamma, gamma**2, gamma.conj() / 2, abs2(gamma) / 2], axis=-1)
    terms /= np.sqrt(abs2(terms).sum(axis=-1, keepdims=True))
    moves = times(matrix_power(covariance, 0.5)[:, :, None], influence).conj() @ terms
    return np.asarray((moves @ moves.conj().mT).real)
