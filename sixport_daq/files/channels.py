from sixport_daq.files.log_format import *  # noqa: F403  # MOVED
