from sixport_daq.calibration.applying.drift import *  # noqa: F403  # MOVED
