"""A modulator's output over its two controls: measured, or predicted from its junction and diodes."""

import os
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.spatial import ConvexHull

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.units import Quantity, parse_frequency
from sixport_daq.files.characteristics import read_characteristic, read_reflections, write_characteristic
from sixport_daq.files.networks import Touchstone, as_path
from sixport_daq.files.storage import PathLike
from sixport_daq.files.touchstone import read_touchstone
from sixport_daq.signals.modulator.reach import place_text
from sixport_daq.signals.modulator.surface import Surface, levels_of

IDEAL = "ideal"
_LEAST_LEVELS, _MOST_POINTS = 6, 100_000
_LEAST_FILL = 0.75  # of the rectangle of the controls
_LEAST_WIDTH = 0.02  # of the outputs across their longest direction, over their spread along it
_OUTLIER = 6.0  # times the RMS that the median residual implies
_WILD = 5.0  # times the distance from the middle within which most outputs lie
_PREDICTED_LEVELS = 41  # at most
_MOST_REFLECTION = 1.05  # a passive load's, with an analyser's error
_GRID = "Measure a grid of at least 15 × 15 points, with I and Q set independently."


class Characteristic:
    """The complex `output` (points,), in any unit, at the `controls` (points, 2) of I and Q in volts."""

    controls: Array
    output: Array

    def __init__(self, controls: ArrayLike, output: ArrayLike, *, name: str = "the characteristic") -> None:
        self._name, self._lines, self._metadata = name, np.empty(0, dtype=int), dict[str, Any]()
        try:
            self.output = np.array(output, dtype=complex).ravel()
            self.controls = np.array(controls, dtype=float)
            is_sound = self.controls.shape[-1:] == (2,) and self.controls.size == 2 * self.output.size > 0
        except (TypeError, ValueError):
            is_sound = False
        if not (is_sound and np.isfinite(self.controls).all() and np.isfinite(self.output).all()):
            raise InputError(f"{name} must be finite numbers: controls (points, 2), and a complex output for each.")
        self.controls = self.controls.reshape(-1, 2)
        if len(self.output) > _MOST_POINTS:
            raise InputError(f"{name} has more than {_MOST_POINTS:,} points. Average them, or take fewer.")

    @classmethod
    def read(cls, path: PathLike) -> "Characteristic":
        """From a table with the columns `control I (V)`, `control Q (V)`, `re` and `im`."""
        controls, output, lines, metadata = read_characteristic(path)
        made = cls(controls, output, name=str(path))
        made._lines, made._metadata = lines, metadata
        return made

    @classmethod
    def predict(
        cls,
        junction: Touchstone,
        reflections: PathLike | tuple[ArrayLike, ArrayLike],
        frequency: Quantity | None = None,
        *,
        wiring: str = "I,I,Q,Q",
    ) -> "Characteristic":
        """S21 of a six-port `junction`, or of "ideal", whose ports 3 to 6 end in diodes that `wiring` names.

        `reflections` is a table, or volts (levels,) and Γ: (levels,) for diodes that are alike, or (levels, 4).
        """
        s, (volts, gamma) = _matrix(junction, frequency), _reflections(reflections)
        if sorted(letters := [one for one in str(wiring).upper() if one not in ", "]) != [*"IIQQ"]:
            raise InputError(f"the wiring {wiring!r} must give I or Q for ports 3 to 6, two of each, like I,Q,I,Q.")
        ranks = np.linspace(0, len(volts) - 1, min(len(volts), _PREDICTED_LEVELS))
        levels = np.interp(ranks, np.arange(len(volts)), volts)
        controls = np.stack(np.meshgrid(levels, levels, indexing="ij"), axis=-1).reshape(-1, 2)
        curve = CubicSpline(volts, gamma)
        ends = np.column_stack([curve(controls[:, "IQ".index(one)])[:, k] for k, one in enumerate(letters)])
        # The waves to the diodes are b = S_d1 + S_dd Γ b, and the output is S_21 + S_2d Γ b.
        waves = np.linalg.solve(np.eye(4) - s[2:, 2:] * ends[:, None], s[None, 2:, :1])[..., 0]
        made = cls(controls, s[1, 0] + (ends * waves) @ s[1, 2:], name="the predicted characteristic")
        made._metadata = {"predicted": True}
        return made

    def __repr__(self) -> str:
        return f"<Characteristic of {len(self.output)} points>"

    def save(self, path: PathLike) -> None:
        """As .csv."""
        write_characteristic(path, self.controls, self.output, self._metadata)

    def _point(self, number: int) -> str:
        line = f", line {self._lines[number]}" if len(self._lines) else ""
        return f"{self._name}{line}: the point at {place_text(self.controls[number])}"

    def _check(self) -> None:
        name, counts = self._name, [len(levels_of(column)) for column in self.controls.T]
        if min(counts) < _LEAST_LEVELS or (points := len(np.unique(self.controls, axis=0))) < _LEAST_LEVELS**2:
            has = f"{counts[0]} levels of I and {counts[1]} of Q" if min(counts) < _LEAST_LEVELS else f"{points} points"
            raise InputError(f"{name} is too coarse: {has} do not show how it bends. {_GRID}")
        if ConvexHull(self.controls / np.ptp(self.controls, axis=0), qhull_options="QJ").volume < _LEAST_FILL:
            raise InputError(f"{name} leaves out much of the rectangle that its controls span. {_GRID}")
        centred = self.output - self.output.mean()
        far = np.abs(self.output - complex(np.median(self.output.real), np.median(self.output.imag)))
        if far.max() > _WILD * np.quantile(far, 0.95) > 0:
            raise InputError(f"{self._point(int(far.argmax()))} lies far outside all others. Correct or remove it.")
        along, across = np.linalg.svd([centred.real, centred.imag], compute_uv=False)
        if across <= _LEAST_WIDTH * along:
            raise InputError(
                f"{name}: the output moves along one line at most, so it cannot carry I and Q. Check that both "
                "controls act, on diodes whose waves leave in quadrature, and that the phase was measured."
            )

    @cached_property
    def _surface(self) -> Surface:
        self._check()
        surface = Surface(self.controls, self.output)
        off = np.abs(surface.residuals)
        worst, usual = int(off.argmax()), np.median(off) / np.sqrt(np.log(2))
        if off[worst] > max(_OUTLIER * usual, 1e-2 * self.output.std()) and not surface.misfit > usual:
            warn(
                f"{self._point(worst)} is {off[worst]:.2g} from the smooth surface, where {usual:.2g} is usual. "
                "It is used all the same. Measure it again, or remove it."
            )
        return surface


