from sixport_daq.calibration.fitting.noise import *  # noqa: F403  # MOVED
