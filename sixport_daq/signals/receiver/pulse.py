from sixport_daq.signals.receiver.modulation import *  # noqa: F403  # MOVED
