from sixport_daq.calibration.fitting.law_prior import *  # noqa: F403  # MOVED
