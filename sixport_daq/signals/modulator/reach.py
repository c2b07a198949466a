"""The part of a surface that can be inverted, the outputs that it reaches, and the controls for each."""

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.spatial import KDTree

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError, warn
from sixport_daq.signals.modulator.surface import Surface

_ANGLES = 1440
_LEAST_SLOPE = 0.03  # of that at the null: beyond it, much voltage and noise buy little output
_REVERSED = 0.1  # of the usual slope: so much the wrong way is a fold, and no noise on a flat part
_FOLD_PLACES, _SURE = 200, 4.0  # that are looked at; and the standard deviations that show a fold
_MARGIN = 0.998  # of the reach, for what lies between the angles
_CRAMPED = 0.08  # of the largest output: a reach below it is mostly lost
_CANDIDATES = 8  # nulls that are tried
_STEPS, _SETTLED = 30, 1e-7  # Newton's; and the share of the reach that may be left


def place_text(controls: Array) -> str:
    return f"I = {controls[0]:.4g} V, Q = {controls[1]:.4g} V"


def _cross(a: Array, b: Array) -> Array:
    return np.asarray((a.conj() * b).imag)


def _grown(good: Array, node: tuple[int, int]) -> tuple[slice, slice]:
    """A rectangle of good nodes around this one, whose sides move out in turn for as long as they can."""
    box, before = [node[0], node[0] + 1, node[1], node[1] + 1], None
    while box != before:
        before = box
        for side, step in enumerate((-1, 1, -1, 1)):
            wider = [end + step * (place == side) for place, end in enumerate(box)]
            if 0 <= wider[side] <= len(good) and good[wider[0] : wider[1], wider[2] : wider[3]].all():
                box = wider
    return slice(*box[:2]), slice(*box[2:])


def _outline(table: Array) -> Array:
    """Once round its edge, and back to the start."""
    return np.concatenate([table[:-1, 0], table[-1, :-1], table[:0:-1, -1], table[0, ::-1]])


def _radii(edge: Array) -> Array:
    """(angles,): where a ray from zero first meets the edge. All are 0 unless the edge goes round zero."""
    if abs(np.angle(edge[1:] * edge[:-1].conj()).sum()) < np.pi:
        return np.zeros(_ANGLES)
    rays = np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)[:, None]
    sides = _cross(rays, edge)
    ray, piece = np.nonzero((sides[:, :-1] < 0) != (sides[:, 1:] < 0))
    radius = _cross(edge[piece], edge[piece + 1]) / _cross(rays[ray, 0], edge[piece + 1] - edge[piece])
    np.minimum.at(radii := np.full(_ANGLES, np.inf), ray[radius > 0], radius[radius > 0])
    return radii


