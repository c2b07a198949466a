from sixport_daq.files.cells import *  # noqa: F403  # MOVED
