from sixport_daq.calibration.applying.correction import *  # noqa: F403  # MOVED
