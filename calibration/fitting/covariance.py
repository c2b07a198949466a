"""The uncertainty of the fitted junction and laws, by source.

The fit treats a standard's error as new at each frequency. A real one persists, so it does not average away in the
shared laws. Here it is propagated as such: half of its variance as a fixed offset, half as turning with the standard.
What the model lacks persists too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sixport_daq.calibration.fitting.normal import Normal, invert
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.model import tangent
from sixport_daq.core.arrays import Array, as_matrix

_CONNECTOR = 0.003  # the most scatter that is put down to connections
_AT_ONCE = 64  # frequencies; all at once would take more memory than the fit


@dataclass(frozen=True, eq=False)
class Covariance:
    """The junction is in the coordinates of `tangent`. Modes are independent errors of unit variance."""

    junction: Array  # (frequencies, 12, 12), from the noise during calibration
    cross: Array  # (frequencies, 12, law parameters)
    laws: Array  # (law parameters, law parameters)
    junction_modes: Array  # (frequencies, 12, modes), from the standards and the model
    law_modes: Array  # (law parameters, modes)
    definition_share: Array  # (modes,) the share of each mode's variance that is a standard's definition
    model_share: Array  # (modes,) and that is the model's; the rest is the connectors'

    @cached_property
    def shares(self) -> Array:
        """(modes, 3): definition, connectors and model."""
        return np.column_stack([self.definition_share, 1 - self.definition_share - self.model_share, self.model_share])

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
            self.model_share,
        )


def _standard_errors(problem: Problem) -> tuple[Array, Array, Array]:
    """For an error of one spread in each known standard's Re Γ and Im Γ: its place in a block (errors,), its shapes
    over frequency (frequencies, errors, modes), and the modes' `definition_share`.
    """
    places = np.flatnonzero(problem.known[problem.loose])
    standards = problem.loose[places]
    columns = (tangent.SIZE + 2 * places[:, None] + np.arange(2)).ravel()
    shapes = np.zeros((len(problem.frequency), len(columns), 2 * len(columns)))
    for place, standard in enumerate(standards):
        turning = as_matrix(np.exp(1j * np.angle(problem.defined[:, standard])))
        # A learnt spread is itself uncertain.
        size = np.sqrt((_doubt(problem) if problem.spread[standard] > problem.stated_spread[standard] else 1) / 2)
        shapes[:, 2 * place : 2 * place + 2, 4 * place : 4 * place + 2] = size * np.eye(2)
        shapes[:, 2 * place : 2 * place + 2, 4 * place + 2 : 4 * place + 4] = size * turning
    share = np.repeat(np.clip(1 - (connection_spread(problem) / problem.spread[standards]) ** 2, 0, 1), 4)
    return columns, shapes, share


def _effects(normal: Normal, local: Array, coupling: Array, columns: Array, some: slice) -> tuple[Array, Array]:
    """What the persistent errors do at `some` frequencies: the standards' errors first, and then each cell's lack.

    That is their effect on the junction with the laws held (frequencies, 12, errors), and their pull on the laws
    (frequencies, law parameters, errors).
    """
    local, coupling = local[some, : tangent.SIZE], coupling[some]
    on_junction, pull = local[..., columns], coupling[:, columns].mT
    if not normal.trial.state.lack:
        return on_junction, pull
    size, count = normal.lack_size[some], len(local)
    on_block = normal.jacobian[some].mT @ (normal.cells.information[some, :, :4] * size[..., None, :])
    on_block = on_block.transpose(0, 2, 1, 3).reshape(count, local.shape[2], -1)
    direct = (normal.cells.cross[some] * size[..., None]).reshape(count, on_block.shape[2], -1).mT
    return np.dstack([on_junction, local @ on_block]), np.dstack([pull, coupling.mT @ on_block - direct])


def _doubt(problem: Problem) -> float:
    """The allowance on a variance that was learnt from one frequency's worth of spare equations.

    It is about what Student's distribution adds to the 95 % ellipse.
    """
    return 1 + 4 / max(float(np.median(problem.redundancy)), 4)


def connection_spread(problem: Problem) -> float:
    """The scatter of one connection. A small unexplained scatter is the connectors', a large one the standards'."""
    extra = max(problem.roughness.standards**2 - problem.stated_spread.min() ** 2, 0)
    return float(np.sqrt(problem.repeatability**2 + extra * _CONNECTOR**2 / (extra + _CONNECTOR**2)))


def propagate(normal: Normal, excess: Array) -> tuple[Covariance, Array, Array]:
    """The covariance; the part of its `junction` that is new at each frequency; and each fitted standard's RMS
    uncertainty (frequencies, standards).

    `excess` (frequencies,), at least 1, scales the junction's variance where the residuals exceed what is expected.
    """
    problem, state, reduced = normal.trial.problem, normal.trial.state, normal.reduced()
    count = len(problem.frequency)
    local, shared = invert(normal.blocks), invert(reduced.matrix + state.prior.precision)
    follows = reduced.coupling[:, : tangent.SIZE]

    variance = np.diagonal(local, axis1=1, axis2=2) + (reduced.coupling @ shared * reduced.coupling).sum(axis=-1)
    found = np.zeros(problem.defined.shape)
    summed = variance[:, tangent.SIZE :].reshape(count, -1, 2).sum(axis=-1)
    found[:, problem.loose] = np.sqrt(np.abs(summed)) * problem.spread[problem.loose]

    columns, shapes, share = _standard_errors(problem)
    effects, ties, mode_pull, pull_squared, known = [], [], 0.0, 0.0, len(columns)
    for some in (slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE)):
        on_junction, pull = _effects(normal, local, reduced.coupling, columns, some)
        effects.append(on_junction)
        ties.append(-on_junction @ pull.mT @ shared)
        pull_squared += np.tensordot(pull, pull, axes=((0, 2), (0, 2)))
        by_standards = np.tensordot(pull[..., :known], shapes[some], axes=((0, 2), (0, 1)))
        mode_pull += np.hstack([by_standards, np.sqrt(_doubt(problem)) * pull[..., known:].sum(axis=0)])
    on_junction, tie = np.concatenate(effects), np.concatenate(ties)
    own_modes = np.dstack([on_junction[..., :known] @ shapes, np.sqrt(_doubt(problem)) * on_junction[..., known:]])
    lacks = on_junction.shape[2] - known
    share, model_share = np.append(share, np.zeros(lacks)), np.append(np.zeros(len(share)), np.ones(lacks))

    # The noise's part is what the fit's covariance holds beyond these errors.
    law_noise = shared - shared @ pull_squared @ shared
    cross = tie + follows @ law_noise
    white = local[:, : tangent.SIZE, : tangent.SIZE] - on_junction @ on_junction.mT
    least = float(excess.min())
    junction = least * (white + cross @ follows.mT + follows @ tie.mT)
    junction += (excess - least)[:, None, None] * local[:, : tangent.SIZE, : tangent.SIZE]
    law_modes = shared @ mode_pull
    modes = own_modes + follows @ law_modes
    covariance = Covariance(junction, least * cross, least * law_noise, modes, law_modes, share, model_share)
    free = np.diag(tangent.free_coordinates(problem.zero_c).astype(float))
    return covariance.mapped(free), least * free @ white @ free, found
