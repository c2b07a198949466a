from sixport_daq.files.captures.clock import *  # noqa: F403  # MOVED
