from sixport_daq.files.captures.columns import *  # noqa: F403  # MOVED
