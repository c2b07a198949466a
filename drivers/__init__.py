"""Generators and detector readers. They know their instruments, and nothing of six-ports."""

from sixport_daq.drivers.interfaces import Detectors, Generator

__all__ = ["Detectors", "Generator"]
