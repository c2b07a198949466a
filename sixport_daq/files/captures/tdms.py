from sixport_daq.files.captures.recorders import *  # noqa: F403  # MOVED
