"""A steady source in a measurement: the prior on the incident power, widened by the drift that the readings show.

The four detectors alone see the source's power changed by δ, with the variance v. Where the δ² / v of a point, of its
load or of all points are larger than chance allows, the prior's variance grows by what brings their mean to 1.
"""

from dataclasses import dataclass

import numpy as np

from sixport_daq.calibration.applying.budget import Solved
from sixport_daq.calibration.applying.drift import excess_variance
from sixport_daq.calibration.known.source import SOURCE, SOURCE_NOISE, same_level
from sixport_daq.core.arrays import Array, group_sum

CHANGED = 0.12  # of ln P; a source that has moved further says nothing, and the incident power is left free
_TOLERANCE, _DEVIATIONS = 1.0, 2.0  # δ² / v that counts as chance: its mean, and so many standard deviations of χ²
ACTIVE = 1.1  # |Γ| from which a solution may be the mirror image of a passive load at a higher level


@dataclass(frozen=True, eq=False)
class Source:
    """At the first setting the source reads 1, and at the others what the calibration's readings showed."""

    pairs: Array  # (frequencies, 1, 2)
    levels: Array  # (settings,) dBm, or one NaN if none was stated
    log_power: Array  # (settings,)
    by_laws: Array  # (settings, law parameters): how `log_power` follows the laws
    scatter: Array  # (settings,) of ln P from one load to the next

    def setting(self, level: Array) -> Array:
        """(rows,) each level's place among the settings, or -1. One that is not stated is taken for the first."""
        same = same_level(level[:, None], self.levels)
        return np.where(same.any(axis=1), same.argmax(axis=1), np.where(np.isnan(level + self.levels[0]), 0, -1))

    def usual(self, drift: float) -> tuple[float, float]:
        """Its power at the first setting, and the sum of the variances that `appended` gives that."""
        power, parts = self.appended(np.empty((0, 1)), {}, np.zeros(1, dtype=int), drift)
        return power.item(), sum(part.item() for part in parts.values())

    def appended(
        self, power: Array, variances: dict[str, Array], setting: Array, drift: Array | float
    ) -> tuple[Array, dict[str, Array]]:
        """The (detectors, rows) powers and their variances by part, with the source's as one more channel."""
        offered = np.exp(self.log_power[setting])
        own = {"noise": SOURCE_NOISE**2, "readout": 0.0, "model": self.scatter[setting] ** 2, "drift": drift}
        parts = {name: np.vstack([variances.get(name, 0 * power), part * offered**2]) for name, part in own.items()}
        return np.vstack([power, offered]), parts


def level_influence(forms: Array, power: Array, sigma: Array, gamma: Array) -> Array:
    """(channels, rows) dδ/dr, for `forms` (channels, 4, rows), and `power` and `sigma` (channels, rows).

    With e the source's channel and J = dr/d(b, Γ), Γ and b cannot take up u = (1 - J J⁺) e. So δ = -(u·r / u·e) σ / P.
    """
    x, y, one, forms = gamma.real, gamma.imag, np.ones(len(gamma)), forms / sigma[:, None]
    moves = np.array([[one, x, y, x * x + y * y], [0 * x, one, 0 * x, 2 * x], [0 * x, 0 * x, one, 2 * y]])
    basis = np.linalg.qr(np.nan_to_num(np.einsum("ikn,akn->nia", forms, moves)))[0]  # of J (rows, channels, 3)
    u = np.eye(len(forms))[SOURCE] - np.einsum("nia,na->ni", basis, basis[:, SOURCE])
    return np.asarray(-u.T / np.maximum(u[:, SOURCE], 1e-12) * (sigma / power)[SOURCE])


def source_drift(rows: Solved, point: Array, load: Array) -> Array:
    """(rows,) the variance that the prior lacks; infinite where it is to be left out. `load` (points,) numbers them.

    A point's change of level is c = Σ w c_row, with w ∝ 1 / (noise + rest), and should have the variance
    Σ w² noise + Σ w rest. The result is the largest excess of c² over that: in the point, in its load, or in all loads.
    """
    change, noise, rest = np.nan_to_num(rows.level.T, posinf=0)
    weight = np.divide(1, noise + rest, out=np.zeros(len(noise)), where=noise > 0)
    total = group_sum(point, weight, len(load))
    weight /= total[point] + 1e-300
    change, noise, rest = (
        group_sum(point, part, len(load)) for part in (weight * change, weight**2 * noise, weight * rest)
    )

    def shown(group: Array, counted: Array) -> Array:
        square, stated, groups = change[counted] ** 2, (noise + rest)[counted], group.max() + 1
        count = np.maximum(np.bincount(group[counted], minlength=groups), 1)
        limit = _TOLERANCE + _DEVIATIONS * np.sqrt(2 / count)
        return np.asarray(
            excess_variance(square, stated, np.ones(len(square)), group[counted], limit, 2 * CHANGED)[group]
        )

    variance = np.maximum(shown(np.arange(len(load)), total > 0), shown(load, total > 0))
    moved = variance > CHANGED**2
    # A few loads at another level say nothing of the rest.
    variance = np.maximum(variance, shown(0 * load, (total > 0) & (~moved | (moved.mean() > 0.5))))
    return np.where((variance > CHANGED**2)[point] | (np.abs(rows.gamma) > ACTIVE), np.inf, variance[point])
