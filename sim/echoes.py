"""What the detectors read of a radar's target, many samples at a time."""

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.sim.bench import SimulatedBench, physics_of
from sixport_daq.sim.physics import LEVEL
from sixport_daq.sim.target import Target


def radar_readings(bench: SimulatedBench, target: Target, frequency: float, seconds: Array) -> Array:
    """(samples, 4) as the bench's detectors give them, with all its effects. The target reflects harmonics too."""
    physics = physics_of(bench)
    tones = physics.presented(lambda hertz: target.gamma(hertz, seconds), (), np.full(len(seconds), frequency))
    return physics.digitised(physics.noisy(physics.outputs(frequency, LEVEL, tones, physics.climate.celsius())))
