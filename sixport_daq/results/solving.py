"""From readings and a calibration to results, of one port or two."""

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.stages import from_constants
from sixport_daq.core.model import Junction
from sixport_daq.core.readings import Readings
from sixport_daq.files.log_format import LogFormat, as_calibrated
from sixport_daq.files.rows import without_commented_out
from sixport_daq.files.storage import PathLike
from sixport_daq.results.reading import read_readings
from sixport_daq.results.sweep import AnySweep
from sixport_daq.results.sweep import provenance as provenance
from sixport_daq.results.sweep import solved as solved
from sixport_daq.results.sweep import warn_of_other_bench as warn_of_other_bench

solved_two_port = solved  # RENAMED


def solve(readings: Readings | PathLike, calibration: Calibration | Junction) -> AnySweep:
    """Γ for each load, frequency and position in the readings, or S with a dual calibration. Repeats are averaged.

    The readings may be a file, which is read as the calibration's own logs were.

    A bare Junction will do for readings that are in proportion to the power. It has one set of constants, or one for
    each of the readings' frequencies in rising order.
    """
    if not isinstance(readings, Readings):
        readings = read_readings(readings, calibration=None if isinstance(calibration, Junction) else calibration)
    known = LogFormat() if isinstance(calibration, Junction) else LogFormat.of(calibration.readings)
    readings = as_calibrated(readings, known)
    if isinstance(calibration, Junction):
        calibration = from_constants(calibration, readings)
    warn_of_other_bench(calibration, readings.metadata.get("bench"))
    readings = without_commented_out(readings, calibration.kit.standards)
    return solved(readings, calibration)
