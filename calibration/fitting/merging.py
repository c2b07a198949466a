from sixport_daq.calibration.fitting.start import *  # noqa: F403  # MOVED
