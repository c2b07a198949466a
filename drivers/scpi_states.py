from sixport_daq.drivers.scpi_link import *  # noqa: F403  # MOVED
