from sixport_daq.files.touchstone import *  # noqa: F403  # MOVED
