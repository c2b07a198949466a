from sixport_daq.results.solving import *  # noqa: F403  # MOVED
