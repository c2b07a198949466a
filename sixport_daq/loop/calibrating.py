from sixport_daq.loop.routine import *  # noqa: F403  # MOVED
