from sixport_daq.sim.emulators.lab import *  # noqa: F403  # MOVED
