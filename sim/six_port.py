"""One simulated six-port: its junction, detectors, readout and test port, with tolerances that follow from a seed."""

from functools import lru_cache

import numpy as np

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array
from sixport_daq.core.designs import named_design
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.files.storage import PathLike
from sixport_daq.files.touchstone import SParameters
from sixport_daq.sim import junctions
from sixport_daq.sim.detectors import RESPONSES
from sixport_daq.sim.parasitics import HousingMode, Joint, PortCable, random_phasors
from sixport_daq.sim.readout import Readout
from sixport_daq.sim.source import harmonic_orders

_KIT_VARIETY = 3.0  # standards whose Γ are 0.7 apart then have almost unrelated faults
# Each effect has its own random stream, so that switching one on changes nothing else. A new one goes at the end.
_STREAMS = ("source", "readout", "climate", "cable", "mode", "kit", "contacts", "match", "pickup", "bursts", "sensor")

# Benches of one design and seed have the same network, whose spline takes longer than all the rest of a bench.
_shared_resampler = lru_cache(maxsize=8)(SParameters.resampler)


class SixPort:
    def __init__(self, junction: PathLike, detector: str, seed: int, effects: Effects) -> None:
        if detector not in RESPONSES:
            raise InputError(f"there is no simulated detector {detector!r}. {suggest(detector, RESPONSES)}")
        self.random = random = np.random.default_rng([seed, 6])
        self.response = RESPONSES[detector](random, effects)
        self.match = random.uniform(0.03, 0.12, 6) * random_phasors(random, 6)  # of what terminates each port
        if effects.source_match is not None:
            self.match[0] *= effects.source_match / abs(self.match[0])
        self.match_delay = random.uniform(20e-12, 120e-12, 6)
        self.level_phases = random.uniform(0, 2 * np.pi, 2)
        self.offsets = random.normal(0, self.response.output.offset, 4)

        self.streams = streams = dict(zip(_STREAMS, np.random.default_rng([seed, 7]).spawn(len(_STREAMS)), strict=True))
        self.match_shift = effects.match_shift * (detector == "diode") * random_phasors(streams["match"], 4)
        self.readout = Readout(streams["readout"], effects, self.response.output)
        self.cable = [PortCable(streams["cable"], effects.cable)] if effects.cable else []
        self._mode = HousingMode(streams["mode"], effects.resonance, effects.resonance_q) if effects.resonance else None
        self._kit = [Joint(streams["kit"], effects.standards_error, _KIT_VARIETY)] if effects.standards_error else []
        self._repeatability = effects.repeatability

        networks = [junctions.junction(junction, seed, order) for order in harmonic_orders(effects)]
        resampler = _shared_resampler if named_design(junction) else SParameters.resampler
        self._networks = [(resampler(network), float(network.frequency[-1])) for network in networks]
        self.band = (float(networks[0].frequency[0]), float(networks[0].frequency[-1]))

    def s_matrix(self, frequency: float, order: int) -> Array:
        """S (6, 6) at a harmonic of `frequency`. Beyond the end of a file, its last matrix holds."""
        resample, highest = self._networks[order - 1]
        s: Array = resample(np.array([frequency if order == 1 else min(order * frequency, highest)]))[0]
        return self._mode(order * frequency, s) if self._mode else s

    def new_joints(self, standard: bool) -> list[Joint]:
        """Those of a new connection, from the device to the test port. Only a standard has the kit's faults."""
        contact = [Joint(self.streams["contacts"], self._repeatability)] if self._repeatability else []
        return self._kit + contact if standard else contact

    def driven(self, tones: Array, frequency: float, celsius: Array) -> Array:
        """D3..D6 (..., 4), free of noise and fixed offset, from their waves (..., 4, tones) in √W."""
        return np.asarray(self.response.driven(tones, frequency, celsius) + self.readout.drift(celsius))

    def noise(self, signal: Array) -> Array:
        output = self.response.output
        return np.asarray(np.hypot(output.floor, output.fraction * signal) * self.random.standard_normal(signal.shape))

    def noisy(self, signal: Array, offsets: Array) -> Array:
        return self.readout.disturbed(signal + offsets + self.noise(signal))
