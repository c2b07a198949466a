from sixport_daq.files.sources import *  # noqa: F403  # MOVED
