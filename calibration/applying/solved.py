from sixport_daq.calibration.applying.budget import *  # noqa: F403  # MOVED
