from sixport_daq.calibration.dual.lines import *  # noqa: F403  # MOVED
