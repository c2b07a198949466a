from sixport_daq.calibration.judging.notes import *  # noqa: F403  # MOVED
from sixport_daq.calibration.judging.symmetry import *  # noqa: F403  # MOVED
