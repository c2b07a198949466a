"""The uncertainty of the fitted junction and laws, by source.

The fit treats a standard's error as new at each frequency. A real one persists, so it does not average away in the
shared laws. Here it is propagated as such: half of its variance as a fixed offset, half as turning with the standard.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sixport_daq.calibration import tangent
from sixport_daq.calibration.normal import Normal, invert
from sixport_daq.core.arrays import Array, as_matrix


@dataclass(frozen=True, eq=False)
class Covariance:
    """The junction is in the coordinates of `tangent`. Modes are independent errors of unit variance."""

    junction: Array  # (frequencies, 12, 12), from the noise during calibration
    cross: Array  # (frequencies, 12, law parameters)
    laws: Array  # (law parameters, law parameters)
    junction_modes: Array  # (frequencies, 12, modes), from the standards
    law_modes: Array  # (law parameters, modes)
    definition_share: Array  # (modes,) the share of each mode's variance that is not the connector's

    def at(self, index: int) -> tuple[Array, Array]:
        """The noise's covariance and the modes at one frequency, detector by detector: its junction part, then its law.

        Their shapes are (4, size, 4 x size) and (4, size, modes).
        """
        order, size = self._by_detector, len(self._by_detector) // 4
        noise = np.block([[self.junction[index], self.cross[index]], [self.cross[index].T, self.laws]])
        modes = np.concatenate([self.junction_modes[index], self.law_modes])
        return noise[order].take(order, axis=1).reshape(4, size, 4 * size), modes[order].reshape(
            4, size, modes.shape[1]
        )

    @cached_property
    def _by_detector(self) -> Array:
        places = np.arange(tangent.SIZE + len(self.laws))
        return np.hstack([part.reshape(4, -1) for part in np.split(places, [tangent.SIZE])]).ravel()

    def total(self) -> tuple[Array, Array, Array]:
        """`junction`, `cross` and `laws` for all sources together."""
        return (
            self.junction + self.junction_modes @ self.junction_modes.mT,
            self.cross + self.junction_modes @ self.law_modes.T,
            self.laws + self.law_modes @ self.law_modes.T,
        )

    def mapped(self, mapping: Array) -> "Covariance":
        """In other coordinates of the junction."""
        return Covariance(
            mapping @ self.junction @ mapping.mT,
            mapping @ self.cross,
            self.laws,
            mapping @ self.junction_modes,
            self.law_modes,
            self.definition_share,
        )


def propagate(normal: Normal, excess: float) -> tuple[Covariance, Array]:
    """The covariance, and each fitted standard's RMS uncertainty (frequencies, standards).

    `excess` (at least 1) scales the noise's part, for a fit whose residuals exceed the noise.
    """
    problem, state, reduced = normal.trial.problem, normal.trial.state, normal.reduced()
    count = len(problem.frequency)
    local, shared = invert(normal.blocks), invert(reduced.matrix + state.prior.precision)
    follows = reduced.coupling[:, : tangent.SIZE]

    variance = np.diagonal(local, axis1=1, axis2=2) + (reduced.coupling @ shared * reduced.coupling).sum(axis=-1)
    found = np.zeros(problem.defined.shape)
    summed = variance[:, tangent.SIZE :].reshape(count, -1, 2).sum(axis=-1)
    found[:, problem.loose] = np.sqrt(np.abs(summed)) * problem.spread[problem.loose]

    places = np.flatnonzero(problem.known[problem.loose])
    standards = problem.loose[places]
    columns = (tangent.SIZE + 2 * places[:, None] + np.arange(2)).ravel()
    # What an error of one spread in each definition does to its own block, and to the laws.
    on_junction = local[:, : tangent.SIZE, columns]
    on_laws = shared @ reduced.coupling[:, columns].mT
    law_noise = shared - np.tensordot(on_laws, on_laws, axes=((0, 2), (0, 2)))
    tie = -on_junction @ on_laws.mT
    cross = tie + follows @ law_noise
    junction = local[:, : tangent.SIZE, : tangent.SIZE] - on_junction @ on_junction.mT
    junction = junction + cross @ follows.mT + follows @ tie.mT

    shapes = np.zeros((count, len(columns), 2 * len(columns)))
    for place, standard in enumerate(standards):
        turning = as_matrix(np.exp(1j * np.angle(problem.defined[:, standard])))
        shapes[:, 2 * place : 2 * place + 2, 4 * place : 4 * place + 2] = np.eye(2) / np.sqrt(2)
        shapes[:, 2 * place : 2 * place + 2, 4 * place + 2 : 4 * place + 4] = turning / np.sqrt(2)
    law_modes = np.tensordot(on_laws, shapes, axes=((0, 2), (0, 1)))
    share = np.repeat((problem.uncertainty[standards] / problem.spread[standards]) ** 2, 4)
    covariance = Covariance(
        excess * junction,
        excess * cross,
        excess * law_noise,
        on_junction @ shapes + follows @ law_modes,
        law_modes,
        share,
    )
    free = np.diag(tangent.free_coordinates(problem.zero_c).astype(float))
    return covariance.mapped(free), found
