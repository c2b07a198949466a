"""From files to readings, for a calibration or with its help, and from those to results of one port or two."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.applying.reference_spot import without_drift
from sixport_daq.calibration.stages import from_constants
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.calibration.stored.record import Record
from sixport_daq.calibration.stored.validity import is_simulated, table_of, too_old
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.media import CUTOFF
from sixport_daq.core.model import Junction
from sixport_daq.core.positions import moves_within
from sixport_daq.core.power import DB, power_of
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.results import Points, warn_of_gain
from sixport_daq.core.units import Quantity
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.log_format import KEY as LOG_FORMAT
from sixport_daq.files.log_format import LogFormat, as_calibrated
from sixport_daq.files.recording import differences
from sixport_daq.files.rows import without_commented_out
from sixport_daq.files.sources import LEFT_OUT, NamedFile, read_sources
from sixport_daq.files.storage import PathLike, timestamp
from sixport_daq.results.level_check import has_levels, warn_of_levels
from sixport_daq.results.sweep import AnySweep, sweep_of


def read_with(
    calibration: Calibration | None,
    sources: Iterable[NamedFile],
    channels: str | Sequence[str] | None = None,
    unit: str | None = None,
    frequency: Quantity | None = None,
    *,
    kit: Kit | None = None,
    one_load: bool = False,
    any_order: bool = True,
) -> Readings:
    """With a `kit`, they are its standards. Without `any_order`, it must be known which detector is which."""
    band, remembered = None, None if any_order else LogFormat()
    if calibration:
        band = float(calibration.frequency[0]), float(calibration.frequency[-1])
        remembered = LogFormat.of(calibration.readings)
    standards = None if kit is None else list(kit.standards)
    return read_sources(sources, channels, unit, frequency, one_load or bool(kit), remembered, band, standards)


def read_readings(
    path: PathLike | Iterable[PathLike] | Mapping[str, PathLike],
    *,
    channels: str | Sequence[str] | None = None,
    unit: str | None = None,
    frequency: Quantity | None = None,
    kit: Kit | PathLike | None = None,
    calibration: Calibration | None = None,
) -> Readings:
    """Read a table, a workbook or a board's log, however it was saved; or several: a folder, a list, or by their names.

    `channels` (like "D4,D3,D5,D6"), `unit` (like "mV", or one step of an ADC) and `frequency` supply what a file does
    not say; a `calibration` remembers those of its own logs. With a `kit`, a folder's files are read only if they are
    named after its standards. Of an interrupted recording, all finished points are read.
    """
    paths = [path] if isinstance(path, str | os.PathLike) else path
    sources = paths.items() if isinstance(paths, Mapping) else [(None, one) for one in paths]
    kit = kit if kit is None or isinstance(kit, Kit) else Kit.load(kit)
    readings = read_with(calibration, sources, channels, unit, frequency, kit=kit)
    if left_out := readings.metadata.get(LEFT_OUT):
        warn(f"left out, as no log of {'a standard' if kit else 'readings'}: {', '.join(left_out)}.")
    return readings


def warn_of_other_bench(calibration: Calibration, bench: dict[str, Any] | None) -> None:
    before = calibration.readings.metadata.get("bench") or {"law": calibration.settings["detector"]}
    if bench and (changed := list(differences(before, {key: bench.get(key) for key in before}))):
        warn(f"the bench is not as it was at calibration: {'; '.join(changed)}. Restore it, or calibrate again.")


def _warn_of_age(calibration: Calibration, readings: Readings) -> None:
    """Readings with no times may be as old as the calibration."""
    lab = table_of(calibration.readings.metadata, "lab") | table_of(readings.metadata, "lab")
    times = readings.time[np.isfinite(readings.time)]
    if times.size and (finding := too_old(calibration.settings["measured"], lab, times.max())):
        warn(f"{finding} Use one that was made nearer to these readings.")


def provenance(calibration: Calibration) -> dict[str, Any]:
    used = {
        "identifier": calibration.identifier,
        "measured": calibration.settings["measured"],
        "file": record_of(calibration).path,
    }
    used |= {"simulated": True} if is_simulated(calibration.readings.metadata) else {}
    guide = {CUTOFF: cutoff} if (cutoff := record_of(calibration).correction.cutoff) else {}
    return {"software": SOFTWARE, "calibration": used, "unit": calibration.readings.unit} | guide


def _stated(readings: Readings, record: Record) -> Readings:
    """With the frequency of a calibration that has only one."""
    record.check_detectors(readings.values.shape[1])
    record.check_unit(readings.unit)
    return replace(readings, frequency=np.nan_to_num(readings.frequency, nan=record.correction.frequency[0]))


def _without_drift(points: Points, lit: Readings) -> Points:
    """The absorbed power follows the Γ that is left."""
    points = without_drift(points, lit)
    if not (power := points.power):
        return points
    variance, cross = (power.u_incident / DB) ** 2, np.zeros((len(points), 2))
    return replace(
        points, power=power_of(power.incident, points.gamma, points.covariance, variance, cross, power.absolute)
    )


def solved(readings: Readings, calibration: Calibration, by_level: bool = False) -> AnySweep:
    """Of readings that need no checks beyond the calibration's own, such as a bench's."""
    record, lit, position = record_of(calibration), ~readings.dark, readings.position
    if record.dual and position is not None and moves_within(number_names(readings.load[lit])[1], position[lit]):
        raise InputError("a two-port's results keep no positions. Give each spot a load name of its own.")
    is_scan, several = readings.visit.any() and not record.dual, has_levels(readings)
    if by_level and is_scan and several:
        raise InputError("a scan with visits to a reference spot is solved at one level. Keep a file for each level.")
    if by_level and not np.isfinite(readings.level).any():
        warn("the readings state no level, so none are kept apart. Add a column `level (dBm)`.")
    several &= len(calibration.frequency) == 1 or not np.isnan(readings.frequency[lit]).any()  # or they are refused
    # A device that changes makes its averaged readings disagree, for which the detectors must not be blamed.
    if changes := several and not by_level and warn_of_levels(record.by_level, _stated(readings, record)):
        record.solve(readings, explain=True, by_level=True)
    points = record.solve(readings, explain=not changes, by_level=by_level)
    if is_scan:
        points = _without_drift(points, _stated(readings, record)[lit])
    metadata = readings.metadata | provenance(calibration)
    metadata.pop(LOG_FORMAT, None)  # results have their detectors in order
    if (times := readings.time[np.isfinite(readings.time)]).size:
        metadata["measured"] = timestamp(times.min())
    sweep = sweep_of(replace(points, metadata=metadata | points.metadata), readings)
    warn_of_gain(sweep)
    return sweep


def solve(readings: Readings | PathLike, calibration: Calibration | Junction, *, by_level: bool = False) -> AnySweep:
    """Γ for each load, frequency and position in the readings, or S with a dual calibration. Repeats are averaged.

    With `by_level` the generator's levels are kept apart, and each point has its `level` and `power`. Otherwise they
    are averaged, with a warning if a device changes with them.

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
    _warn_of_age(calibration, readings)
    readings = without_commented_out(readings, calibration.kit.standards)
    return solved(readings, calibration, by_level)
