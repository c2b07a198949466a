from sixport_daq.files.results import *  # noqa: F403  # MOVED
