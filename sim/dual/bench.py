from sixport_daq.sim.bench import *  # noqa: F403  # MOVED
