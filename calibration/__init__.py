"""Kits, detector laws, the joint fit, its diagnosis and the stored result. No instrument is touched here."""

from sixport_daq.calibration.kit import Kit
from sixport_daq.calibration.procedure import calibrate
from sixport_daq.calibration.result import Calibration

__all__ = ["Calibration", "Kit", "calibrate"]
