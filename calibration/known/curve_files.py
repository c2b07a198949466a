"""Detector curves: a table of the power at a detector's input and what the detector then reads."""

import numpy as np

from sixport_daq.calibration.known.curve_checks import check_curves
from sixport_daq.calibration.known.given import GivenCurves
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.readings import DETECTORS
from sixport_daq.files.headings import ALIASES, DARK_WORDS
from sixport_daq.files.storage import MEGABYTE, PathLike, read_text
from sixport_daq.files.table import Batch, MissingColumns, Table

FORMAT, VERSION = "sixport-curves", 1
_MAX_BYTES = 10 * MEGABYTE
_NAMES = {
    "power": "power p pin pwr powerin inputpower input rfpower rfin rfinput prf incidentpower "
    "potencia pot potenciadeentrada potenciaentrada entrada puissance leistung potenza",
    "output": "output out outputvoltage voltage v u vout vo vdet vdc reading detector detectors diode all "
    "salida tension voltaje tensiondesalida voltajedesalida lectura diodo spannung",
}
_ALIASES = {alias: name for alias, name in ALIASES.items() if name in (*DETECTORS, "frequency")}
_ALIASES |= {f"{word}{name[1]}": name for name in DETECTORS for word in ("det", "detector", "diode", "diodo")}
_ALIASES |= {alias: name for name, aliases in _NAMES.items() for alias in aliases.split()}
_EMPTY = dict.fromkeys(("", "-", "--", "–", "—", "nan", "n/a", "#n/a"), np.nan)
_WATTS = (1e-18, 1e3)  # -150 to 60 dBm: no detector is measured outside
_HEADER = "Head the columns like 'power (dBm)', and 'D3 (mV)' to 'D6 (mV)' or one 'output (mV)' for all four."


def _table(path: PathLike) -> Table:
    try:
        table = Table(path, read_text(path, _MAX_BYTES), _ALIASES, ("power",))
    except MissingColumns as problem:
        cause = "there is no column for the power at the detector" if problem.found else "no header row found"
        raise InputError(f"{path}: {cause}. {_HEADER}") from None
    table.metadata(FORMAT, VERSION)
    return table


def _detector_columns(table: Table) -> tuple[str, ...]:
    missing = [name for name in DETECTORS if name not in table.units]
    if "output" in table.units and len(missing) < len(DETECTORS):
        raise InputError(f"{table.path}: it has both a column for all detectors and single ones. {_HEADER}")
    if "output" not in table.units and missing:
        raise InputError(f"{table.path}: there is no column for {', '.join(missing)}. {_HEADER}")
    return ("output",) if missing else DETECTORS


def _frequency(table: Table, columns: dict[str, Array], lit: Array) -> Array:
    if np.isnan(columns.get("frequency", np.nan)).all():
        for heading, unit in table.unknown_units.items():
            if unit.lower().endswith("hz"):
                raise InputError(f"{table.path}: if {heading!r} is the frequency, head it so; if not, remove it.")
        return np.full(len(lit), np.nan)
    frequency = np.round(table.in_unit("frequency", columns["frequency"], ("Hz",))[0], 3)
    if (wrong := lit & ~(frequency > 0)).any():
        raise table.error(columns["line"][wrong][0], "this row needs a frequency above zero, as the others have one.")
    return np.where(frequency > 0, frequency, np.nan)


def read_curves(path: PathLike) -> GivenCurves:
    """Read a table of curves, however it was saved. Rows with no reading at all are left out."""
    table = _table(path)
    names = _detector_columns(table)

    def read(table: Table, batch: Batch) -> dict[str, Array]:
        columns = {name: table.numbers(batch, name, _EMPTY) for name in (*names, "frequency") if name in batch.cells}
        columns["power"] = table.numbers(batch, "power", dict.fromkeys((*DARK_WORDS, "-inf"), -np.inf) | _EMPTY)
        return columns | {"line": np.array(batch.lines)}

    if not (columns := table.gather(read)):
        raise InputError(f"{path}: there are no rows below the header. Check that this is the right file.")
    converted = [table.in_unit(name, columns[name], ("V", "W")) for name in names]
    if len({unit for _, unit in converted}) > 1:
        raise InputError(f"{path}: some detector columns are voltages and some are powers. Give all four in one kind.")
    values = np.column_stack([values for values, _ in converted])
    power = np.where(np.isinf(columns["power"]), 0.0, table.in_unit("power", columns["power"], ("W",))[0])
    used, shared = ~np.isnan(values).all(axis=1), len(names) == 1
    if (wrong := used & np.isnan(power)).any():
        raise table.error(columns["line"][wrong][0], "this row has no power. Add it, or 'off' for a dark reading.")
    if (wrong := used & (power != 0) & ~((power >= _WATTS[0]) & (power <= _WATTS[1]))).any():
        typed = f"{columns['power'][wrong][0]:g} {table.units['power']}"
        raise table.error(columns["line"][wrong][0], f"no detector is measured at {typed}. Check the column's unit.")
    if (wrong := np.isinf(values).any(axis=1)).any():
        raise table.error(columns["line"][wrong][0], "a reading is far too large. Check the columns' units.")
    frequency = _frequency(table, columns, used & (power > 0))
    values = np.repeat(values, len(DETECTORS), axis=1) if shared else values
    curves = GivenCurves(str(table.path), power[used], values[used], converted[0][1], frequency[used], shared)
    check_curves(curves, columns["line"][used])
    return curves
