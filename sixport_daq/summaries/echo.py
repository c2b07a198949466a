"""The strongest echo in Γ over frequency, by least squares, and how errors of Γ move it.

    Γ(f) = Γ0 + a (1 + t x) exp(j (φ - s x)),     x = (f - fc) / B,     delay = s / (2π B)

fc is the mean frequency and B the band. The tilt t lets the echo's strength follow the frequency, as an antenna's does.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize, special

from sixport_daq.core.arrays import Array, abs2

PHASE, SLOPE = 0, 1  # places among the parameters; a, t, Re Γ0 and Im Γ0 follow
FALSE_ECHO = 1e-4  # the chance that noise alone passes for an echo
_MOST_STEPS = 2**16  # across the band. A finer grid's range is not searched to its end
_CELLS = 8  # to a step, on which an uneven grid's frequencies are placed for the FFT
_PADDING = 4  # delays to a resolution cell
_KAISER, _MOST_DRAWN = 6.0, 100_000  # the window's β, and delays
_STARTS = 4  # peaks that are fitted, as a grid with holes has several of nearly one height
_LOW_PEAK = 0.8  # of the highest; what lies between two delays of the FFT loses less than that
_NEIGHBOURS = np.arange(2, 8)  # half turns across the band, of the ripples that are next to a slope
_LENGTHS = (1.0, 10.0)  # in bands, over which errors that hide in the fit may be correlated
_SURE_BEND = 3.0  # standard deviations, from which a bend is more than noise
_MERGED = 2.0  # the Δ that is assumed of a merged echo: a third of the resolution
_GROUPS = 64  # of neighbouring points, within which such errors are one


def frequency_step(frequency: Array) -> float:
    """The usual step of a rising grid. Delays that differ by its inverse look alike."""
    return float(max(np.median(np.diff(frequency)), np.ptp(frequency) / _MOST_STEPS))


class Profile(NamedTuple):
    delay: Array  # (delays,) in seconds, there and back
    explained: Array  # (delays,) by how much an echo with that delay lowers Σ |Γ|²


def _summed(frequency: Array, values: Array, padding: int, lead: float) -> tuple[Array, Array]:
    """Delays over one period from -`lead`, `padding` to a resolution cell, and |Σ values exp(2πj f delay)| at each."""
    step = frequency_step(frequency)
    cell = np.round((frequency - frequency[0]) * (_CELLS / step)).astype(int)
    count = fft.next_fast_len(padding * (cell[-1] // _CELLS + 1))
    places = np.arange(count) - round(lead * step * count)
    gridded = np.zeros(_CELLS * count, dtype=complex)
    np.add.at(gridded, cell, values)
    return places / (step * count), np.abs(fft.ifft(gridded, norm="forward")[places])


def profile(frequency: Array, gamma: Array, fixed: bool) -> Profile:
    """|Σ Γ e*|² / Σ |e|² with e = exp(-2πj f delay). If a `fixed` reflection is fitted, both lose their means."""
    count = len(frequency)
    lead = 0.5 / (np.ptp(frequency) + frequency_step(frequency))  # a target may lie just before the reference plane
    delay, size = _summed(frequency, gamma - fixed * gamma.mean(), _PADDING, lead)
    norm = count - fixed * _summed(frequency, np.ones(count), _PADDING, lead)[1] ** 2 / count
    return Profile(delay, size**2 / np.where(norm > 1e-9 * count, norm, np.inf))


def window(frequency: Array) -> Array:
    """Kaiser's weights, whose sum is 1."""
    across = 2 * (frequency - frequency[0]) / np.ptp(frequency) - 1
    weights = special.i0(_KAISER * np.sqrt((1 - across**2).clip(0)))
    return np.asarray(weights / weights.sum())


