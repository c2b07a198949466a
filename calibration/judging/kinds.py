from sixport_daq.calibration.kinds import *  # noqa: F403  # MOVED
