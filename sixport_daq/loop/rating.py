from sixport_daq.benches.rating import *  # noqa: F403  # MOVED
