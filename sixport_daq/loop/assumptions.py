from sixport_daq.benches.assumptions import *  # noqa: F403  # MOVED
