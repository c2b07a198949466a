from sixport_daq.files.captures.survey import *  # noqa: F403  # MOVED
