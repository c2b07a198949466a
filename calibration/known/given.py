"""What a user may know of the junction and the detectors without reading any standard.

A junction's S-parameters or typed constants become a Gaussian prior on A-H. Each thing that is not known, x with the
uncertainty u, moves the `tangent` coordinates by d = u ∂(coordinates)/∂x. The covariance is Σ d dᵀ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2, outer
from sixport_daq.core.errors import InputError
from sixport_daq.core.interpolate import Resampler, check_inside
from sixport_daq.core.model import REFERENCE, Junction, in_gauge, to_forms

MISMATCH = 0.06  # of each detector's Re Γ and Im Γ, which neither S-parameters nor curves show
_OTHER_BUILD = 0.05  # of Re and Im of each S-parameter, by which two builds of one board may differ

_SMALL = 1e-6  # for derivatives
_ON_A_CIRCLE = 0.1  # the least singular value of the four unit forms, below which two values of Γ fit alike
_TURN = np.diag([1j, 0])  # pairs @ this is the change as Γ turns by one radian


@dataclass(frozen=True, eq=False)
class GivenJunction:
    """Either `s` or `pairs`. Uncertainties are those of each real and each imaginary part."""

    name: str  # for messages
    frequency: Array | None  # (points,) rising; None for constants that state none, which have one point
    s: Array | None = None  # (points, 6, 6) at 50 Ω: generator, DUT, D3, D4, D5, D6
    s_uncertainty: Array | None = None  # (6, 6); large for an entry that was not measured, and is given as 0
    pairs: Array | None = None  # (points, 4, 2)
    pair_uncertainty: float = 0.0  # relative to the larger of each pair
    notes: tuple[str, ...] = ()  # what was assumed
    plane_uncertainty: float = 0.0  # radians by which the way to the DUT may turn Γ, as in a design that was built
    port_2: "GivenJunction | None" = None  # a dual six-port's other junction, if it is given too

    def on_each(self, ports: int) -> tuple["GivenJunction", ...]:
        """One that serves two ports was measured on at most one of them."""
        if self.port_2:
            return self, self.port_2
        if ports > 1 and self.s_uncertainty is not None:
            return (replace(self, s_uncertainty=np.maximum(self.s_uncertainty, _OTHER_BUILD)),) * ports
        return (self,) * ports

    @property
    def assumed(self) -> str:
        if self.s is None:
            return f"constants that are right within {self.pair_uncertainty:g}"
        return f"detectors with a return loss of about {-20 * np.log10(np.sqrt(2) * MISMATCH):.0f} dB"


@dataclass(frozen=True, eq=False)
class GivenCurves:
    """Each detector's reading against the power at its input."""

    name: str  # for messages
    power: Array  # (rows,) W; 0 for a dark reading
    values: Array  # (rows, detectors) in `unit`, NaN where a detector has none
    unit: str  # "V" or "W"
    frequency: Array  # (rows,) Hz, NaN if not stated
    shared: bool = False  # one curve, such as a data sheet's, stands for all four detectors

    def for_detectors(self, count: int) -> "GivenCurves":
        """Four curves that serve eight detectors are no longer each one's own."""
        times = count // self.values.shape[1]
        return replace(self, values=np.tile(self.values, times), shared=self.shared or times > 1)

    def beside(self, other: "GivenCurves") -> "GivenCurves":
        """These for port 1's detectors, and the `other` for port 2's."""
        if other.unit != self.unit:
            raise InputError(f"{self.name} is in {self.unit}, and {other.name} in {other.unit}. Give both in one kind.")
        rows, detectors = self.values.shape
        values = np.full((rows + len(other.values), 2 * detectors), np.nan)
        values[:rows, :detectors], values[rows:, detectors:] = self.values, other.values
        power, frequency = np.append(self.power, other.power), np.append(self.frequency, other.frequency)
        return GivenCurves(
            f"{self.name} and {other.name}", power, values, self.unit, frequency, self.shared or other.shared
        )


@dataclass(frozen=True, eq=False)
class Given:
    junction: GivenJunction | None = None
    curves: GivenCurves | None = None


def _from_s(given: GivenJunction, s: Array) -> tuple[Array, Array]:
    assert given.s_uncertainty is not None
    pairs, uncertainty = in_gauge(Junction.from_s_matrix(s).pairs), given.s_uncertainty

    def changed() -> Iterator[tuple[Junction, float]]:
        for part, entry in product((1, 1j), np.eye(36).reshape(36, 6, 6)):
            yield Junction.from_s_matrix(s + _SMALL * part * entry), float((uncertainty * entry).sum())
        for part, detector in product((1, 1j), np.eye(4)):
            yield Junction.from_s_matrix(s, _SMALL * part * detector), MISMATCH

    covariance = sum(outer(tangent.deviation(pairs, other.pairs) * u / _SMALL) for other, u in changed())
    # With matched detectors the paths between them do nothing, so those that were not measured count through both.
    between = MISMATCH * np.sqrt(2 * (uncertainty[2:, 2:] ** 2).sum(axis=1))
    return pairs, covariance + _each_pair(np.broadcast_to(between, (len(pairs), 4)))


def _each_pair(size: Array) -> Array:
    """The covariance if each part of each pair has an error of `size` (frequencies, 4) times the pair's length.

    Such an error moves the pair by g = 2 Re(along) and w = across.
    """
    return _relative((size[..., None] * [2, 1, 1]).reshape(len(size), tangent.SIZE))


def _relative(sizes: Array) -> Array:
    """For independent errors of these `sizes` (frequencies, 12), with each gain taken relative to the reference's."""
    modes = sizes[..., None] * np.eye(tangent.SIZE)
    modes[:, tangent.GAIN :: tangent.EACH] -= modes[:, [tangent.EACH * REFERENCE + tangent.GAIN]]
    return np.asarray(modes @ modes.mT)


def junction_prior(given: GivenJunction, frequency: Array, gain_uncertainty: float) -> tuple[Array, Array]:
    """The pairs (frequencies, 4, 2) and their covariance (frequencies, 12, 12). Each gain's uncertainty is in ln P."""
    if given.frequency is not None:
        check_inside(given.frequency, frequency, given.name, "Stay inside it, or give the junction over a wider band.")
    if given.s is not None:
        assert given.frequency is not None
        pairs, covariance = _from_s(given, Resampler(given.frequency, given.s, given.name)(frequency))
    else:
        assert given.pairs is not None
        pairs = np.broadcast_to(in_gauge(given.pairs), (len(frequency), 4, 2)).copy()
        covariance = _each_pair(given.pair_uncertainty * np.sqrt(abs2(pairs).max(axis=-1) / abs2(pairs).sum(axis=-1)))
    gains = np.tile([gain_uncertainty, 0, 0], (len(pairs), 4))
    return pairs, covariance + _relative(gains) + turning(pairs, given.plane_uncertainty)


def turning(pairs: Array, radians: Array | float) -> Array:
    """The covariance that a reference plane gives, which may turn Γ by so many `radians`: one, or (detectors, 1)."""
    return outer(tangent.direction(pairs, radians * pairs @ _TURN))


def on_one_circle(pairs: Array) -> bool:
    """Whether all four q-points do, at every frequency, as those of probes on a line."""
    forms = to_forms(pairs)
    sizes = np.linalg.svd(forms / np.linalg.norm(forms, axis=-1, keepdims=True), compute_uv=False)
    return bool((sizes[:, -1] < _ON_A_CIRCLE).all())
