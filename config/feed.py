from sixport_daq.config.bench import *  # noqa: F403  # MOVED
