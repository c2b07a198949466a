"""Generators, detector readers, power sensors and switches. They know their instruments, and nothing of six-ports."""

from sixport_daq.drivers.interfaces import Detectors, Generator, Sensor, Switch

__all__ = ["Detectors", "Generator", "Sensor", "Switch"]
