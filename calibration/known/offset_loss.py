from sixport_daq.calibration.known.foreign_kits import *  # noqa: F403  # MOVED
