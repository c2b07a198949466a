from sixport_daq.core.q_points import *  # noqa: F403  # MOVED
