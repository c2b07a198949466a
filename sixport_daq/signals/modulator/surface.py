"""A smooth surface through a modulator's characteristic, and how far it may be from the truth.

Each control sets the reflection of its own diodes, and the junction adds the waves. Mismatch couples them a little:

    y(I, Q) = f(I) + g(Q) + Σ c_mn P_m(u(I)) P_n(v(Q))          m, n = 1 … 7

f and g are splines whose third derivative is white noise, the stronger where they bend. P are Legendre's polynomials.
u and v are the lengths along f and g, in which the coupling is smooth however sharply a diode turns on. c_mn has the
variance a ρ^(m + n). So y = X β + noise with Gaussian β, and the evidence sets all variances (MacKay 1992).
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import BSpline, CubicSpline, NdBSpline, make_interp_spline
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize
from scipy.spatial import KDTree

from sixport_daq.core.arrays import Array, abs2

_DEGREE = 7
_KNOTS = (33, 61)  # on each axis, at least and at most; two for each level, so that a curve is free between them
_RESOLUTION = 1000  # levels closer than the range over this are one
_LONGEST_STEP = 0.33  # of the length of f or g
_NODES = 129  # on each axis, of the table that is inverted
_FINE = np.linspace(0, 1, 1025)
_PASSES = 3  # each takes the lengths and the bends from the one before
_LOOSE = 100.0  # the variance of the constant, the slopes and the curvatures, over the output's
_LEAST_SLOPE, _LEAST_BEND = 0.1, 1e-4  # of their means: flat parts keep some length, and some freedom
# The logarithms of the variances of the noise, f and g, and of a and ρ. The output's variance is 1.
_START, _BOUNDS = (-10.0, 0.0, 0.0, 0.0, -3.0), ((-21, 1), (-20, 10), (-20, 10), (-20, 8), (-8, 0))


def levels_of(values: Array) -> Array:
    """The distinct ones, rising."""
    values = np.unique(values)
    return np.asarray(values[np.unique(np.rint(_RESOLUTION * values / (np.ptp(values) or 1)), return_index=True)[1]])


class _Axis:
    """The terms of f or g, over a control x from 0 to 1."""

    def __init__(self, x: Array) -> None:
        self.levels = levels = np.append(levels_of(x)[:-1], 1.0)
        ranks = np.linspace(0, len(levels) - 1, np.clip(2 * len(levels) - 1, *_KNOTS))
        knots = np.interp(ranks, np.arange(len(levels)), levels)
        hats = BSpline(np.r_[0, knots, 1], np.diag(np.gradient(knots) ** -0.5), 1)
        self._splines, self.length = hats.antiderivative(3), CubicSpline([0, 1], [0, 1])
        self._parabolas, self._bends = legvander(2 * _FINE - 1, 2), np.ones(len(knots))
        self._trend = np.linalg.lstsq(self._parabolas, self._splines(_FINE))[0]
        self._mix()

    def _raw(self, x: Array) -> Array:
        return np.asarray(self._splines(x) - legvander(2 * x - 1, 2) @ self._trend)

    def _mix(self) -> None:
        """The same prior from orthogonal terms, which keep the equations well conditioned."""
        _, sizes, turn = np.linalg.svd(self._raw(_FINE) * self._bends / np.sqrt(len(_FINE)), full_matrices=False)
        self._mixing = self._bends[:, None] * turn.T / sizes[0]

    def terms(self, x: Array) -> Array:
        """(points, 2 + knots): slope, curvature, and the rest."""
        return np.hstack([legvander(2 * x - 1, 2)[:, 1:], self._raw(x) @ self._mixing])

    def learn(self, weights: Array, root: Array) -> None:
        """From its terms' weights, and the root of their covariance."""
        slope = np.abs(np.gradient(self.terms(_FINE) @ weights))
        length = CubicSpline(_FINE, np.hypot(slope, _LEAST_SLOPE * slope.mean() + 1e-12)).antiderivative()(_FINE)
        self.length = CubicSpline(_FINE, length / length[-1])
        power = abs2(self._mixing @ weights[2:]) + abs2(self._mixing @ root[2:]).sum(axis=1)
        power = gaussian_filter1d(power, 2.0)
        self._bends = np.sqrt(power / power.mean() + _LEAST_BEND)
        self._mix()


class _Posterior(NamedTuple):
    weights: Array  # β
    root: Array  # R, where R Rᵀ is the covariance of β
    noise: float  # a point's variance
    logs: Array


def _fit(terms: Array, y: Array, powers: Array, start: Array) -> _Posterior:
    """The variances of β are exp(powers @ logs[1:]), or loose where a row of `powers` is zero."""
    gram, projected, loose = terms.T @ terms, terms.T @ y, np.log(_LOOSE) * ~powers.any(axis=1)

    def solved(logs: Array) -> tuple[Array, Array, Array]:
        """β over its prior's deviation; the inverse of the Cholesky factor of 1 + D XᵀX D / σ²; and D."""
        deviation, noise = np.exp((powers @ logs[1:] + loose) / 2), np.exp(logs[0])
        information = gram * np.outer(deviation, deviation) / noise
        information[np.diag_indices_from(gram)] = 1 + information.diagonal() * (1 + 1e-13)  # rounding must not break it
        inverse = solve_triangular(cholesky(information), np.eye(len(gram)))
        return _times(inverse, _times(inverse.T, deviation * projected / noise)), inverse, deviation

    def cost(logs: Array) -> tuple[float, Array]:
        """Minus the logarithm of the evidence, and its gradient."""
        scaled, inverse, deviation = solved(logs)
        misfit = abs2(y - _times(terms, deviation * scaled)).sum() / np.exp(logs[0])
        learnt = 1 - (inverse**2).sum(axis=1)  # how much of each weight the data fix
        value = misfit + abs2(scaled).sum() + len(y) * logs[0] - 2 * np.log(inverse.diagonal()).sum()
        return value, np.append(len(y) - learnt.sum() - misfit, (learnt - abs2(scaled)) @ powers)

    logs = minimize(cost, start, jac=True, method="SLSQP", bounds=_BOUNDS, options={"ftol": 0.02}).x
    scaled, inverse, deviation = solved(logs)
    return _Posterior(deviation * scaled, deviation[:, None] * inverse, float(np.exp(logs[0])), logs)


