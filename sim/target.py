from sixport_daq.sim.devices import *  # noqa: F403  # MOVED
