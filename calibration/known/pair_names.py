from sixport_daq.calibration.known.pair_files import *  # noqa: F403  # MOVED
