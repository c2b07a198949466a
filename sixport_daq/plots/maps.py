from sixport_daq.plots.calibration import *  # noqa: F403  # MOVED
