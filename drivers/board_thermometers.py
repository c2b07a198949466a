from sixport_daq.drivers.serial_adc import *  # noqa: F403  # MOVED
