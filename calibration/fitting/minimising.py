from sixport_daq.calibration.fitting.fit import *  # noqa: F403  # MOVED