def _fold(surface: Surface, places: Array) -> Array | None:
    """The surest of the places where the surface runs backwards. None if it may just swing between coarse points."""
    if surface.leap or not len(places := places[:: len(places) // _FOLD_PLACES + 1]):
        return None
    steps = 1e-4 * (surface.high - surface.low)
    by_i, by_q, here = surface(places, (1, 0)), surface(places, (0, 1)), surface.errors(places)[0]
    of_i, of_q = (
        abs2(surface.errors(places + step)[0] - here).sum(axis=1) / step.sum() ** 2 for step in np.diag(steps)
    )
    sigmas = np.abs(_cross(by_i, by_q)) / np.sqrt((of_i * abs2(by_q) + of_q * abs2(by_i)) / 2)
    return np.asarray(places[sigmas.argmax()]) if sigmas.max() > _SURE else None


class Reach:
    """Around the null, where the output is zero and so the carrier is suppressed. `limits` are the DAC's volts."""

    def __init__(self, surface: Surface, name: str, limits: tuple[float, float] = (-np.inf, np.inf)) -> None:
        self._surface = surface
        low, high = np.maximum(surface.low, limits[0]), np.minimum(surface.high, limits[1])
        if (low >= high).any():
            raise InputError(f"the DAC's range lies outside the controls of {name}. Check both.")
        nodes = []
        for own, *ends in zip(surface.nodes.T, low, high, strict=True):
            first, last = np.interp(ends, own, ranks := np.arange(len(own)))
            nodes.append(np.interp(np.linspace(first, last, len(own)), ranks, own))
        grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).clip(low, high)
        table, by_i, by_q = (surface(grid, order) for order in ((0, 0), (1, 0), (0, 1)))
        # About the Jacobian's smaller singular value, with its determinant's sign, which changes at a fold.
        by_i, by_q = by_i * np.ptp(nodes[0]), by_q * np.ptp(nodes[1])
        slope, size = _cross(by_i, by_q) / np.sqrt(abs2(by_i) + abs2(by_q) + 1e-300), np.abs(table)
        dips = np.argwhere(size == minimum_filter(size, 5))
        found = []
        for i, q in dips[np.argsort(size[*dips.T])][:_CANDIDATES]:
            box = _grown(slope * slope[i, q] > _LEAST_SLOPE * slope[i, q] ** 2, (i, q))
            found.append((_radii(_outline(table[box])), box, (i, q)))
        self._radii, box, null = max(found, key=lambda one: one[0].min())
        slope *= np.sign(slope[null])
        fold = _fold(surface, grid[slope < -_REVERSED * np.abs(slope).mean()])
        if not self._radii.any():
            limited = (low > surface.low).any() or (high < surface.high).any()
            raise InputError(f"{name} {_no_null(grid, size, null, fold is not None, limited)}")
        self.table, self._grid = table[box], grid[box].reshape(-1, 2)
        self.low, self.high, self.radius = self._grid[0], self._grid[-1], float(self._radii.min())
        self._tree = KDTree(self.table.reshape(-1, 1).view(float))
        self.null = self.controls(np.zeros(1, dtype=complex))[0]
        if self.radius < _CRAMPED * np.abs(self.table).max():
            warn(
                f"{name} only just reaches zero, at {place_text(self.null)}, so little of its output can be used. "
                "Widen the controls' range beyond that point, if the diodes and the DAC allow."
            )
        if fold is not None:
            warn(
                f"{name} folds over: around {place_text(fold)}, its output runs back over itself. Only "
                f"I from {self.low[0]:.4g} to {self.high[0]:.4g} V and Q from {self.low[1]:.4g} to "
                f"{self.high[1]:.4g} V are used."
            )

    def gain(self, waveform: Array) -> complex:
        """The largest with which every sample is within reach. Its phase is free, as the carrier's is arbitrary."""
        angle = np.floor(np.angle(waveform) / (2 * np.pi) * _ANGLES).astype(int) % _ANGLES
        np.maximum.at(peaks := np.zeros(_ANGLES), angle, np.abs(waveform))
        radii = np.minimum(self._radii, np.roll(self._radii, -1))  # of each sector between two angles
        excess = np.array([(peaks / np.roll(radii, -turn)).max() for turn in range(_ANGLES)])
        return complex(_MARGIN / excess.min() * np.exp(2j * np.pi * excess.argmin() / _ANGLES))

    def controls(self, wanted: Array) -> Array:
        """(samples, 2), by Newton's method from the nearest node."""
        controls = self._grid[self._tree.query(wanted[:, None].view(float))[1]]
        left = np.arange(len(wanted))
        for _ in range(_STEPS):
            miss = wanted[left] - self._surface(controls[left])
            far = np.abs(miss) > _SETTLED * self.radius
            if not len(left := left[far]):
                break
            by_i, by_q = (self._surface(controls[left], order) for order in ((1, 0), (0, 1)))
            step = np.column_stack([_cross(miss[far], by_q), _cross(by_i, miss[far])]) / _cross(by_i, by_q)[:, None]
            controls[left] = (controls[left] + step).clip(self.low, self.high)
        return np.asarray(controls)


def _no_null(grid: Array, size: Array, nearest: tuple[int, int], is_folded: bool, limited: bool) -> str:
    """Why no part of it goes round zero."""
    where, depth = place_text(grid[nearest]), 20 * np.log10(size.max() / max(size[nearest], 1e-9 * size.max()))
    lost = f"so the carrier cannot be suppressed. It comes nearest at {where}, {depth:.0f} dB below its largest output."
    beyond = [
        f"{'higher' if place else 'lower'} {name}"
        for name, place in zip("IQ", nearest, strict=True)
        if place in (0, len(size) - 1)
    ]
    if not beyond:
        cause = "folds over" if is_folded else "is flat"
        return f"{cause} before it encloses zero, {lost} Check that the two controls move it in different directions."
    if limited:
        return f"cannot reach zero within the DAC's range, {lost} It needs {' and '.join(beyond)}."
    return (
        f"cannot reach zero, {lost} Measure on to {' and '.join(beyond)}. If the diodes go no further, match them "
        "better, or lessen the leak from the oscillator to the output."
    )
