"""All the echoes of a line in Γ over frequency, with the waves that bounce between them.

The k-th echo from the port is that of `echo.py`, bent by a few smooth terms b(x) and weakened by the line's loss L:

    E_k = L_k (a (1 + t x) + Σ q b(x)) exp(j (φ - s x))

What returns from beyond it is sent back by it again and again. From the far end to the port, where Γ = G_1,

    G_k = E_k + G_k+1 / (1 - c_k E_k* G_k+1 / L_k²)

The rebound c is -1 / (1 - |ρ|²) for a lossless fault ρ, and +1 / (1 - |ρ|)² for a resistor, and grows with what nearer
faults mask. It is fitted within that bound, so multiple reflections of any order, and their aliases, need no echo.

Echoes are added one by one, where the residual's response is highest. Side lobes go with the echo that has them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.least_squares import Damping, Step, damped, minimise
from sixport_daq.summaries.echo import FALSE_ECHO, SLOPE, Echo, across_band, echo_model, response, window

SIZE, TILT, REBOUND, _BENDS = 2, 3, 4, 7  # places among an echo's parameters: φ, s, a, t; three of c; Re q and Im q
APART = 2.0  # resolutions. What lies closer to an echo is a bend of it
MOST = 24  # echoes
_MOST_BENDS = 4
_RANGE = 1e-3  # of the strongest echo, below which none is sought
_SKIRT = 0.05  # of an echo, which its flanks may show at one resolution from it
_UNEXPLAINED = 0.2  # of the multiple reflections, which their model may miss
_PORT_MATCH = 0.02  # that a calibration may leave. It returns Γ² times that
_AROUND = 20  # resolutions to each side, over which the noise beside an echo is judged
_MISSES = 2  # echoes in a row that do not stand out, which end the search
_SLACK, _MOST_REBOUND = 2.0, 1000.0  # of the rebound's bound


class Line(NamedTuple):
    """(points,) each."""

    frequency: Array
    gamma: Array
    noise: Array  # the stated variance of each part of Γ
    decay: Array  # nepers for each second of an echo's delay: the line's loss


@dataclass(frozen=True, eq=False)
class Chain:
    line: Line
    bends: Array  # (points, bends): the terms b(x)
    echoes: tuple[Array, ...] = ()  # the parameters of each, the nearest first
    losses: tuple[Array, ...] = ()  # L of each, (points,)
    bounds: tuple[float, ...] = ()  # of each |c|

    @property
    def delays(self) -> Array:
        return np.array([one[SLOPE] / (2 * np.pi * np.ptp(self.line.frequency)) for one in self.echoes])

    @property
    def strengths(self) -> Array:
        """The mean |Γ| that each returns to the port."""
        return np.array([one[SIZE] * loss.mean() for one, loss in zip(self.echoes, self.losses, strict=True)])

    @cached_property
    def _x(self) -> Array:
        return across_band(self.line.frequency)

    @cached_property
    def _starts(self) -> Array:
        """Of each echo among all parameters, and their end."""
        return np.cumsum([0, *map(len, self.echoes)])

    @cached_property
    def _direct(self) -> list[tuple[Array, Array]]:
        """Each E (points,), and its derivatives (points, parameters)."""
        found = []
        for one, loss in zip(self.echoes, self.losses, strict=True):
            straight, columns = echo_model(one[:REBOUND], self._x)
            terms = self.bends[:, : (len(one) - _BENDS) // 2] * np.exp(1j * (one[0] - one[SLOPE] * self._x))[:, None]
            terms = np.repeat(terms, 2, axis=1) * np.tile([1, 1j], terms.shape[1])
            echo = straight + terms @ one[_BENDS:]
            columns = np.column_stack(
                [1j * echo, -1j * self._x * echo, columns[:, 2:], np.zeros((len(echo), 3)), terms]
            )
            found.append((loss * echo, loss[:, None] * columns))
        return found

    @cached_property
    def _bounces(self) -> list[tuple[Array, Array, Array]]:
        """For each echo, (points,): c / L², the wave G_k+1 from beyond it, and the fraction's denominator."""
        beyond, found = np.zeros(len(self._x), dtype=complex), []
        for k in reversed(range(len(self.echoes))):
            real, imaginary, tilt = self.bounds[k] * np.tanh(self.echoes[k][REBOUND:_BENDS])
            rebound = (real + 1j * imaginary + 2 * tilt * self._x) / self.losses[k] ** 2
            below = 1 - rebound * self._direct[k][0].conj() * beyond
            found.append((rebound, beyond, below))
            beyond = self._direct[k][0] + beyond / below
        return found[::-1]

    @cached_property
    def residual(self) -> Array:
        if not self.echoes:
            return self.line.gamma
        _, beyond, below = self._bounces[0]
        return np.asarray(self.line.gamma - self._direct[0][0] - beyond / below)

    @property
    def multiples(self) -> Array:
        """(points,) the part of Γ that was reflected more than once."""
        return np.asarray(self.line.gamma - self.residual - sum(echo for echo, _ in self._direct))

    @property
    def _spare(self) -> int:
        """The degrees of freedom. The last echo has no rebound."""
        return int(2 * len(self._x) - self._starts[-1] + 3 * bool(self.echoes))

    @property
    def is_full(self) -> bool:
        """Half of the numbers are kept to judge the noise by."""
        return self._spare - _BENDS < len(self._x)

    @property
    def variance(self) -> float:
        """Of the real or the imaginary part of a residual."""
        return max(float(abs2(self.residual).sum()) / self._spare, 1e-18)

    @cached_property
    def _normal(self) -> tuple[Array, Array, Array]:
        """Jᵀ J and Jᵀ r over all parameters, and which of them are a rebound's, and so have a prior of 0 ± 1."""
        blocks, reach = [], np.ones(len(self._x), dtype=complex)  # ∂Γ / ∂G_k
        for k, ((echo, columns), (rebound, beyond, below)) in enumerate(zip(self._direct, self._bounces, strict=True)):
            twice = (beyond / below) ** 2
            block = columns + (twice * rebound)[:, None] * columns.conj()
            by_c = twice * echo.conj() * self.bounds[k] / self.losses[k] ** 2
            softened = 1 - np.tanh(self.echoes[k][REBOUND:_BENDS]) ** 2
            block[:, REBOUND:_BENDS] = np.column_stack([by_c, 1j * by_c, 2 * self._x * by_c]) * softened
            blocks.append(reach[:, None] * block)
            reach = reach / below**2
        jacobian = np.vstack([(whole := np.hstack(blocks)).real, whole.imag])
        prior = np.concatenate([np.isin(np.arange(len(one)), range(REBOUND, _BENDS)) for one in self.echoes])
        return jacobian.T @ jacobian, jacobian.T @ np.concatenate([self.residual.real, self.residual.imag]), prior

    def fitted(self, echoes: list[Array], tolerance: float = 1e-3) -> "Chain":
        """From these start values. Losses and bounds are those of the start."""
        echoes = sorted(echoes, key=lambda one: one[SLOPE])
        start = replace(self, echoes=tuple(echoes))
        losses = [np.exp(-np.minimum(self.line.decay * max(delay, 0), 50)) for delay in start.delays]
        start = replace(start, losses=tuple(losses), bounds=_bounds(echoes, bool(self.line.decay.any())))

        def step(chain: Chain, damping: float) -> Step[Chain]:
            (matrix, pull, prior), now, weight = chain._normal, np.concatenate(chain.echoes), chain.variance
            matrix = damped(matrix + np.diag(weight * prior + 1e-300), damping)
            scale = np.sqrt(matrix.diagonal())
            new = now + np.linalg.solve(matrix / np.outer(scale, scale), (pull - weight * prior * now) / scale) / scale
            trial = replace(chain, echoes=tuple(np.split(new, chain._starts[1:-1])))
            gain = chain._spare * (1 - trial.variance / weight) + prior @ (now**2 - new**2)  # in χ²
            return Step(trial, gain, abs(gain) < tolerance * chain._spare)

        return minimise(start, step, 40, Damping(first=1e-4, least=1e-9, most=1e4))[0] if echoes else start

    def response_of(self, gamma: Array) -> tuple[Array, Array]:
        """As `response`, from one resolution before the port."""
        return response(self.line.frequency, gamma, 1 / np.ptp(self.line.frequency), drawn=False)

    @cached_property
    def left(self) -> tuple[Array, Array]:
        """The residual's response."""
        return self.response_of(self.residual)

    def variance_near(self, delay: float) -> float:
        """That of white noise with the same median response as the residual has around this delay."""
        delays, size = self.left
        near = np.abs(delays - delay) * np.ptp(self.line.frequency) < _AROUND
        power = np.median(size[near] if near.any() else size) ** 2 / np.log(2)
        return max(float(power / 2 / (window(self.line.frequency) ** 2).sum()), float(self.line.noise.mean()))

    @cached_property
    def _inverse(self) -> Array:
        matrix, _, prior = self._normal
        matrix = damped(matrix + np.diag(self.variance * prior + 1e-300), 1e-12)
        scale = np.outer(*[np.sqrt(matrix.diagonal())] * 2)
        return np.asarray(np.linalg.inv(matrix / scale) / scale)

    def covariance(self, k: int) -> Array:
        """Of the k-th echo's parameters, by the noise, with all others free."""
        own = slice(*self._starts[k : k + 2])
        return np.asarray(self._inverse[own, own] * max(self.variance, self.variance_near(self.delays[k])))

    def prominence(self, k: int, among_others: bool = False) -> float:
        """Above 1 if the echo stands out from the noise, by Fisher's test. Others may be left in the residual."""
        at = self._starts[k] + SIZE
        variance = max(self.variance_near(self.delays[k]), self.variance * (not among_others), 1e-18)
        needed = self._spare * ((len(self._x) / FALSE_ECHO) ** (2 / self._spare) - 1)
        return float(max(self.echoes[k][SIZE], 0) ** 2 / (self._inverse[at, at] * variance) / needed)

    def rebound(self, k: int) -> tuple[float, float]:
        """The real part of c, and its uncertainty. Only their ratio means anything."""
        return float(self.echoes[k][REBOUND]), float(np.sqrt(self.covariance(k)[REBOUND, REBOUND]))

    def envelope(self, k: int) -> Array:
        """(points,) |E| / L of the k-th."""
        return np.asarray(np.abs(self._direct[k][0]) / self.losses[k])

    def echo(self, k: int) -> Echo:
        """The k-th as `distance` would see it alone on a lossless line, with its bends among the residuals."""
        parameters, loss = self.echoes[k][:REBOUND], self.losses[k]
        bend = self._direct[k][0] / loss - echo_model(parameters, self._x)[0]
        return Echo(self.line.frequency, parameters, bend + self.residual / loss.mean())

    def floor(self, flanks: bool = True) -> Array:
        """At the response's delays: what the model's shortcomings may leave, and with `flanks` beside an echo."""
        delays, band, whole = self.left[0], np.ptp(self.line.frequency), self.line.gamma - self.residual
        bounced = _UNEXPLAINED * self.response_of(self.multiples)[1] + _PORT_MATCH * self.response_of(whole**2)[1]
        floor = ndimage.maximum_filter1d(bounced, 9, mode="wrap") + _RANGE * self.strengths.max(initial=0)
        for delay, strength in zip(self.delays, self.strengths, strict=True) if flanks else ():
            floor += _SKIRT * abs(strength) / np.maximum(band * _around(delays, delay), 1) ** 2
        return np.asarray(floor)


