from sixport_daq.calibration.dual.layout import *  # noqa: F403  # MOVED
from sixport_daq.calibration.dual.model import *  # noqa: F403  # MOVED
