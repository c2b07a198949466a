from sixport_daq.files.captures.sigmf import *  # noqa: F403  # MOVED
