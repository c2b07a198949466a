from sixport_daq.files.readings import *  # noqa: F403  # MOVED
