"""Kits, detector laws, the joint fit, its diagnosis and the stored result. No instrument is touched here."""

from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.stages import calibrate
from sixport_daq.calibration.stored.calibration import Calibration

__all__ = ["Calibration", "Kit", "calibrate"]
