from sixport_daq.signals.converter import *  # noqa: F403  # MOVED
