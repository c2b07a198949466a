from sixport_daq.drivers.manual import *  # noqa: F403  # MOVED
