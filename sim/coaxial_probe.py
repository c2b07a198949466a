"""An open-ended coaxial probe with a wide flange on a material, solved by matching modes.

The aperture's field is the line's TEM mode and its first TM₀ₙ modes, with Hankel transforms Dₙ(ζ). The half space
couples them by  Mₘₙ = jk ε ∫ Dₘ Dₙ ζ / √(ζ² - k²ε) dζ.  Each higher mode dies away in the line, where its admittance
is  jk ε_line / γₙ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.units import LIGHT_SPEED

_MODES = 8
# At 25 °C: ε∞, and each relaxation's strength and time. They differ a little from the references of the fit.
_MATERIALS: dict[str, tuple[float, list[tuple[float, float]]]] = {
    "air": (1.0006, []),
    "water": (4.9, [(73.4, 8.22e-12)]),
    "methanol": (2.79, [(26.59, 51.5e-12), (1.01, 7.09e-12), (2.11, 1.12e-12)]),  # Barthel et al. (1990)
    "ethanol": (2.69, [(19.83, 163e-12), (0.67, 8.97e-12), (1.13, 1.81e-12)]),  # the same
    "acetone": (2.0, [(19.0, 3.3e-12)]),
}


@cache
def _modes(ratio: float) -> tuple[Array, Array, Array]:
    """With the outer radius as 1: the cut-offs (modes,), a path ζ (nodes,), and Dₘ Dₙ ζ dζ (nodes, modes, modes)."""
    from scipy.optimize import brentq
    from scipy.special import j0, j1, jv, y0, y1

    inner = 1 / ratio
    step = np.pi / (1 - inner)

    def axial(p: float) -> float:
        return float(j0(p) * y0(p * inner) - y0(p) * j0(p * inner))

    p = np.array([brentq(axial, (n - 0.5) * step, (n + 0.5) * step) for n in range(1, _MODES)])
    rim, pin = (r * (j1(p * r) * y0(p * inner) - y1(p * r) * j0(p * inner)) for r in (1, inner))
    along = np.concatenate([np.arange(0, 10, 0.05), np.arange(10, 300, 0.4)])
    edges = along + 0.7j * np.sin(np.pi * np.minimum(along / 10, 1))  # it passes above the branch point
    zeta = (edges[1:] + edges[:-1])[:, None] / 2
    at_rim, at_pin = jv(0, zeta), jv(0, zeta * inner)
    higher = zeta * (rim * at_rim - pin * at_pin) / (p**2 - zeta**2) / np.sqrt((rim**2 - pin**2) / 2)
    d = np.hstack([(at_pin - at_rim) / zeta / np.sqrt(np.log(ratio)), higher])
    return np.append(0, p), zeta[:, 0], d[:, :, None] * d[:, None, :] * (zeta[:, 0] * np.diff(edges))[:, None, None]


@dataclass(frozen=True)
class CoaxialProbe:
    """Called with frequencies, it gives Γ. The line is of 50 Ω, and the defaults are those of 3.6 mm semi-rigid cable.

    `material` is "short", "air", "water", "methanol", "ethanol" or "acetone", or gives ε′ - jε″ from frequencies.
    """

    material: str | Callable[[Array], Array]
    diameter: float = 3e-3  # of the insulator, in metres
    insulator: float = 2.05  # its permittivity
    delay: float = 150e-12  # seconds, one way

    def permittivity(self, frequency: Array) -> Array:
        """The truth."""
        if callable(self.material):
            return np.asarray(self.material(frequency) + 0j * frequency)
        if self.material not in _MATERIALS:
            raise InputError(f"there is no simulated material {self.material!r}. {suggest(self.material, _MATERIALS)}")
        limit, relaxations = _MATERIALS[self.material]
        return sum((size / (1 + 2j * np.pi * frequency * time) for size, time in relaxations), limit + 0j * frequency)

    def _admittance(self, frequency: Array) -> Array:
        cut_off, zeta, products = _modes(float(np.exp(50 / 59.96 * np.sqrt(self.insulator))))
        k, epsilon = (np.pi * frequency * self.diameter / LIGHT_SPEED)[:, None], self.permittivity(frequency)[:, None]
        coupling = np.tensordot(epsilon / np.sqrt(zeta**2 - k**2 * epsilon), products, 1)  # M / jk
        line = self.insulator / np.sqrt(cut_off[1:] ** 2 - k**2 * self.insulator + 0j)
        excited = np.linalg.solve(coupling[:, 1:, 1:] + line[..., None] * np.eye(_MODES - 1), coupling[:, 1:, :1])
        seen = coupling[:, 0, 0] - (coupling[:, :1, 1:] @ excited)[:, 0, 0]
        return np.asarray(1j * k[:, 0] * seen / np.sqrt(self.insulator))

    def __call__(self, frequency: Array) -> Array:
        hertz = np.ravel(frequency)
        gamma = -1 if self.material == "short" else 2 / (1 + self._admittance(hertz)) - 1
        return np.reshape(gamma * np.exp(-4j * np.pi * hertz * self.delay), np.shape(frequency))
