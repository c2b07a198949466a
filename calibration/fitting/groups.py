"""What each group's rows say of its responses and of the laws, with the rows summed away.

Let a row's responses R change by u0 + t u1, and the laws by δθ. To second order, Σ r² over a group is then

    cost - 2 pull·u + u·information·u - 2 u·cross·δθ - 2 law_side·δθ + δθ·laws·δθ

u is u0 alone or u0 and then u1, so its `width` is one or two times the channels.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array, apply, outer


@dataclass(frozen=True, eq=False)
class Groups:
    information: Array  # (frequencies, groups, width, width)
    pull: Array  # (frequencies, groups, width)
    cross: Array  # (frequencies, groups, width, law parameters)
    laws: Array  # (law parameters, law parameters), for all groups together
    law_side: Array  # (law parameters,)
    cost: Array  # (frequencies, groups)

    def _on_laws(self, u: Array) -> Array:
        return np.asarray(u.ravel() @ self.cross.reshape(u.size, -1))

    def without(self, u: Array) -> "Groups":
        """As if the change `u`, which the responses hold now, had not been made."""
        push = apply(self.information, u)
        cost = self.cost + ((2 * self.pull + push) * u).sum(axis=-1)
        return replace(self, pull=self.pull + push, law_side=self.law_side - self._on_laws(u), cost=cost)

    def noisier(self, factor: float) -> "Groups":
        """As if every σ were so many times larger."""
        return self if factor == 1 else Groups(*(part / factor**2 for part in vars(self).values()))

    def loosened(self, size: Array) -> tuple["Groups", Array]:
        """With an unknown change integrated out, whose entries are independent and of this `size` (like `pull`).

        With H the information and Z = diag(size²), H becomes (1 + H Z)⁻¹ H. The change's covariance given the rows,
        Z (1 + H Z)⁻¹, is returned too.
        """
        variance, count = size**2, len(self.laws)
        damping = np.linalg.inv(np.eye(size.shape[-1]) + self.information * variance[..., None, :])
        posterior = variance[..., None] * damping
        best, information = apply(posterior, self.pull), damping @ self.information
        cross = damping @ self.cross
        laws = self.laws - self.cross.reshape(-1, count).T @ (variance[..., None] * cross).reshape(-1, count)
        groups = Groups(
            (information + information.mT) / 2,
            apply(damping, self.pull),
            cross,
            laws,
            self.law_side + self._on_laws(best),
            self.cost - (best * self.pull).sum(axis=-1),
        )
        return groups, posterior

    def seen_by(self, jacobian: Array) -> Array:
        """(frequencies, unknowns, law parameters): the tie to the laws of unknowns that move u0 by `jacobian`."""
        flat = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1])
        return np.asarray(-flat.mT @ self.cross[:, :, : jacobian.shape[2]].reshape(*flat.shape[:2], -1))


def sum_rows(problem: Problem, r: Array, projector: Array, gain: Array, slopes: Array) -> Groups:
    """With r changing by  projector (slopes δθ - gain u).

    `r` is (rows, channels), `gain` (rows, width), and `slopes` (detectors, rows, a law's parameters).
    """
    (count, rows, size), width, channels = slopes.shape, gain.shape[1], r.shape[1]
    bounds = np.concatenate([[0], np.cumsum(problem.rows_in_group)])
    summer = csr_array((np.ones(rows), np.arange(rows), bounds), shape=(len(bounds) - 1, rows))
    laws, cross = np.empty((count, size, count, size)), np.empty((len(bounds) - 1, width, count, size))
    for j in range(count):
        for i in range(width):
            summer.data = gain[:, i] * projector[:, i % channels, j]
            cross[:, i, j] = summer @ slopes[j]
        for i in range(j + 1):
            laws[i, :, j] = slopes[i].T @ (projector[:, i, j, None] * slopes[j])
            laws[j, :, i] = laws[i, :, j].T
    terms = width // channels
    return Groups(
        problem.per_group(np.tile(projector, (terms, terms)) * outer(gain)),
        problem.per_group(gain * np.tile(r, terms)),
        cross.reshape(*problem.shape, width, count * size),
        laws.reshape(count * size, count * size),
        -np.concatenate([r[:, i] @ slopes[i] for i in range(count)]),
        problem.per_group((r**2).sum(axis=1)),
    )
