"""Turning a given junction to the plane of the standards, which an adapter or a cable may have moved."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.fitting.fit import ROUGH_LAWS, starting_laws
from sixport_daq.calibration.known.junction_prior import turning
from sixport_daq.calibration.known.problem import JunctionPrior, Problem
from sixport_daq.calibration.one_port.delays import before_delays
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.solver import ALTERNATIVE_MARGIN

_ANGLES = np.radians(np.arange(0, 360, 20))  # steps small enough for the fit to do the rest
_AFTER_TURNING = 0.3  # radians that the plane is then still uncertain by
_SAMPLE = 5  # frequencies that tell whether there is a turn at all
_LIKE_A_SWAP = np.radians(30)  # from half a turn, within which a short and an open may have changed places instead


def _turned(prior: JunctionPrior, angle: Array) -> JunctionPrior:
    """For Γ at the junction's plane = Γ exp(j angle), with an `angle` for each frequency."""
    transform = np.exp(1j * angle)[:, None, None, None] * np.diag([1, 0]) + np.diag([0, 1])
    pairs, mapping = tangent.carried(prior.pairs, transform)
    return JunctionPrior.of(pairs, mapping @ prior.covariance @ mapping.mT + turning(pairs, _AFTER_TURNING))


def aligned(problem: Problem, plane_known: bool, notes: list[str]) -> Problem:
    """A plane that is taken to be known is moved only if the standards leave no doubt."""
    loose = before_delays(problem)
    laws, frequencies = starting_laws(loose), len(problem.frequency)

    def costs(part: Problem) -> Array:
        assert part.junction_prior
        priors = (_turned(part.junction_prior, np.full(len(part.frequency), angle)) for angle in _ANGLES)
        return np.array([replace(part, junction_prior=prior).search(laws, ROUGH_LAWS).cost for prior in priors])

    if plane_known:
        some = loose.at(evenly(frequencies, _SAMPLE))
        as_given, turned = some.search(laws, ROUGH_LAWS).cost, costs(some)
        like_a_swap = (np.abs(_ANGLES[turned.argmin(axis=0)] - np.pi) < _LIKE_A_SWAP).all()
        if like_a_swap or np.mean(as_given - 2 * turned.min(axis=0)) < ALTERNATIVE_MARGIN:
            return problem
    angle = _ANGLES[costs(loose).argmin(axis=0)]
    if plane_known:
        degrees = np.angle(np.exp(1j * angle[frequencies // 2]), deg=True)
        notes.append(
            f"the standards show that Γ is turned by about {degrees:.0f}° on its way to the given junction's port, as "
            "by an adapter or a cable. That is allowed for."
        )
    assert problem.junction_prior
    return replace(problem, junction_prior=_turned(problem.junction_prior, angle))
