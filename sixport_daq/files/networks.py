"""A scikit-rf Network where a Touchstone file is expected."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.foreign import Network, is_network
from sixport_daq.core.references import referred
from sixport_daq.files.storage import PathLike

Touchstone = PathLike | Network


@dataclass(frozen=True, eq=False)
class Held:
    """It passes for the path of the file that the Network would be saved as. Nothing is on disk."""

    network: Any

    def __fspath__(self) -> str:
        return f"{self.network.name or 'network'}.s{getattr(self.network, 'nports', 1)}p"

    def __str__(self) -> str:
        return f"the Network {self.network.name!r}" if self.network.name else "the Network"

    def data(self, ports: int, z0: float | None) -> tuple[Array, Array, float]:
        """Rising frequencies, S and its reference, which follows `z0` as it does for a file."""
        frequency, s, reference = (np.array(getattr(self.network, name, ())) for name in ("f", "s", "z0"))
        if not len(frequency) or s.shape != (len(frequency), ports, ports):
            has = f"{s.shape[-1]}-port data at {len(frequency)} frequencies" if s.size else "no data"
            raise InputError(f"{self}: it has {has}, and a {ports}-port is needed here. Give one.")
        if not (np.isfinite(s).all() and np.isfinite(reference).all() and (reference.real > 0).all()):
            raise InputError(f"{self}: some of its S or z0 is no number, or z0 is not above 0. Leave those points out.")
        if not (frequency[0] >= 0 and (np.diff(frequency) > 0).all()):
            raise InputError(f"{self}: its frequencies do not rise. Sort them, and give each once.")
        first = float(reference[0, 0].real)
        z0 = z0 or (first if np.all(reference[:, 0] == first) else 50.0)
        return frequency, referred(s, reference, z0, self.network.s_def), z0


def as_path(source: Touchstone) -> PathLike:
    return Held(source) if is_network(source) else cast(PathLike, source)
