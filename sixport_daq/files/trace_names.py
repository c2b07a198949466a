from sixport_daq.files.analysers import *  # noqa: F403  # MOVED
