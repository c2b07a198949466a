"""The uncertainty of a calibration's junction and laws, by source."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, chunks

_WORTH_FORMING = 32  # rows at one frequency
_ROWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Covariance:
    """The junction is in the coordinates of `tangent`. Modes are independent errors of unit variance."""

    junction: Array  # (frequencies, coordinates, coordinates), from the noise during calibration, and from any priors
    cross: Array  # (frequencies, coordinates, law parameters)
    laws: Array  # (law parameters, law parameters)
    junction_modes: Array  # (frequencies, coordinates, modes), from the standards and the model
    law_modes: Array  # (law parameters, modes)
    definition_share: Array  # (modes,) the share of each mode's variance that is a standard's definition
    model_share: Array  # (modes,) and that is the model's; the rest is the connectors'

    @classmethod
    def unrelated(cls, junction: Array, laws: Array) -> "Covariance":
        """With no tie between the two, and no modes."""
        cross, none = np.zeros((*junction.shape[:2], len(laws))), np.zeros(0)
        return cls(junction, cross, laws, junction[..., :0], laws[:, :0], none, none)

    @cached_property
    def shares(self) -> dict[str, Array]:
        """(modes,) for each part of the budget that modes belong to."""
        rest = 1 - self.definition_share - self.model_share
        return {"standards": self.definition_share, "connectors": rest, "model": self.model_share}

    @cached_property
    def parts(self) -> tuple[str, ...]:
        """Those of the budget that it adds to. The first is from the noise."""
        return ("calibration", *(name for name, share in self.shares.items() if share.any()))

    def through_detectors(self, frequency_index: Array, slopes: Array, influence: Array) -> dict[str, Array]:
        """What these errors add to one port's budget, as (numbers, numbers, rows) by part. `frequency_index` rises.

        With S = `slopes` (detectors, size, rows), the derivatives of r by each detector's coordinates and law, and each
        part's covariance C of those, the part is G E Gᵀ with E = S C Sᵀ. Only half of the symmetric E is worked out.
        """
        count, size, _ = slopes.shape
        bounds = [0, *((frequency_index[1:] != frequency_index[:-1]).nonzero()[0] + 1), len(frequency_index)]
        if len(frequency_index) < _WORTH_FORMING * (len(bounds) - 2):
            return self._row_by_row(frequency_index, slopes, influence)
        errors = np.empty((count, count, len(self.parts), len(frequency_index)))
        for rows in map(slice, bounds, bounds[1:]):
            s = slopes[..., rows]
            for i, block in enumerate(self._blocks(frequency_index[rows.start])[:count]):
                half = (block @ s[i]).reshape(-1, len(self.parts), size, s.shape[2])[: count - i]
                errors[i, i:, :, rows] = errors[i:, i, :, rows] = np.einsum("jpkn,jkn->jpn", half, s[i:])
        parts = np.einsum("pajn,bjn->pabn", np.einsum("ain,ijpn->pajn", influence, errors), influence)
        return dict(zip(self.parts, parts, strict=True))

    def _row_by_row(self, frequency_index: Array, slopes: Array, influence: Array) -> dict[str, Array]:
        """The same without forming C, which takes long for each frequency."""
        parts = np.empty((len(self.parts), len(influence), len(influence), len(frequency_index)))
        for rows in chunks(len(frequency_index), _ROWS_AT_ONCE):
            m = self.in_order(np.einsum("ain,ikn->naik", influence[..., rows], slopes[..., rows]))
            found, finite = self.through(frequency_index[rows], m), np.isfinite(m).all(axis=(1, 2))
            parts[..., rows] = np.where(finite, [found[name].transpose(1, 2, 0) for name in self.parts], np.nan)
        return dict(zip(self.parts, parts, strict=True))

    def through(self, frequency_index: Array, slopes: Array) -> dict[str, Array]:
        """M C Mᵀ by part, for any `slopes` M (points, numbers, coordinates + law parameters)."""
        own, of_laws = np.split(np.nan_to_num(slopes), [self.junction.shape[1]], axis=2)
        tie = own @ self.cross[frequency_index] @ of_laws.mT
        noise = own @ self.junction[frequency_index] @ own.mT + tie + tie.mT
        noise += np.tensordot(of_laws, self.laws, 1) @ of_laws.mT  # one product for all points, where @ makes one each
        m = own @ self.junction_modes[frequency_index] + np.tensordot(of_laws, self.law_modes, 1)
        return {"calibration": noise} | {name: m * share @ m.mT for name, share in self.shares.items()}

    def in_order(self, slopes: Array) -> Array:
        """(..., detectors, size) as (..., coordinates + law parameters), with zeros for any further detectors."""
        ordered = np.zeros((*slopes.shape[:-2], self._by_detector.size))
        ordered[..., self._by_detector[: slopes.shape[-2]]] = slopes
        return ordered

    def _blocks(self, frequency_index: int) -> list[Array]:
        """The covariance at one frequency, for each detector i: its block with every detector from i on, part by part.

        Each is (later detectors x parts x size, size), where a detector has its coordinates, and then its law.
        """
        if (last := self._last.get(frequency_index)) is None:  # a sweep stays near one frequency for many points
            self._last.clear()
            last = self._last[frequency_index] = [*map(self._by_part(frequency_index).take, self._places)]
        return last

    def whole(self, frequency_index: int) -> Array:
        """(detectors x size, detectors x size) for all parts together."""
        order = self._by_detector.ravel()
        return np.asarray(self._by_part(frequency_index).sum(axis=0)[np.ix_(order, order)])

    @cached_property
    def _last(self) -> dict[int, list[Array]]:
        return {}

    def _by_part(self, frequency_index: int) -> Array:
        """(parts, all, all) of the junction's coordinates followed by all laws' parameters.

        noise      = [[junction, cross], [crossᵀ, laws]]
        each other = Σ modes share m mᵀ      m (all,) is a mode of the junction and the laws
        """
        modes, own = np.concatenate([self.junction_modes[frequency_index], self.law_modes]), self.junction.shape[-1]
        c = np.empty((len(self.parts), len(modes), len(modes)))
        c[0, :own, :own], c[0, :own, own:] = self.junction[frequency_index], self.cross[frequency_index]
        c[0, own:, :own], c[0, own:, own:] = self.cross[frequency_index].T, self.laws
        for part, name in zip(c[1:], self.parts[1:], strict=True):
            share = self.shares[name]
            its = modes.T[share != 0]
            np.matmul(its.T * share[share != 0], its, out=part)
        return c

    @cached_property
    def _places(self) -> list[Array]:
        """Those of the `blocks` in `_by_part`, flattened: (part x all + row) x all + column."""
        order = self._by_detector
        starts = (order[:, None] + order.size * np.arange(len(self.parts))[:, None]) * order.size
        return [np.add.outer(starts[i:].ravel(), own) for i, own in enumerate(order)]

    @cached_property
    def _by_detector(self) -> Array:
        """(detectors, size): places among the junction's coordinates followed by all laws' parameters."""
        size = self.junction.shape[-1]
        parts = np.split(np.arange(size + len(self.laws)), [size])
        return np.hstack([part.reshape(size // tangent.EACH, -1) for part in parts])

    def total(self) -> tuple[Array, Array, Array]:
        """`junction`, `cross` and `laws` for all sources together."""
        return (
            self.junction + self.junction_modes @ self.junction_modes.mT,
            self.cross + self.junction_modes @ self.law_modes.T,
            self.laws + self.law_modes @ self.law_modes.T,
        )

    def _with_modes(self, chosen: Array) -> "Covariance":
        parts = ("junction_modes", "law_modes", "definition_share", "model_share")
        return replace(self, **{name: getattr(self, name)[..., chosen] for name in parts})

    def folded(self, chosen: Array) -> "Covariance":
        """With the `chosen` (modes,) added to `junction`, `cross` and `laws`."""
        junction, cross, laws = self._with_modes(chosen).total()
        return replace(self._with_modes(~chosen), junction=junction, cross=cross, laws=laws)

    def with_law(self, slopes: Array, size: int) -> "Covariance":
        """With one more law of `size` parameters, the first of which follow the others' by `slopes`.

        With M = [I; slopes; 0], of shape (parameters + size, parameters), the laws' covariance C becomes M C Mᵀ.
        """
        mapping = np.vstack([np.eye(len(self.laws)), np.pad(slopes, ((0, size - len(slopes)), (0, 0)))])
        laws = mapping @ self.laws @ mapping.T
        return replace(self, cross=self.cross @ mapping.T, laws=laws, law_modes=mapping @ self.law_modes)

    def mapped(self, mapping: Array) -> "Covariance":
        """In other coordinates of the junction."""
        junction = mapping @ self.junction @ mapping.mT
        return replace(
            self, junction=junction, cross=mapping @ self.cross, junction_modes=mapping @ self.junction_modes
        )
