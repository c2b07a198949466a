from sixport_daq.loop.switchboard import *  # noqa: F403  # MOVED
