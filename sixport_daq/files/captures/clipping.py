from sixport_daq.files.captures.levels import *  # noqa: F403  # MOVED
