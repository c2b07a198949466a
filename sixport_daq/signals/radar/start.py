from sixport_daq.signals.radar.orbit import *  # noqa: F403  # MOVED
