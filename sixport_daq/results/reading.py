"""Reading files for a calibration, or with the help of one."""

import os
from collections.abc import Iterable, Mapping, Sequence

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.core.errors import warn
from sixport_daq.core.readings import Readings
from sixport_daq.core.units import Quantity
from sixport_daq.files.log_format import LogFormat
from sixport_daq.files.sources import LEFT_OUT, Source, read_sources
from sixport_daq.files.storage import PathLike


def read_with(
    calibration: Calibration | None,
    sources: Iterable[Source],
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
