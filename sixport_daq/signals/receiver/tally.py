from sixport_daq.signals.receiver.reception import *  # noqa: F403  # MOVED
