"""Detector curves: a table of the power at a detector's input and what the detector then reads, and its checks."""

import numpy as np

from sixport_daq.calibration.known.given import GivenCurves
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.units import with_prefix
from sixport_daq.files.readings import ALIASES, DARK_WORDS
from sixport_daq.files.storage import MEGABYTE, PathLike, read_text
from sixport_daq.files.table import Batch, MissingColumns, Table

_FEWEST = 3  # different powers: two give a slope, and the third its bend
_NOISE = 0.02  # of a curve's span, by which it may step back: two codes of a 10-bit ADC that is used to a tenth
_WINDOW = 2.0  # dB over which a slope is taken, so that fine steps do not show only noise
_FLAT = 0.25  # of the steepest slope per dB. A diode's only grows with power, and a log detector's is constant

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


def _dbm(watts: Array) -> Array:
    return np.asarray(10 * np.log10(watts) + 30)


def _saturated_from(power: Array, rising: Array) -> float:
    """The power in dBm above which the curve is flat up to its top, or infinity."""
    dbm, values = _dbm(power[power > 0]), rising[power > 0]
    edges = np.arange(dbm[-1], dbm[0] - 1e-6, -_WINDOW)  # from the top down
    gains = -np.diff(np.interp(edges, dbm, values))
    flat = int(np.argmax(gains >= _FLAT * gains.max())) if gains.size else 0
    return float(edges[flat]) if flat else np.inf


def _check_curve(curves: GivenCurves, name: str, values: Array, lines: Array) -> int | None:
    """Refuse one detector's (rows,) readings, or give the row of least power at which it is saturated."""
    power, known = curves.power, ~np.isnan(values)
    frequency, anywhere = np.nan_to_num(curves.frequency), (power == 0) & np.isnan(curves.frequency)
    lit = known & (power > 0)
    sweeps = [np.flatnonzero(known & ((frequency == hertz) | anywhere)) for hertz in np.unique(frequency[lit])]
    fullest = max(sweeps, key=lambda rows: len(np.unique(power[rows])), default=np.zeros(0, dtype=int))
    fullest = fullest[lit[fullest]]
    if (count := len(np.unique(power[fullest]))) < _FEWEST:
        where = f", line{'s' * (len(fullest) > 1)} {', '.join(map(str, lines[fullest[:5]]))}" if count else ""
        raise InputError(
            f"{curves.name}{where}: a curve needs {_FEWEST} different powers at one frequency, and {name} has {count}. "
            "Measure more, over the range that the detector will see."
        )
    if not np.ptp(values[fullest]):
        raise InputError(
            f"{curves.name}, lines {lines[fullest[0]]} to {lines[fullest[-1]]}: {name} reads the same at every power. "
            "Check that detector's wiring."
        )
    # Ranks, so that one slip cannot decide the direction.
    ranks = [np.unique(column[fullest], return_inverse=True)[1] for column in (power, values)]
    rising, saturated = values * (1 if np.cov(ranks)[0, 1] >= 0 else -1), []
    for unsorted in sweeps:
        rows = unsorted[np.lexsort((rising[unsorted], power[unsorted]))]
        back = np.maximum.accumulate(rising[rows]) - rising[rows] > _NOISE * np.ptp(values[fullest])
        if back.any():
            here = int(back.argmax())
            both = rows[[int(rising[rows[:here]].argmax()), here]]
            first, second = (
                f"{with_prefix(values[row], curves.unit)} at {f'{_dbm(power[row]):.4g} dBm' if power[row] else 'off'}"
                for row in both
            )
            raise InputError(
                f"{curves.name}, lines {lines[both[0]]} and {lines[both[1]]}: {name} turns back, from {first} to "
                f"{second}. Correct a slip, or empty the cells where the detector was overdriven. Curves at several "
                "frequencies need a column 'frequency (MHz)'."
            )
        rows = rows[power[rows] > 0]
        saturated += list(rows[_dbm(power[rows]) > _saturated_from(power[rows], rising[rows]) + 1e-6][:1])
    return min(saturated, key=power.__getitem__, default=None)


def _check_curves(curves: GivenCurves, lines: Array) -> None:
    """Refuse what cannot be a curve, and warn of a saturated top. `lines` (rows,) are the file's."""
    saturated = []
    for name, values in zip(("the output",) if curves.shared else DETECTORS, curves.values.T, strict=False):
        if (row := _check_curve(curves, name, values, lines)) is not None:
            saturated.append(f"{name} from {_dbm(curves.power[row]):.4g} dBm (line {lines[row]})")
    if saturated:
        warn(
            f"{curves.name}: the top of the curve is saturated: {', '.join(saturated)}. Readings there say little of "
            "the power. Empty those cells, and keep the level lower."
        )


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
    _check_curves(curves, columns["line"][used])
    return curves
