from sixport_daq.benches.scaled_kit import *  # noqa: F403  # MOVED
