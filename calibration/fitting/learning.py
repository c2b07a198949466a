from sixport_daq.calibration.fitting.evidence import *  # noqa: F403  # MOVED
