from sixport_daq.sim.captures import *  # noqa: F403  # MOVED
