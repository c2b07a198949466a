"""What a careful engineer would write instead, from the same readings. It uses none of the product's fitting.

Dark offsets come off, each detector's law is fitted to the level sweeps, and at each frequency the linear calibration

    Γ = Σ (c + j s) P / Σ β P,    with β = 1 for the reference detector

gives its eleven constants by least squares (Hoer 1975). Wild readings are kept out of both fits.
"""

import numpy as np
from scipy.interpolate import BSpline

INTERVALS = (
    1,
    3,
    8,
    20,
    40,
)  # of the laws' splines; the benchmark takes the one that does best, as nobody could without the truth
_REFERENCE, _WILD = 1, 5.0


def _signals(readings, kind):
    """(rows, 4) of the lit rows."""
    lit = readings[~readings.dark]
    if kind == "log":
        return lit.values
    offsets = {name: np.median(readings.values[readings.dark & (readings.load == name)], 0) for name in {*lit.load}}
    return lit.values - np.array([offsets[name] for name in lit.load])


def _law(signal, level, kind, intervals):
    """ln P as a cubic spline of ln v, or of v for a log amplifier. Both are (sweeps, levels), and P is the level.

    Each sweep's unknown share of the source drops out with its weighted mean.
    """
    floor = np.abs(signal).max() / 3000
    variable = (lambda v: v) if kind == "log" else (lambda v: np.log(np.maximum(v, floor)))
    low, high = np.quantile(variable(signal), [0.003, 0.997])  # wild readings may lie far beyond
    knots = low + (high - low) * np.arange(-3, intervals + 4) / intervals

    def terms(v):
        inside = np.clip(x := variable(v), low, high)
        basis = BSpline(knots, np.eye(intervals + 3), 3)
        return (basis(inside) + basis(inside, 1) * (x - inside)[..., None])[..., 1:]  # straight beyond the ends

    weight = np.ones(signal.shape) if kind == "log" else (signal > floor) / (1 + (100 * floor / (signal + 1e-30)) ** 2)
    table = np.concatenate([terms(signal), level[..., None] * np.log(10) / 10], axis=-1)
    for _ in range(3):
        share = weight / (weight.sum(axis=1, keepdims=True) + 1e-30)
        rows = (table - np.einsum("sl,slk->sk", share, table)[:, None]) * np.sqrt(weight)[..., None]
        fitted = np.linalg.lstsq(rows[..., :-1].reshape(-1, intervals + 2), rows[..., -1].ravel())[0]
        misfit = np.abs(rows[..., :-1] @ fitted - rows[..., -1])
        weight = weight * (misfit <= _WILD * 1.5 * np.median(misfit[weight > 0]))
    if kind == "log":
        return lambda v: np.exp(terms(v) @ fitted)
    return lambda v: np.exp(terms(v) @ fitted) * np.minimum(v / floor, 1)  # proportional below the floor


class Careful:
    def __init__(self, readings, kit, kind, intervals):
        lit = readings[~readings.dark]
        names, self._frequency, self._kind = [*dict.fromkeys(lit.load)], np.unique(lit.frequency), kind
        order = np.lexsort((-lit.level, lit.frequency, [names.index(name) for name in lit.load]))
        shape = (len(names), len(self._frequency), -1)
        signal, level = _signals(readings, kind)[order].reshape(*shape, 4), lit.level[order].reshape(shape)
        sweeps = signal.reshape(-1, level.shape[-1], 4), level.reshape(-1, level.shape[-1])
        self._laws = (
            None if kind == "power" else [_law(sweeps[0][..., i], sweeps[1], kind, intervals) for i in range(4)]
        )
        p = np.median(self._ratios(signal[:, :, :3]), axis=2).swapaxes(0, 1)  # (frequencies, standards, 4)
        gamma = np.array([kit.gamma(name, self._frequency) for name in names]).T[..., None]
        others, none = np.delete(p, _REFERENCE, axis=-1), np.zeros(p.shape)
        matrix = np.block([[p, none, -gamma.real * others], [none, p, -gamma.imag * others]])
        self._constants = (
            np.linalg.pinv(np.nan_to_num(matrix).clip(-1e9, 1e9)) @ np.concatenate([gamma.real, gamma.imag], axis=1)
        )[..., 0]

    def _ratios(self, signal):
        power = np.stack([law(signal[..., i]) for i, law in enumerate(self._laws)], -1) if self._laws else signal
        return power / power[..., [_REFERENCE]]

    def gamma(self, readings):
        """Of each lit row, which must be at one of the calibration's frequencies."""
        p = self._ratios(_signals(readings, self._kind))
        k = self._constants[np.searchsorted(self._frequency, readings.frequency[~readings.dark] - 1)]
        return ((k[:, :4] + 1j * k[:, 4:8]) * p).sum(1) / (np.insert(k[:, 8:], _REFERENCE, 1, axis=1) * p).sum(1)
