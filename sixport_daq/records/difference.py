"""Two corrections' difference as numbers y, with their covariance C and the way in which each cause would move them.

At each frequency that both have, the numbers are

    q   g - ln P(v), for each channel at a few readings v, as a law's scale and the gain g mean nothing alone
    w   the rest of each channel's `tangent` coordinates
    c   Re and Im of a feed's constants

A cable may turn the junction by any angle. So the old one is first turned onto the new, and that angle is added to y
along its direction, which makes y linear in the cable's length.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag, expm

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.fitting.law_drift import AMOUNTS, drift_directions
from sixport_daq.calibration.known.source import SOURCE, same_level
from sixport_daq.calibration.stored.record import Record
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2, as_matrix, as_xy, evenly
from sixport_daq.core.curve import to_powers, to_readings
from sixport_daq.core.feed import in_other_waves
from sixport_daq.core.media import guide_frequency
from sixport_daq.core.tangent import BILINEAR, PHASE

_SHARES = np.array([1, 0.5, 0.2, 0.08])  # of a detector's mean power over the Smith chart's rim, at which q is taken
_EACH = len(_SHARES) + 2  # numbers of a channel
_MOST_FREQUENCIES = 41
_STEP = 1e-6  # of a numerical derivative
_HARMONIC = 2  # errors that both share turn against the junction by about so many times the angle of Γ


def unwrapped(angle: Array, frequency: Array) -> Array:
    """An angle that should be in proportion to the frequency. Whole turns are added only where its slope is sure."""
    angle = np.unwrap(angle)
    if len(angle) < 4:
        return angle
    (_, intercept), covariance = np.polyfit(frequency / frequency.max(), angle, 1, cov=True)
    return np.asarray(angle - 2 * np.pi * np.round(intercept / (2 * np.pi)) * (covariance[1, 1] < 0.1))


def _usual_readings(record: Record, place: int) -> Array:
    """(shares, detectors) at one frequency. They are ones that were read, as a law is less sure between those."""
    correction, lit = record.correction, record.readings
    powers = record.findings.incident[place] * abs2(correction.pairs[place]).sum(axis=-1) * _SHARES[:, None]
    wanted = to_readings(correction.laws, powers, correction.frequency[[place] * len(_SHARES)])
    here = np.isclose(lit.frequency, correction.frequency[place], rtol=1e-9) & ~lit.dark
    if not len(seen := lit.values[here & np.isfinite(lit.values).all(axis=1)]):
        return wanted
    return np.take_along_axis(seen, np.abs(seen - wanted[:, None]).argmin(axis=1), axis=0)


class Difference:
    """`y` is (frequencies, numbers), and directions are (frequencies, numbers, amounts).

    `counted` is the share of each part's variance that does not cancel between the two.
    """

    def __init__(self, old: Correction, record: Record, counted: Mapping[str, float]) -> None:
        new = record.correction
        frequency, *places = np.intersect1d(old.frequency, new.frequency, return_indices=True)
        self.frequency, then, now = (one[evenly(len(frequency), _MOST_FREQUENCIES)] for one in (frequency, *places))
        self.guide_frequency, self.ports = guide_frequency(self.frequency, new.cutoff), new.ports
        self.steady = bool(old.source and new.source and same_level(old.source.levels[0], new.source.levels[0]))
        before, self._pairs = (
            (one.channel_pairs if self.steady else one.pairs)[at] for one, at in ((old, then), (new, now))
        )
        self.port_of = np.arange(count := before.shape[1]) // (count // new.ports)
        # (numbers, coordinates): how the numbers follow the junction
        self._by_junction = np.kron(np.eye(count), block_diag(np.ones((len(_SHARES), 1)), np.eye(2)))

        self.angle = self._angle(before)
        turn = expm(self.angle[..., None, None] * BILINEAR[PHASE])
        along = (tangent.carried(before, turn[:, self.port_of])[0].conj() * self._pairs).sum(axis=-1)
        turned, mapping = tangent.carried(before, turn[:, self.port_of] * np.exp(1j * np.angle(along))[..., None, None])

        readings = np.vstack([_usual_readings(record, place) for place in now])
        offsets = np.array([one.offset - other.offset for one, other in zip(new.laws, old.laws, strict=True)])
        q_old, by_old = self._of_laws(old, readings - offsets * old.laws[0].has_offset)
        q_new, by_new = self._of_laws(new, readings)
        self.y = tangent.deviation(turned, self._pairs) @ self._by_junction.T + q_new - q_old

        self._constants = np.zeros((len(then), 0, 3), dtype=complex)
        factor, states = self._constants, []
        if old.feed and new.feed:
            states, self._constants = [*map(old.feed.states.index, new.feed.states)], new.feed.constants[now]
            factor = in_other_waves(np.ones_like(self._constants), *turn.swapaxes(0, 1))
            moved = self._constants - factor * old.feed.constants[then][:, states]
            self.y = np.hstack([self.y, as_xy(moved).reshape(len(then), -1)])
        common = self.gain(slice(None))[..., 0]
        self.unturned = self.y = self.y - common * (common * self.y).sum(axis=1, keepdims=True) / common[0].sum()
        self.y = self.y + sum(self.cable(port)[..., PHASE] * self.angle[:, [port]] for port in range(self.ports))

        parts = [
            old.covariance.through(then, self._slopes(old, mapping, by_old, factor, states)),
            new.covariance.through(
                now, self._slopes(new, np.eye(mapping.shape[1]), by_new, np.ones_like(factor), range(len(states)))
            ),
        ]
        loosened = (_HARMONIC * 2 * np.abs(self.angle).max(axis=1))[:, None, None] ** 2
        self.covariance = sum(
            np.minimum(counted.get(name, 1) + loosened, 1) * part for one in parts for name, part in one.items()
        )
        drift = self._padded(by_new @ block_diag(*map(drift_directions, new.laws)))
        self.of_laws = drift.reshape(*self.y.shape, -1, AMOUNTS)  # the last two: detectors, and `law_drift`'s amounts

    def _angle(self, before: Array) -> Array:
        """(frequencies, ports): the a of PHASE by which the q-points have turned, on average."""
        now, then = (one[..., 0] * one[..., 1].conj() / abs2(one).sum(axis=-1) for one in (self._pairs, before))
        turns = np.angle((now * then.conj()).reshape(len(now), self.ports, -1).sum(axis=-1))
        return np.column_stack([unwrapped(one, self.guide_frequency) / 2 for one in turns.T])

    def _of_laws(self, correction: Correction, readings: Array) -> tuple[Array, Array]:
        """-ln P in the places of q, and its slopes (frequencies, numbers, law parameters)."""
        count, laws = len(self.frequency), len(correction.laws)
        curves = to_powers(correction.laws, readings, self.frequency.repeat(len(_SHARES)))[0]
        power = np.abs(curves.power)
        slopes = (curves.sensitivity() * (curves.sigma / power)[..., None]).reshape(laws, count, len(_SHARES), -1)
        q = np.zeros((count, len(self.port_of), _EACH))
        by_laws = np.zeros((*q.shape, laws, slopes.shape[-1]))
        for detector in range(laws):
            q[:, detector, : len(_SHARES)] = -np.log(power[detector]).reshape(count, -1)
            by_laws[:, detector, : len(_SHARES), detector] = -slopes[detector]
        return q.reshape(count, -1), by_laws.reshape(count, q[0].size, -1)

    def _slopes(
        self, correction: Correction, mapping: Array, by_laws: Array, factor: Array, states: "list[int] | range"
    ) -> Array:
        """(frequencies, numbers, all that its covariance has). Its feed's `states` count with this `factor`."""
        junction, own = correction.covariance.junction.shape[1], mapping.shape[-1]
        slopes = np.zeros((*self.y.shape, junction + by_laws.shape[2]))
        slopes[:, : by_laws.shape[1], :own], slopes[:, : by_laws.shape[1], junction:] = (
            self._by_junction @ mapping,
            by_laws,
        )
        for place, constant in np.ndindex(factor.shape[1:]):
            row, column = by_laws.shape[1] + 2 * (3 * place + constant), own + 2 * (3 * states[place] + constant)
            slopes[:, row : row + 2, column : column + 2] = as_matrix(factor[:, place, constant])
        return slopes

    def _padded(self, directions: Array) -> Array:
        """With zeros for the feed's numbers."""
        directions = np.broadcast_to(directions, (len(self.y), *directions.shape[-2:]))
        return np.pad(directions, ((0, 0), (0, self.y.shape[1] - directions.shape[1]), (0, 0)))

    def cable(self, port: int) -> Array:
        """Those of BILINEAR."""
        directions = self._padded(self._by_junction @ tangent.cable_directions(self._pairs, self.port_of == port))
        for place, generator in enumerate(BILINEAR if self._constants.size else ()):
            maps = (np.eye(2) + _STEP * generator * (one == port) for one in range(2))
            slope = (in_other_waves(self._constants, *maps) - self._constants) / _STEP
            directions[:, len(self._by_junction) :, place] = as_xy(slope).reshape(len(slope), -1)
        return directions

    def gain(self, channels: Array | slice | list[int]) -> Array:
        """That of these channels together. For all of them it is the incident power's, which no calibration fixes."""
        return self._padded(self._by_junction[:, tangent.GAIN :: tangent.EACH][:, channels].sum(axis=1, keepdims=True))

    def source(self) -> Array:
        return -self.gain([SOURCE])

    def junction(self, port: int) -> Array:
        return self._padded(self._by_junction[:, (self.port_of == port).repeat(tangent.EACH)])

    def feed(self) -> Array:
        return self._padded(np.eye(self.y.shape[1])[:, len(self._by_junction) :])
