from sixport_daq.signals.receiver.samples import *  # noqa: F403  # MOVED
