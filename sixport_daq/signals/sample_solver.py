from sixport_daq.signals.calibrated import *  # noqa: F403  # MOVED
