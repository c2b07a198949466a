from sixport_daq.files.serial_log import *  # noqa: F403  # MOVED
