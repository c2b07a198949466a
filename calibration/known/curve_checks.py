from sixport_daq.calibration.known.curve_files import *  # noqa: F403  # MOVED
