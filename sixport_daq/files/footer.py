from sixport_daq.files.rows import *  # noqa: F403  # MOVED
