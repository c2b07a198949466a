from sixport_daq.benches.simulated import *  # noqa: F403  # MOVED
