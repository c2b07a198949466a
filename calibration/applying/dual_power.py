"""The incident power on a dual six-port, and how it follows the errors that move S.

In each state the wave into port 1 has the power b, and that into port 2 has b |g|². A device's is port 1's, in the
state that drives it hardest. A sensor's is the mean over the states, as its readings are. With y for its logarithm,

    dy = Σ states D·dr  +  c·d(inputs)

where D is how b follows the state's own residuals. The inputs follow the residuals by the solution's influence.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sixport_daq.calibration.applying.power import OWN, Scale, Sensing, incident_errors
from sixport_daq.core.arrays import Array, abs2, apply, as_xy
from sixport_daq.core.feed import DELTA, OF_DUT, detector_waves, g_slopes, port_waves, power_slopes

if TYPE_CHECKING:
    from sixport_daq.calibration.applying.two_port import Linearised, Observations


class IncidentWave:
    """Its numbers are Re S11, Im S11 and y. `w` is as in the solver, and `count` (points, states) counts the rows."""

    def __init__(self, given: "Observations", solution: "Linearised", w: Array, count: Array, scale: Scale) -> None:
        self._given, self._solution, self._w, self._scale = given, solution, w, scale
        inputs, (points, states) = solution.inputs, w.shape
        port = scale.port if isinstance(scale, Sensing) else 0
        a = port_waves(inputs)[1][..., port]
        summed = np.nan_to_num(solution.gain[..., 0] / given.weight[..., 0]) * abs2(a)  # (points, states), of all rows
        if not isinstance(scale, Sensing):
            strongest = np.arange(states) == np.nan_to_num(summed / count).argmax(axis=1)[:, None]
            summed, count = summed * strongest, count * strongest
        self.log = np.log(summed.sum(axis=1) / count.sum(axis=1))
        share = (summed / summed.sum(axis=1, keepdims=True))[..., None]

        # D = e / (e·e), with e = b R / σ, both whitened. c is packed as `power_slopes` packs it.
        e, white = solution.gain * abs2(detector_waves(given.pairs, inputs)), given.whitening
        weighted = e if white is None else apply(white.mT @ white, e)
        direct = np.nan_to_num(share * weighted / (weighted * e).sum(axis=-1, keepdims=True))
        c = -np.einsum("nki,nkia->nka", direct * solution.gain, power_slopes(given.pairs, inputs))
        c = np.nan_to_num(c + port * 2 * share * (g_slopes(inputs) / a[..., None]).conj())
        self._by_delta = as_xy(c[..., DELTA] * w).reshape(points, -1)
        by_x = np.hstack([as_xy(c[..., OF_DUT].sum(axis=1) @ given.free).reshape(points, -1), self._by_delta])

        # How the numbers follow the residuals that are left once b has adjusted, and those as they were.
        self._outcome = np.hstack([solution.influence[:, :2], by_x[:, None] @ solution.influence])[..., : 8 * states]
        by_state = self._outcome.reshape(points, 3, states, 8)
        self._influence = np.einsum("naki,nkij->nakj", by_state, np.nan_to_num(solution.projector))
        self._influence[:, OWN] += direct
        # y with the solution held, in the form of one residual for each state
        self.as_residual = replace(solution, projector=direct[:, :, None], slopes=-c[:, :, None])

    def slopes(self, frequency: Array, of_r: Array, direct: Array) -> tuple[Array, Array]:
        """The numbers' M (points, 3, coordinates + law parameters) from the solver's S, and what is kept of y's."""
        m = self._outcome @ np.nan_to_num(of_r)
        m[:, OWN], kept = self._scale.referred(frequency, m[:, OWN] + np.nan_to_num(direct).sum(axis=1))
        return m, kept

    def errors(
        self,
        of_powers: dict[str, Array],
        of_delta: dict[str, Array],
        per_drift: Array,
        of_calibration: dict[str, Array],
    ) -> Array:
        """As `Incident.errors`, from the variances of r and of δ, and the calibration's parts (points, 3, 3)."""

        def from_powers(variance: Array) -> Array:
            return np.asarray(
                np.einsum("naki,nki,nbki->abn", self._influence, np.nan_to_num(variance), self._influence)
            )

        parts = {name: from_powers(variance) for name, variance in of_powers.items()}
        if (d := self._given.hum) is not None:
            moved = np.einsum("naki,nki->nak", self._influence, np.nan_to_num(d))
            parts["noise"] += np.einsum("nak,nbk->abn", moved, moved) - from_powers(d**2)
        m = self._outcome @ np.nan_to_num(self._solution.jacobian[:, : self._outcome.shape[2], -self._w.shape[1] * 2 :])
        m[:, OWN] -= self._by_delta
        of_states = np.einsum("nak,nk,nbk->abn", m, np.repeat(sum(of_delta.values()) / self._w**2, 2, axis=1), m)
        parts["calibration"] = of_states + np.sum(list(of_calibration.values()), axis=0).transpose(1, 2, 0)
        return incident_errors(parts, from_powers(per_drift))
