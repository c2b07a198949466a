from sixport_daq.signals.radar.front_end import *  # noqa: F403  # MOVED
