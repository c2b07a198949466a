from sixport_daq.cli.demos import *  # noqa: F403  # MOVED
