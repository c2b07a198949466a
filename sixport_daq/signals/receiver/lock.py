from sixport_daq.signals.receiver.tracking import *  # noqa: F403  # MOVED
