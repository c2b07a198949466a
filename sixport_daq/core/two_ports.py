from sixport_daq.core.results import *  # noqa: F403  # MOVED
