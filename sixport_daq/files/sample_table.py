from sixport_daq.files.captures.table import *  # noqa: F403  # MOVED
