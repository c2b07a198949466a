from sixport_daq.calibration.judging.dual_notes import *  # noqa: F403  # MOVED