def response(frequency: Array, gamma: Array, lead: float, drawn: bool = True) -> tuple[Array, Array]:
    """Delays from -`lead`, and the |Γ| of a lone echo at each: the profile in a window, and finer if it is `drawn`."""
    padding = int(np.clip(drawn * _MOST_DRAWN * frequency_step(frequency) / np.ptp(frequency), _PADDING, 8 * _PADDING))
    return _summed(frequency, gamma * window(frequency), padding, lead)


@dataclass(frozen=True, eq=False)
class Echo:
    frequency: Array  # (points,) rising
    parameters: Array
    residual: Array  # (points,) complex

    @property
    def band(self) -> float:
        return float(np.ptp(self.frequency))

    @property
    def delay(self) -> float:
        return float(self.parameters[SLOPE] / (2 * np.pi * self.band))

    @property
    def strength(self) -> float:
        return float(self.parameters[2])

    @property
    def cost(self) -> float:
        return float(abs2(self.residual).sum())

    @cached_property
    def _with_power_law(self) -> tuple[Array, Array]:
        """The change of φ and s, and the residual (points,), if the strength may curve as a power of f does.

        Every echo through the air curves so. That is no misfit of its phase, but would pass for one among many points.
        """
        x, tilt = across_band(self.frequency), self.parameters[3]
        echo, jacobian = echo_model(self.parameters, x)
        curve = x * x * (1 + x * (tilt - 2 * self.band / self.frequency.mean()) / 3) * np.exp(1j * np.angle(echo))
        jacobian = np.column_stack([jacobian, curve])
        change = _inverse(jacobian) @ _stacked(self.residual)
        return change[:2], self.residual - jacobian @ change

    @property
    def variance(self) -> float:
        """Of the real or the imaginary part of a residual."""
        return float(abs2(self._with_power_law[1]).sum()) / (2 * len(self.residual) - len(self.parameters) - 1)

    def covariance(self, noise: Array, added: Array, relative: Array) -> Array:
        """(2, 2) of φ and s. The arguments are (points,) standard deviations of each part of Γ.

        An error δ of Γ moves the parameters by Re(G δ), with G the pseudo-inverse of the model's Jacobian.

        - `noise` is independent from point to point. The residuals replace it if they show more, on the whole or in
          the ripples that come next to a slope: what misfit has such ripples has a slope as well, which the fit hides.
        - Errors that are `added` to Γ, and those `relative` to the echo, are smooth, with the correlation
          exp(-(Δx / length)² / 2). Each parameter gets the length that is worst for it, from one band up: errors that
          change faster leave ripples, and are counted by those.
        """
        x = across_band(self.frequency)
        echo, jacobian = echo_model(self.parameters, x)
        inverse = _inverse(jacobian)[:2]
        influence = inverse[:, : len(x)] - 1j * inverse[:, len(x) :]  # (2, points)

        independent = np.maximum(noise**2, max(self.variance, self._ripples().mean()))
        covariance = ((influence * independent) @ influence.conj().T).real + np.diag(self._with_power_law[0] ** 2)

        group = np.minimum(((x - x[0]) * _GROUPS).astype(int), _GROUPS - 1)
        apart = np.subtract.outer(*[np.arange(_GROUPS) / _GROUPS] * 2)
        for error in (added, relative * echo):
            summed = np.zeros((_GROUPS, 2), dtype=complex)
            np.add.at(summed, group, (influence * error).T)
            each = [(summed.conj() * (np.exp(-((apart / n) ** 2) / 2) @ summed)).real.sum(axis=0) for n in _LENGTHS]
            covariance += np.diag(np.max(each, axis=0))
        return np.asarray(covariance)

    def merged_variance(self, noise: Array, relative: Array) -> Array:
        """(2,) what a second echo that has merged with this one may add to the variances of φ and s.

        With the relative strength r, and a slope that differs by Δ < 2π, it moves φ by up to r and s by up to r Δ. All
        that shows of it is a bend: a factor 1 + q x² on the echo, with |q| = r Δ² / 2. Errors explain some bend, and
        so does a strength that follows a power of the frequency.
        """
        x, tilt = across_band(self.frequency), self.parameters[3]
        echo, jacobian = echo_model(self.parameters, x)
        inverse = _inverse(np.column_stack([jacobian, x * x * echo, 1j * x * x * echo]))[-2:]
        bend = complex(*inverse @ _stacked(self.residual)) - tilt * (tilt - self.band / self.frequency.mean()) / 2
        by_noise = _SURE_BEND**2 * max(np.mean(noise**2), np.median(self._ripples())) * (inverse**2).sum()
        excess = max(abs(bend) ** 2 - by_noise - np.mean(relative**2) / np.var(x * x), 0)
        return np.asarray(excess * (2 / _MERGED ** np.array([2, 1])) ** 2)

    def _ripples(self) -> Array:
        """The variance that noise would need to make each of the residual's slowest ripples."""
        count, echo = len(self.frequency), echo_model(self.parameters, across_band(self.frequency))[0]
        ripples = np.cos(np.pi * np.outer(_NEIGHBOURS[count > _NEIGHBOURS], np.linspace(0, 1, count)))
        sizes = abs2(ripples @ (self._with_power_law[1] * np.exp(-1j * np.angle(echo))))
        return np.asarray(sizes / (ripples**2).sum(axis=1) / 2)


