from sixport_daq.files.captures.arrays import *  # noqa: F403  # MOVED
