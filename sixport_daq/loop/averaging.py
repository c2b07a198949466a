from sixport_daq.loop.plan import *  # noqa: F403  # MOVED