def _times(matrix: Array, vector: Array) -> Array:
    """Without a complex copy of the real matrix."""
    return np.asarray(matrix @ vector.real + 1j * (matrix @ vector.imag))


class Surface:
    """Controls are (points, 2) in volts, and outputs (points,) complex."""

    def __init__(self, controls: Array, output: Array) -> None:
        self.low, self.high, self._scale = controls.min(axis=0), controls.max(axis=0), float(output.std())
        x, y = (controls - self.low) / (self.high - self.low), (output - output.mean()) / self._scale
        self._axes, logs = [_Axis(column) for column in x.T], np.array(_START)
        ends = np.cumsum([1, *(axis.terms(_FINE[:1]).size for axis in self._axes)])
        powers, degrees = np.zeros((ends[2] + _DEGREE**2, 4)), np.arange(1, _DEGREE + 1)
        powers[ends[0] + 2 : ends[1], 0] = powers[ends[1] + 2 : ends[2], 1] = powers[ends[2] :, 2] = 1
        powers[ends[2] :, 3] = np.add.outer(degrees, degrees).ravel()
        for left in reversed(range(_PASSES)):
            weights, self._root, noise, logs = _fit(terms := self._terms(controls), y, powers, logs)
            for axis, own in zip(self._axes, map(slice, ends, ends[1:]), strict=True) if left else ():
                axis.learn(weights[own], self._root[own])
        self.noise, self.residuals = self._scale * noise**0.5, self._scale * (y - _times(terms, weights))
        self._noise_root = self._root @ np.asarray(np.linalg.qr(terms @ self._root, mode="r")).T / noise**0.5
        # What neighbours' residuals share is no noise, but a shape that the surface lacks.
        nearest = KDTree(x).query(x, 5)[1]
        beside = np.where(nearest == np.arange(len(x))[:, None], 0, self.residuals[nearest]).sum(axis=1) / 4
        shared = (self.residuals * beside.conj()).real
        self.misfit = float(np.sqrt(max(shared.mean() - 2 * shared.std() / np.sqrt(len(x)), 0)))  # less what is chance

        steps = np.linspace(0, 1, _NODES)
        shares = np.column_stack([np.interp(steps, axis.length(_FINE), _FINE) for axis in self._axes])
        self.nodes = self.low * (1 - shares) + self.high * shares  # (nodes, 2)
        grid = np.stack(np.meshgrid(*self.nodes.T, indexing="ij"), axis=-1)
        self.table = output.mean() + self._scale * _times(self._terms(grid.reshape(-1, 2)), weights)
        self.table = self.table.reshape(_NODES, _NODES)
        along_q = make_interp_spline(self.nodes[:, 1], self.table.view(float).reshape(_NODES, _NODES, 2), axis=1)
        along_i = make_interp_spline(self.nodes[:, 0], along_q.c, axis=1)
        self._spline = NdBSpline((along_i.t, along_q.t), along_i.c, 3)

    @property
    def leap(self) -> str:
        """Names a step between two levels within which a diode turns on, if any. `errors` then says too little."""
        steps = [np.diff(axis.length(axis.levels)) for axis in self._axes]
        axis = int(steps[1].max() > steps[0].max())
        if (share := steps[axis].max()) < _LONGEST_STEP:
            return ""
        low, high = self.low[axis] + (self.high - self.low)[axis] * self._axes[axis].levels[steps[axis].argmax() :][:2]
        return f"the one step of {'IQ'[axis]} from {low:.4g} to {high:.4g} V holds {100 * share:.0f} % of its effect"

    def _terms(self, controls: Array) -> Array:
        """X (points, terms)."""
        own, polynomials = [], []
        for axis, column in zip(self._axes, ((controls - self.low) / (self.high - self.low)).T, strict=True):
            x, which = np.unique(column, return_inverse=True)
            own.append(axis.terms(x)[which])
            polynomials.append(legvander(2 * axis.length(x) - 1, _DEGREE)[which, 1:])
        coupling = (polynomials[0][:, :, None] * polynomials[1][:, None]).reshape(len(controls), -1)
        return np.hstack([np.ones((len(controls), 1)), *own, coupling])

    def __call__(self, controls: Array, derivative: tuple[int, int] = (0, 0)) -> Array:
        return np.asarray(self._spline(controls, nu=derivative).view(complex)[..., 0])

    def errors(self, controls: Array) -> tuple[Array, Array]:
        """(points, sources): the truth less the surface is this times independent numbers of variance 1.

        The second is the part that the characteristic's noise causes. The rest lies between its points.
        """
        terms = self._scale * self._terms(controls)
        return terms @ self._root, terms @ self._noise_root
