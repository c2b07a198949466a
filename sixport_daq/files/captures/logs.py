from sixport_daq.files.captures.text import *  # noqa: F403  # MOVED
