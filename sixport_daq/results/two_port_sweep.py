from sixport_daq.results.sweep import *  # noqa: F403  # MOVED
