from sixport_daq.summaries.calibration import *  # noqa: F403  # MOVED
