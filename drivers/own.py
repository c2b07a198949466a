from sixport_daq.drivers.registry import *  # noqa: F403  # MOVED
