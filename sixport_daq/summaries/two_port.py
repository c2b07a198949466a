from sixport_daq.summaries.sweep import *  # noqa: F403  # MOVED
