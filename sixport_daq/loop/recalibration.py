from sixport_daq.loop.series import *  # noqa: F403  # MOVED
