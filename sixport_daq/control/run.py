from sixport_daq.control.state import *  # noqa: F403  # MOVED
