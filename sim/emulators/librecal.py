from sixport_daq.sim.emulators.switches import *  # noqa: F403  # MOVED