def parts_of(characteristic: Characteristic) -> tuple[Surface, str, bool]:
    """Its surface, its name for messages, and whether it is predicted."""
    return characteristic._surface, characteristic._name, "predicted" in characteristic._metadata  # noqa: SLF001


def _matrix(junction: Touchstone, frequency: Quantity | None) -> Array:
    if isinstance(junction, str) and junction.lower() == IDEAL:
        if frequency is not None:
            raise InputError("the ideal junction is the same at every frequency. Leave the frequency out.")
        s = np.zeros((6, 6), dtype=complex)
        s[2:, :2] = np.array([[1, 1], [1j, -1j], [1, 1j], [1j, 1]]) / 2  # a divider and three quadrature hybrids
        return s + s.T
    network = read_touchstone(as_path(junction), ports=6)
    if frequency is None and len(network.frequency) > 1:
        raise InputError(f"{network.name} holds many frequencies. Give the oscillator's, like --frequency 2.45GHz.")
    at = network.frequency if frequency is None else np.array([parse_frequency(frequency)])
    return np.asarray(network.resampler()(at)[0])


def _reflections(source: PathLike | tuple[ArrayLike, ArrayLike]) -> tuple[Array, Array]:
    """Rising volts (levels,), and Γ (levels, 4)."""
    name = "the reflections"
    if isinstance(source, str | os.PathLike):
        name, source = str(source), read_reflections(source)
    try:
        volts = np.array(source[0], dtype=float).ravel()
        gamma = np.broadcast_to(np.array(source[1], dtype=complex).reshape(len(volts), -1), (len(volts), 4))
    except (TypeError, ValueError, LookupError):
        raise InputError(f"{name} must be a file, or volts (levels,) and Γ (levels,) or (levels, 4).") from None
    if not np.isfinite(volts).all() or len(np.unique(volts)) < max(len(volts), _LEAST_LEVELS):
        raise InputError(f"{name}: give Γ at {_LEAST_LEVELS} voltages or more, once for each.")
    if not (largest := np.abs(gamma).max()) <= _MOST_REFLECTION:
        raise InputError(f"{name}: |Γ| reaches {largest:.3g}, and a diode's is at most 1. Give Γ, and not ohms or dB.")
    return np.sort(volts), gamma[np.argsort(volts)]
