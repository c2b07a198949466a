"""What a designer would have measured of a simulated bench before any standard: its S-parameters and its curves."""

from sixport_daq.sim.student import write_curves, write_s6p

__all__ = ["write_curves", "write_s6p"]
