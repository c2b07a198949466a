from sixport_daq.files.storage import *  # noqa: F403  # MOVED
