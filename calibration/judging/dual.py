from sixport_daq.calibration.judging.diagnosis import *  # noqa: F403  # MOVED
from sixport_daq.calibration.judging.dual_notes import *  # noqa: F403  # MOVED
