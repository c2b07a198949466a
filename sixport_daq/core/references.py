"""Network data moved from one reference impedance to another."""

import numpy as np

from sixport_daq.core.arrays import Array

WAVES = ("traveling", "pseudo", "power")  # the definitions of S in use; they differ only for a complex reference


def from_port_states(voltage: Array, current: Array, z0: float) -> Array:
    """S = (V - z0 I)(V + z0 I)⁻¹, where each column of V and I (frequencies, ports, ports) is one excitation."""
    return np.asarray(np.linalg.solve((voltage + z0 * current).mT, (voltage - z0 * current).mT).mT)


def referred(s: Array, old: Array | float, new: float, waves: str = "traveling") -> Array:
    """S (frequencies, ports, ports) moved from the references Z = `old` (frequencies, ports) to the real `new`.

    With each port driven in turn, a = 1 and b = S. The definition of the waves then gives the ports' states:

        traveling, pseudo:  V = k (a + b),           I = k (a - b) / Z,   with k = √Z and k = |Z| / √Re Z
        power:              V = (Z* a + Z b) / √Re Z,   I = (a - b) / √Re Z

    Unlike the way through the impedance matrix, this holds for an open and for a part in series too.
    """
    if np.all(old == new):
        return s
    z, a = np.broadcast_to(old, s.shape[:2])[..., None], np.eye(s.shape[1])
    root = np.sqrt(z.real)
    if waves == "power":
        return from_port_states((z.conj() * a + z * s) / root, (a - s) / root, new)
    k = np.abs(z) / root if waves == "pseudo" else np.sqrt(z)
    return from_port_states(k * (a + s), k * (a - s) / z, new)
