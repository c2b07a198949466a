"""What each cell's rows say of its four responses and of the laws, with the rows summed away.

In a row the responses change by u0 + z u1, where z rises with the signal. The cost of a change u of a cell, and λ of
the laws, is

    cost - 2 pull·u + u·information·u - 2 u·cross·λ - 2 law_side·λ + λ·laws·λ

u is u0 alone (width 4), or u0 and then u1 (width 8).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array, apply, outer


@dataclass(frozen=True, eq=False)
class Cells:
    information: Array  # (frequencies, standards, width, width)
    pull: Array  # (frequencies, standards, width)
    cross: Array  # (frequencies, standards, width, law parameters)
    laws: Array  # (law parameters, law parameters)
    law_side: Array  # (law parameters,)
    cost: Array  # (frequencies, standards)

    @property
    def width(self) -> int:
        return int(self.pull.shape[-1])

    def _on_laws(self, u: Array) -> Array:
        return np.asarray(u.ravel() @ self.cross.reshape(u.size, -1))

    def without(self, u: Array) -> "Cells":
        """As if the change `u`, which the responses hold now, had not been made."""
        push = apply(self.information, u)
        cost = self.cost + ((2 * self.pull + push) * u).sum(axis=-1)
        return replace(self, pull=self.pull + push, law_side=self.law_side - self._on_laws(u), cost=cost)

    def loosened(self, covariance: Array) -> tuple["Cells", Array]:
        """With an unknown change of this `covariance` integrated out; also that change's covariance given the rows."""
        damping = np.linalg.inv(np.eye(self.width) + self.information @ covariance)
        posterior = covariance @ damping
        best, size = apply(posterior, self.pull), len(self.laws)
        information = damping @ self.information
        laws = self.laws - self.cross.reshape(best.size, size).T @ (posterior @ self.cross).reshape(best.size, size)
        cells = Cells(
            (information + information.mT) / 2,
            apply(damping, self.pull),
            damping @ self.cross,
            laws,
            self.law_side + self._on_laws(best),
            self.cost - (best * self.pull).sum(axis=-1),
        )
        return cells, posterior

    def seen_by(self, jacobian: Array) -> Array:
        """(frequencies, unknowns, law parameters): the tie to the laws of unknowns that move u0 by `jacobian`."""
        flat = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1])
        return np.asarray(-flat.mT @ self.cross[:, :, :4].reshape(*flat.shape[:2], -1))


def sum_rows(problem: Problem, residual: Array, projector: Array, gain: Array, slopes: list[Array]) -> Cells:
    """`gain` (rows, width) is how each residual falls with u; `slopes`, how each detector's rises with its law."""
    (rows, size), width = slopes[0].shape, gain.shape[1]
    bounds = np.concatenate([[0], np.cumsum(problem.rows_in_cell)])
    summer = csr_array((np.ones(rows), np.arange(rows), bounds), shape=(problem.defined.size, rows))
    laws, cross = np.empty((4, size, 4, size)), np.empty((problem.defined.size, width, 4, size))
    for j in range(4):
        for i in range(width):
            summer.data = gain[:, i] * projector[:, i % 4, j]
            cross[:, i, j] = summer @ slopes[j]
        for i in range(j + 1):
            laws[i, :, j] = slopes[i].T @ (projector[:, i, j, None] * slopes[j])
            laws[j, :, i] = laws[i, :, j].T
    copies = width // 4
    return Cells(
        problem.per_cell(np.tile(projector, (copies, copies)) * outer(gain)),
        problem.per_cell(gain * np.tile(residual, copies)),
        cross.reshape(*problem.defined.shape, width, 4 * size),
        laws.reshape(4 * size, 4 * size),
        -np.concatenate([residual[:, i] @ slopes[i] for i in range(4)]),
        problem.per_cell((residual**2).sum(axis=1)),
    )
