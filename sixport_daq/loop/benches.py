from sixport_daq.benches.opening import *  # noqa: F403  # MOVED
from sixport_daq.benches.simulated import *  # noqa: F403  # MOVED
