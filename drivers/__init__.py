"""Generators, detector readers and switches. They know their instruments, and nothing of six-ports."""

from sixport_daq.drivers.interfaces import Detectors, Generator, Switch

__all__ = ["Detectors", "Generator", "Switch"]
