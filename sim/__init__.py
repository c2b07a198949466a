"""A simulated bench, built from waves and diode physics. It shares no model and no law with the fit."""

from sixport_daq.sim.bench import SimulatedBench, SimulatedDualBench
from sixport_daq.sim.coaxial_probe import CoaxialProbe
from sixport_daq.sim.devices import Antenna
from sixport_daq.sim.modulator import SimulatedModulator
from sixport_daq.sim.surface import Surface

__all__ = ["Antenna", "CoaxialProbe", "SimulatedBench", "SimulatedDualBench", "SimulatedModulator", "Surface"]