def _inverse(jacobian: Array) -> Array:
    """(parameters, 2 points): the pseudo-inverse, for real parts followed by imaginary ones."""
    sizes = np.linalg.norm(stacked := _stacked(jacobian), axis=0) + 1e-300
    return np.asarray(np.linalg.pinv(stacked / sizes, rcond=1e-13) / sizes[:, None])


def across_band(frequency: Array) -> Array:
    return np.asarray((frequency - frequency.mean()) / np.ptp(frequency))


def _stacked(values: Array) -> Array:
    return np.concatenate([values.real, values.imag])


def echo_model(parameters: Array, x: Array) -> tuple[Array, Array]:
    """The echo (points,) without Γ0, and the derivatives (points, parameters) of Γ."""
    phase, slope, size, tilt = parameters[:4]
    turn, one = np.exp(1j * (phase - slope * x)), np.ones(len(x))
    echo = size * (1 + tilt * x) * turn
    columns = [1j * echo, -1j * x * echo, (1 + tilt * x) * turn, size * x * turn, one, 1j * one]
    return echo, np.column_stack(columns[: len(parameters)])


def _fitted(frequency: Array, gamma: Array, fixed: bool, delay: float) -> Echo:
    x, slope = across_band(frequency), 2 * np.pi * np.ptp(frequency) * delay
    linear = np.linalg.lstsq(np.column_stack([np.exp(-1j * slope * x), *[np.ones(len(x))] * fixed]), gamma)[0]

    def residual(parameters: Array) -> Array:
        return np.asarray(gamma - echo_model(parameters, x)[0] - complex(*parameters[4:]))

    start = np.array([np.angle(linear[0]), slope, abs(linear[0]), 0, *_stacked(linear[1:])])
    best = optimize.least_squares(
        lambda p: _stacked(residual(p)), start, lambda p: -_stacked(echo_model(p, x)[1]), method="lm", max_nfev=200
    ).x
    if best[2] < 0:
        best[PHASE], best[2] = best[PHASE] + np.pi, -best[2]
    return Echo(frequency, best, residual(best))


def echoes(frequency: Array, gamma: Array, fixed: bool) -> list[Echo]:
    """The fits that start from the highest peaks of the profile, the best first. `fixed` is whether Γ0 is fitted."""
    delay, explained = profile(frequency, gamma, fixed)
    padded = np.pad(explained, 1)
    peaks = np.flatnonzero((explained >= np.maximum(padded[:-2], padded[2:])) & (explained >= _LOW_PEAK * padded.max()))
    highest = peaks[np.argsort(-explained[peaks], kind="stable")[:_STARTS]]
    return sorted((_fitted(frequency, gamma, fixed, start) for start in delay[highest]), key=lambda echo: echo.cost)
