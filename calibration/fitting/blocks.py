from sixport_daq.calibration.fitting.normal import *  # noqa: F403  # MOVED