def _bounds(echoes: list[Array], has_loss: bool) -> tuple[float, ...]:
    """Of each |c|: a resistor's. A loss that is not stated may be as high as leaves every fault a passive one."""
    slopes, sizes = np.abs(np.reshape([one[[SLOPE, SIZE]] for one in echoes], (-1, 2)).T) + 1e-9
    decay = 0 if has_loss else np.min(-np.log(sizes.clip(max=1)) / slopes, initial=np.inf)
    bounds, passed = [], 1.0
    for size, loss in zip(sizes, np.exp(-decay * slopes), strict=True):
        passed *= (1 - min(size / loss / passed, 0.9)) ** 2
        bounds.append(min(_SLACK / passed / loss**2, _MOST_REBOUND))
    return tuple(bounds)


def _around(delays: Array, delay: float) -> Array:
    """How far each of one period's `delays` is from `delay` or an alias of it."""
    period = len(delays) * (delays[1] - delays[0])
    return np.asarray(np.abs((delays - delay + period / 2) % period - period / 2))


def _bend_terms(frequency: Array) -> Array:
    """(points, bends): polynomials in √f, as a cable's loss is, that are orthogonal to 1, x and each other."""
    root = across_band(np.sqrt(frequency))
    terms = np.column_stack([root**0, across_band(frequency), *(root**n for n in range(2, 2 + _MOST_BENDS))])
    return np.asarray(np.linalg.qr(terms)[0][:, 2:] * np.sqrt(len(frequency)))


