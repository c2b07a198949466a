from sixport_daq.summaries.motion import *  # noqa: F403  # MOVED
