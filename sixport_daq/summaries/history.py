"""One line of a control chart."""

from datetime import datetime
from typing import NamedTuple

from sixport_daq.core.arrays import Array


class Series(NamedTuple):
    """Each array has a value for each verification with the `device`, in the order of their `times`."""

    device: str
    name: str
    times: tuple[datetime, ...]
    values: Array
    low: Array  # the limits; NaN where there is none
    high: Array
    marked: Array  # it is outside them, or it failed
    trend: Array | None  # the line, if there is one
    recalibrated: Array  # its calibration is not that of the one before