def _with_echo(chain: Chain, delay: float) -> Chain:
    frequency, slope = chain.line.frequency, 2 * np.pi * np.ptp(chain.line.frequency) * delay
    value = (window(frequency) * chain.residual * np.exp(1j * slope * across_band(frequency))).sum()
    value /= np.exp(-np.minimum(chain.line.decay * max(delay, 0), 50)) @ window(frequency)
    return chain.fitted([*chain.echoes, np.array([np.angle(value), slope, abs(value), 0, 0, 0, 0])])


def find_chain(line: Line, least: float) -> Chain:
    """The echoes that stand out, down to the size `least` that they would have without the line's loss."""
    chain, band = Chain(line, _bend_terms(line.frequency)), np.ptp(line.frequency)
    delays = chain.left[0]
    faint = least * np.exp(-np.minimum(line.decay.mean() * delays.clip(0), 50))
    barred, misses = np.zeros(len(delays), dtype=bool), 0
    while misses < _MISSES and len(chain.echoes) < MOST and not chain.is_full:
        size = chain.left[1]
        apart = band * np.array([_around(delays, delay) for delay in chain.delays]).reshape(-1, len(delays))
        is_near = (apart < APART).any(axis=0)
        floor = np.where(is_near, _RANGE * chain.strengths.max(initial=0), np.maximum(faint, chain.floor()))
        peaks = (size >= np.roll(size, 1)) & (size >= np.roll(size, -1)) & (size > floor) & ~barred
        if not peaks.any():
            break
        peak, trial = np.where(peaks, size, 0).argmax(), None
        if not is_near[peak]:
            trial = _with_echo(chain, delays[peak])
            misses = 0 if trial.prominence(np.abs(trial.delays - delays[peak]).argmin(), True) > 1 else misses + 1
        elif len(chain.echoes[k := apart[:, peak].argmin()]) < _BENDS + 2 * _MOST_BENDS:
            trial = chain.fitted([np.pad(one, (0, 2 * (n == k))) for n, one in enumerate(chain.echoes)])
        if trial and trial.variance < chain.variance and (np.diff(trial.delays) * band > APART / 2).all():
            chain = trial
        else:
            barred |= _around(delays, delays[peak]) * band < 1
    while chain.echoes:
        chain = chain.fitted(list(chain.echoes), tolerance=1e-5)
        prominences = [chain.prominence(k) for k in range(len(chain.echoes))]
        if min(prominences) > 1:
            break
        chain = chain.fitted([one for k, one in enumerate(chain.echoes) if k != np.argmin(prominences)])
    return chain
