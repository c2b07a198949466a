from sixport_daq.calibration.fitting.cost import *  # noqa: F403  # MOVED
