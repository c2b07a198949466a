from sixport_daq.files.cells import *  # noqa: F403  # MOVED
from sixport_daq.files.rows import *  # noqa: F403  # MOVED
