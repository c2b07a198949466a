from sixport_daq.benches.candidates import *  # noqa: F403  # MOVED
